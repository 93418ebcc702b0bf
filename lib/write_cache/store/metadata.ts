import { type Path, pathBytes } from "../../base/path.ts";
import { MiB } from "../../base/units.ts";
import { type Fd, O, open, openAt } from "../../linux/fd.ts";
import { kernelIsAtLeast } from "../../linux/features.ts";
import {
  changeOwner,
  readXattrs,
  removeXattr,
  setTimes,
  setXattr,
  type Xattrs,
} from "../../linux/files/attributes.ts";
import {
  makeDirectoryAt,
  makeNodeAt,
  makeSymlinkAt,
  NOT_THERE,
} from "../../linux/files/beneath.ts";
import { changeMode, diskSpace } from "../../linux/files/fs.ts";
import { FLAG, readFlags, setFlags } from "../../linux/files/inode_flags.ts";
import { fstat } from "../../linux/files/stat.ts";
import { hasErrno, type SystemError, unless } from "../../linux/libc.ts";
import { openEntry } from "./listing.ts";
import type { Entry, Node } from "./snapshot.ts";

/** The attributes that a program can see and remove through the overlay. */
const REMOVABLE = /^(user\.|system\.posix_acl_|trusted\.(?!overlay\.)|security\.(?!selinux$))/;
/** The attributes that ext4 holds. */
const PORTABLE = /^(user|trusted|security)\.|^system\.posix_acl_/;
const ACCESS_ACL = "system.posix_acl_access";
const BTRFS_COMPRESSION = "btrfs.compression";
const GROUP_BITS = 0o070;
const ACL = { headerBytes: 4, entryBytes: 8, owningGroup: 4 };

export const SET_ID = 0o6000;
/** These flags forbid what the merge does, so they are set last. */
const PROTECTING = FLAG.immutable | FLAG.appendOnly;
const NEVER_INHERITED = PROTECTING | FLAG.topDirectory;

/** Told of what the disk cannot hold. The merge goes on without it. */
export type OnRefused = (what: string, error: Pick<SystemError, "reason">) => void;

/** Any other attribute stays on the disk, out of sight. */
export function portableXattrs(xattrs: Xattrs): Xattrs {
  return Object.fromEntries(Object.entries(xattrs).filter(([key]) => PORTABLE.test(key)));
}

/** What a new file takes from its directory on the disk, which the overlay does not show. */
export interface Inheritance {
  flags: number;
  compression: string | undefined;
}

/** The flags that the overlay copies up with a file. Any other stays as the disk has it. */
export const COPIED_UP: number = kernelIsAtLeast(5, 15) ? FLAG.sync | FLAG.noAtime : 0;

/** ext4 says ENOSPC of an attribute that is too large, however empty it is. */
export function tryOrRefuse(
  file: Fd,
  what: string,
  onRefused: OnRefused,
  action: () => void,
): boolean {
  try {
    action();
    return true;
  } catch (error) {
    const isRefusal = hasErrno(
      error,
      "EOPNOTSUPP",
      "ENOTTY",
      "EINVAL",
      "E2BIG",
      "ERANGE",
      "ENAMETOOLONG",
      "EMLINK",
    ) ||
      (hasErrno(error, "ENOSPC") && diskSpace(file.procPath).freeBytes > MiB);
    if (!isRefusal) throw error;
    onRefused(what, error as SystemError);
    return false;
  }
}

/** Makes an inode of the node's kind, with no data or metadata yet. vfat makes a file only by `open`. */
export function createNode(parent: Fd, name: Path, node: Node): void {
  if (node.kind === "directory") makeDirectoryAt(parent, name);
  else if (node.kind === "file") openAt(parent, name, O.WRONLY | O.CREAT | O.EXCL).close();
  else if (node.kind === "symlink") makeSymlinkAt(parent, name, node.target!);
  else if (node.kind !== "whiteout") makeNodeAt(parent, name, node.kind, node.device ?? 0);
}

function changeFlags(file: Fd, change: (flags: number) => number): void {
  using readable = open(file.procPath, O.RDONLY | O.NOATIME);
  setFlags(readable, change(readFlags(readable)));
}

/** Sets or clears the flags that make a node immutable or append-only. `top` is what the paths are in. */
export function setProtection(top: Fd, entries: Iterable<Entry>, isOn: boolean): void {
  for (const { path, node } of entries) {
    const flags = (node.flags ?? 0) & PROTECTING;
    if (flags === 0) continue;
    unless([...NOT_THERE, "EINVAL", "ENOTTY", "EOPNOTSUPP"], () => {
      using file = openEntry(top, path, O.PATH);
      if (fstat(file).kind !== node.kind) return;
      changeFlags(file, (present) => isOn ? present | flags : present & ~PROTECTING);
    });
  }
}

export function readInheritance(directory: Fd): Inheritance {
  return { flags: readFlags(directory), compression: readXattrs(directory)[BTRFS_COMPRESSION] };
}

/** Gives a new file its directory's flags. It must still be empty, since no-COW cannot be set later. */
export function inherit(file: Fd, { kind }: Node, { flags, compression }: Inheritance): void {
  const barred = NEVER_INHERITED | (kind === "directory" ? 0 : FLAG.directorySync);
  unless(["EOPNOTSUPP", "EINVAL"], () => {
    changeFlags(file, () => flags & ~barred);
    if (compression !== undefined) setXattr(file, BTRFS_COMPRESSION, compression);
  });
}

/** With an ACL the group bits are its mask, which alone would give the owning group too much. */
function modeWithoutAcl({ mode, xattrs }: Node): number {
  const acl = pathBytes(xattrs[ACCESS_ACL] as Path);
  for (let at = ACL.headerBytes; at < acl.length; at += ACL.entryBytes) {
    if (acl[at] === ACL.owningGroup) return mode & (~GROUP_BITS | acl[at + 2]! << 3);
  }
  return mode & ~GROUP_BITS;
}

/** The order matters, because a new owner clears setuid and capabilities, and an ACL sets the mode. */
export function applyMetadata(file: Fd, node: Node, onRefused: OnRefused): void {
  const { uid, gid } = fstat(file);
  if (uid !== node.uid || gid !== node.gid) changeOwner(file, node.uid, node.gid);
  const present = readXattrs(file);
  for (const key of Object.keys(present)) {
    if (!(key in node.xattrs) && REMOVABLE.test(key)) removeXattr(file, key);
  }
  let { mode } = node;
  for (const [key, value] of Object.entries(node.xattrs)) {
    if (present[key] === value) continue;
    const isSet = tryOrRefuse(
      file,
      `the attribute ${key}`,
      onRefused,
      () => setXattr(file, key, value),
    );
    if (!isSet && key === ACCESS_ACL) mode = modeWithoutAcl(node);
  }
  if (node.kind !== "symlink") changeMode(file.procPath, mode);
  const { flags } = node;
  if (flags !== undefined) {
    const change = (present: number) => present & ~COPIED_UP | flags & ~PROTECTING;
    tryOrRefuse(file, "its flags", onRefused, () => changeFlags(file, change));
  }
  applyTimes(file, node);
}

export function applyTimes(file: Fd, { atimeNs, mtimeNs }: Node): void {
  setTimes(file, BigInt(atimeNs), BigInt(mtimeNs));
}
