// The way to a pinned directory's disk copy and to its store, past whatever is mounted on it.
import { Failure } from "../../base/errors.ts";
import { quote } from "../../base/escape.ts";
import { basename, dirname, isWithin, join, type Path, ROOT } from "../../base/path.ts";
import type { Locations } from "../../config/locations.ts";
import { Fd, O, open } from "../../linux/fd.ts";
import { projectOf, removeXattr } from "../../linux/files/attributes.ts";
import {
  AS_DIRECTORY,
  ensureDirectoryAt,
  listAt,
  NOT_THERE,
  openBeneath,
} from "../../linux/files/beneath.ts";
import { syncFilesystem } from "../../linux/files/extents.ts";
import { handleOf, type InodeHandle, openHandle } from "../../linux/files/file_handle.ts";
import { changeMode } from "../../linux/files/fs.ts";
import { openExactly } from "../../linux/files/resolve.ts";
import { ATTRIBUTE, fstat, lstat, type Stat } from "../../linux/files/stat.ts";
import { unless } from "../../linux/libc.ts";
import { cloneMount } from "../../linux/mounts/mounting.ts";
import { hasFileHandles, hasOwners } from "./filesystems.ts";
import { isMountPoint, ramPaths } from "./ram_area.ts";
import { type PinRecord, recordFile } from "./records.ts";

/** The file in a store that sets disk space aside for the merge. */
export const RESERVE = "reserve" as Path;

const OTHERS_MAY_WRITE = 0o022;
const STICKY = 0o1000;

/** All on one mount, so that a file can be renamed from any of them to any other. */
export interface Disk {
  home: Fd;
  /** The disk copy. That of a copy pin may be a file. */
  directory: Fd;
  store: Fd;
}

/** After a crash anyone may have removed the directory or the store, though not both. */
export type PartialDisk = Pick<Disk, "home"> & Partial<Disk>;

/** The ancestors that only root can move, from the top of what `directory` can be renamed within. */
function* reachableAncestors(path: Path, directory: Fd): Generator<{ path: Path; isFit: boolean }> {
  const { mountId, device, kind } = fstat(directory);
  const names = path.split("/").slice(1);
  for (let depth = 0; depth < names.length; depth++) {
    const ancestor = join(ROOT, ...names.slice(0, depth));
    using opened = openExactly(ancestor, AS_DIRECTORY);
    const stat = fstat(opened);
    const shared = (stat.mode & OTHERS_MAY_WRITE) !== 0;
    if (stat.uid !== 0 || (shared && !(stat.mode & STICKY))) return;
    const reachable = stat.mountId === mountId && (stat.device === device || kind === "file") &&
      projectOf(opened) === projectOf(directory);
    const frozen = stat.attributes & (ATTRIBUTE.immutable | ATTRIBUTE.appendOnly);
    if (reachable) yield { path: ancestor, isFit: !shared && !frozen };
  }
}

/**
 * Where the store goes: the first directory of `path` on its filesystem, which backups tend to name,
 * or else the highest that only root can change. If there is none, it is the directory itself, or the
 * one that holds a pinned file.
 */
export function chooseHome(path: Path, directory: Fd): Path {
  const ancestors = [...reachableAncestors(path, directory)];
  const [top, first] = ancestors;
  // etckeeper would commit a store in /etc. On a disk of its own, a program may take all that lies
  // beside the pin for its own, as Docker does with whatever is among its volumes.
  const isUnwelcome = (home: Path) =>
    top!.path === ROOT ? home === "/etc" : home === dirname(path) || basename(home) === "volumes";
  if (first?.isFit && !isUnwelcome(first.path)) return first.path;
  return ancestors.find(({ isFit }) => isFit)?.path ??
    (fstat(directory).kind === "directory" ? path : dirname(path));
}

/** Undefined if the inode has gone, or `neighbour` is on some other filesystem. */
export function findByHandle(neighbour: Fd, handle: InodeHandle, flags: number): Fd | undefined {
  const file = unless(["ESTALE", ...NOT_THERE], () => openHandle(neighbour, handle, flags));
  if (file === undefined || fstat(file).links > 0) return file;
  file.close();
  return undefined;
}

/**
 * A handle alone does not tell the right disk: every ext4 has the same one for its root, and two
 * copies of a btrfs give out the same ones to whatever each creates next.
 */
function findDirectory(
  home: Fd,
  path: Path,
  handle?: InodeHandle,
  birthNs?: string,
): Fd | undefined {
  const found = handle === undefined ? undefined : findByHandle(home, handle, AS_DIRECTORY);
  if (found && (!birthNs || birthNs === String(fstat(found).birthNs))) {
    return new Fd(found.fd, path);
  }
  found?.close();
  return undefined;
}

/** The flags that open a target for reading, without touching its access time. */
function flagsForTarget(isFile: boolean): number {
  return isFile ? O.RDONLY | O.NOATIME | O.NONBLOCK : AS_DIRECTORY;
}

/** A directory or a file that is about to be pinned. */
export function openTarget(path: Path): Fd {
  return openExactly(path, flagsForTarget(lstat(path).kind === "file"));
}

function usesHandles({ copy }: PinRecord): boolean {
  return copy === undefined || hasFileHandles(copy.filesystem);
}

export function identifyTarget(record: PinRecord, target: Fd): Partial<PinRecord> {
  const { birthNs, uid } = fstat(target);
  if (!usesHandles(record)) return hasOwners(record.copy!.filesystem) ? { ownerUid: uid } : {};
  const directoryHandle = handleOf(target);
  openHandle(target, directoryHandle, O.PATH).close(); // fail now if handles are forbidden, since unpin needs them
  return { directoryHandle, directoryBirthNs: birthNs?.toString() };
}

export function identifyStore(record: PinRecord, store: Fd): Partial<PinRecord> {
  return {
    storeHandle: usesHandles(record) ? handleOf(store) : undefined,
    storeBirthNs: hasOwners(record.copy?.filesystem) ? fstat(store).birthNs?.toString() : undefined,
  };
}

function openBehindMounts(home: Fd, record: PinRecord, path: Path): Fd {
  if (isWithin(path, record.home) || !record.copy?.isFile) {
    return openBeneath(home, path.slice(record.home.length).replace(/^\//, "") as Path, O.PATH);
  }
  // Its directory has been moved away from the store. A file's merge renames nothing between them.
  using parent = openExactly(dirname(path), O.PATH | O.DIRECTORY);
  using clone = cloneMount(parent);
  return openBeneath(clone, basename(path), O.PATH);
}

function findByPath(
  home: Fd,
  record: PinRecord,
  path: Path,
  flags: number,
  isRight: (stat: Stat, found: Fd) => boolean,
): Fd | undefined {
  using found = unless(NOT_THERE, () => openBehindMounts(home, record, path));
  return found && isRight(fstat(found), found)
    ? new Fd(open(found.procPath, flags).fd, path)
    : undefined;
}

export function findStore(home: Fd, record: PinRecord): Fd | undefined {
  const path = join(record.home, record.storeName);
  if (!usesHandles(record)) {
    const isStore = ({ kind, uid, birthNs }: Stat) =>
      kind === "directory" && (uid === 0 || !hasOwners(record.copy!.filesystem)) &&
      (record.storeBirthNs ?? String(birthNs)) === String(birthNs);
    return findByPath(home, record, path, AS_DIRECTORY, isStore);
  }
  return findDirectory(home, path, record.storeHandle, record.storeBirthNs);
}

function isPinnedDirectory(found: Fd, home: Fd, record: PinRecord): boolean {
  if (!record.storeIsInside || fstat(found).inode === fstat(home).inode) return true;
  using store = findStore(home, record); // it has moved, or `home` is a bare mount point
  return store !== undefined;
}

export function findPinnedDirectory(home: Fd, record: PinRecord): Fd | undefined {
  const { path, copy, phase, ownerUid, directoryHandle } = record;
  // The handle of a file does not tell which name it has.
  if (copy && (copy.isFile || !usesHandles(record))) {
    const isTarget = ({ kind, uid }: Stat, found: Fd) =>
      kind === (copy.isFile ? "file" : "directory") &&
      (phase !== "pinned" || uid === (ownerUid ?? uid)) && // a merge may change its owner
      (!directoryHandle || handleOf(found) === directoryHandle);
    return findByPath(home, record, path, flagsForTarget(copy.isFile), isTarget);
  }
  const found = findDirectory(home, path, directoryHandle, record.directoryBirthNs);
  if (!found || isPinnedDirectory(found, home, record)) return found;
  found.close();
  return undefined;
}

function openHome(locations: Locations, record: PinRecord): Fd | undefined {
  const bind = ramPaths(locations, record.id).disk;
  using home = isMountPoint(bind)
    ? open(bind, O.PATH)
    : unless(NOT_THERE, () => openExactly(record.home, O.PATH | O.DIRECTORY));
  using clone = home && cloneMount(home);
  return clone && new Fd(open(clone.procPath, AS_DIRECTORY).fd, record.home);
}

export function openDisk(
  locations: Locations,
  record: PinRecord,
): PartialDisk & Disposable {
  const home = openHome(locations, record);
  const directory = home && findPinnedDirectory(home, record);
  const store = home && findStore(home, record);
  const close = () => [home, directory, store].forEach((file) => file?.close());
  if (home && (directory || store)) return { home, directory, store, [Symbol.dispose]: close };
  close();
  throw new Failure(
    `Cannot find ${quote(record.path)} or its checkpoint in ${quote(record.home)}. ` +
      "Mount its disk and try again; if it was restored from a backup, run `ramcache recover " +
      "--root` on it; if it is gone for good, remove " +
      quote(recordFile(locations, record.id)),
  );
}

/** Makes everything on the disk durable. On vfat and its like, only an fsync flushes the device. */
export function flushDisk(directory: Fd): void {
  syncFilesystem(directory);
  unless(["EINVAL", "ENOSYS"], () => directory.sync());
}

export function createStore(home: Fd, { storeName, copy }: PinRecord): Fd {
  const store = ensureDirectoryAt(home, storeName);
  if (!hasOwners(copy?.filesystem)) return store;
  // Whoever owns `home` can put another directory under that name between the two calls.
  if (fstat(store).uid !== 0 || listAt(store).length > 0) {
    store.close();
    throw new Failure(
      `Cannot create ${quote(store.path!)}: something else has taken its place. Try again`,
    );
  }
  for (const acl of ["system.posix_acl_default", "system.posix_acl_access"]) {
    unless(["ENODATA", "EOPNOTSUPP"], () => removeXattr(store, acl));
  }
  changeMode(store.procPath, 0o700);
  return store;
}
