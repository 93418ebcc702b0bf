// Names in a tree that someone else controls. Nothing here follows a symbolic link.
import { ActionFailure } from "../../base/errors.ts";
import type { PackedSet } from "../../base/packed_map.ts";
import { basename, dirname, join, type Path, PATH_MAX, pathFromBytes } from "../../base/path.ts";
import { type Fd, O, openAt } from "../fd.ts";
import { bind, check, cString, perArch, syscall, unless } from "../libc.ts";
import { type DirectoryEntry, readEntries, readNames } from "./directory.ts";
import { openInOneCall } from "./resolve.ts";
import { AT, encodeDevice, type FileKind, lstat, type Stat, typeBitsOf } from "./stat.ts";

const libc = bind({
  // glibc exports mknodat only from 2.33.
  mknodat: syscall("i32", "buffer", "u32", "u32"),
  mkdirat: { parameters: ["i32", "buffer", "u32"], result: "i32" },
  unlinkat: { parameters: ["i32", "buffer", "i32"], result: "i32" },
  renameat: { parameters: ["i32", "buffer", "i32", "buffer"], result: "i32" },
  linkat: { parameters: ["i32", "buffer", "i32", "buffer", "i32"], result: "i32" },
  symlinkat: { parameters: ["buffer", "i32", "buffer"], result: "i32" },
  readlinkat: { parameters: ["i32", "buffer", "buffer", "usize"], result: "i32" },
});
const SYS_MKNODAT = perArch(259, 33);
const AT_REMOVEDIR = 0x200;

/** For listing and changing a directory, without touching its access time. */
export const AS_DIRECTORY: number = O.RDONLY | O.DIRECTORY | O.NOATIME;
/** How a lookup fails when a name on the way has gone, or is no longer a directory. */
export const NOT_THERE = ["ENOENT", "ENOTDIR", "ELOOP"] as const;

const linkBuffer = new Uint8Array(PATH_MAX);

function shown(directory: Fd, name: Path): Path {
  return directory.path === undefined || name.startsWith("/") ? name : join(directory.path, name);
}

/** `path` may be of any length; "" is `root` itself. */
export function openBeneath(root: Fd, path: Path, flags: number): Fd {
  if (path.length >= PATH_MAX) {
    const cut = path.lastIndexOf("/", PATH_MAX - 1);
    using midway = openBeneath(root, path.slice(0, cut) as Path, O.PATH | O.DIRECTORY);
    return openBeneath(midway, path.slice(cut + 1) as Path, flags);
  }
  if (path === "") return openInOneCall(root.fd, "." as Path, flags, root.path);
  return openInOneCall(root.fd, path, flags, shown(root, path));
}

/** Runs `action` on the directory that holds `path`, and on the last name of `path`. */
export function inParent<T>(root: Fd, path: Path, action: (parent: Fd, name: Path) => T): T {
  using parent = openBeneath(root, dirname(path), O.PATH | O.DIRECTORY);
  return action(parent, basename(path));
}

export function statIfThere(directory: Fd, name: Path): Stat | undefined {
  return unless(["ENOENT"], () => lstat(name, directory));
}

export function listAt(directory: Fd, name: Path = "" as Path): DirectoryEntry[] {
  using opened = openBeneath(directory, name, AS_DIRECTORY);
  return readEntries(opened);
}

export function namesAt(directory: Fd, name: Path = "" as Path): PackedSet<Path> {
  using opened = openBeneath(directory, name, AS_DIRECTORY);
  return readNames(opened);
}

/** Opens a directory, first making it, for its owner alone, if there is none. */
export function ensureDirectoryAt(directory: Fd, name: Path): Fd {
  unless(["EEXIST"], () => makeDirectoryAt(directory, name));
  return openAt(directory, name, AS_DIRECTORY | O.NOFOLLOW);
}

export function makeDirectoryAt(directory: Fd, name: Path): void {
  check(libc.mkdirat(directory.fd, cString(name), 0o700), "create", shown(directory, name));
}

/** `device` is as `Stat.specialDevice` gives it. */
export function makeNodeAt(directory: Fd, name: Path, kind: FileKind, device: number): void {
  const [type, number] = [typeBitsOf(kind), encodeDevice(device)];
  const result = libc.mknodat(SYS_MKNODAT, directory.fd, cString(name), type, number);
  check(result, "create", shown(directory, name));
}

export function makeSymlinkAt(directory: Fd, name: Path, target: Path): void {
  const result = libc.symlinkat(cString(target), directory.fd, cString(name));
  check(result, "create", shown(directory, name));
}

export function readLinkAt(directory: Fd, name: Path): Path {
  const length = libc.readlinkat(directory.fd, cString(name), linkBuffer, BigInt(PATH_MAX));
  check(length, "read the link", shown(directory, name));
  return pathFromBytes(linkBuffer.subarray(0, length));
}

/** Gives an open file one more name. */
export function linkAt(file: Fd, directory: Fd, name: Path): void {
  const empty = new Uint8Array(1);
  const result = libc.linkat(file.fd, empty, directory.fd, cString(name), AT.EMPTY_PATH);
  check(result, "link", shown(directory, name));
}

export function renameAt(from: Fd, name: Path, to: Fd, newName: Path): void {
  const result = libc.renameat(from.fd, cString(name), to.fd, cString(newName));
  check(result, "move a file to", shown(to, newName));
}

export function unlinkAt(directory: Fd, name: Path): void {
  check(libc.unlinkat(directory.fd, cString(name), 0), "remove", shown(directory, name));
}

export function removeDirectoryAt(directory: Fd, name: Path): void {
  check(libc.unlinkat(directory.fd, cString(name), AT_REMOVEDIR), "remove", shown(directory, name));
}

/** Like `rm -rf`, but it fails at a mount point inside the tree, and removes nothing behind that. */
export function removeTreeAt(directory: Fd, name: Path, onStep?: () => void): void {
  const top = statIfThere(directory, name);
  const remove = (parent: Fd, name: Path, stat: Stat | undefined): void => {
    onStep?.();
    if (stat === undefined) return;
    if (stat.kind !== "directory") return unlinkAt(parent, name);
    // Before Linux 5.8 there is no mount id, and only another device shows.
    if ((stat.mountId ?? stat.device) !== (top!.mountId ?? top!.device)) {
      throw new ActionFailure("remove", shown(parent, name), "something is mounted there");
    }
    using inner = openAt(parent, name, AS_DIRECTORY | O.NOFOLLOW);
    for (const entry of readNames(inner).keys()) remove(inner, entry, statIfThere(inner, entry));
    removeDirectoryAt(parent, name);
  };
  remove(directory, name, top);
}
