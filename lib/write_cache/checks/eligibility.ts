// What can be pinned.
import { printable, quote, shellWord } from "../../base/escape.ts";
import { basename, dirname, isWithin, join, overlaps, type Path } from "../../base/path.ts";
import type { Locations } from "../../config/locations.ts";
import { findManager } from "../../config/other_tools/tools.ts";
import { isPinMount } from "../../config/pin_names.ts";
import type { Fd } from "../../linux/fd.ts";
import { projectOf, readXattrs } from "../../linux/files/attributes.ts";
import { AS_DIRECTORY, listAt, NOT_THERE, openBeneath } from "../../linux/files/beneath.ts";
import { realPath } from "../../linux/files/fs.ts";
import { AT, ATTRIBUTE, fstat, Stat, statCached } from "../../linux/files/stat.ts";
import { check, cString, hasErrno, unless } from "../../linux/libc.ts";
import { type Mount, mountHolding, readMounts } from "../../linux/mounts/mount_table.ts";
import { exportReaching } from "../../linux/mounts/nfs_exports.ts";
import { resolveUntil } from "../../linux/mounts/remote.ts";
import type { PinOrigin } from "../../protocol/status_file.ts";
import type { Tick } from "../store/context.ts";
import { FOR_COPIES } from "../store/filesystems.ts";
import { PAGE } from "../store/pages.ts";
import { Refusal } from "../store/refusal.ts";
import { child, MARKING, TOP } from "../store/snapshot.ts";
import { checkNoLayersAmong, checkNotEngineHome, checkNotInLayers } from "./container_storage.ts";
import { checkDurable, checkNoSystemRamLog, checkRecordsLast } from "./durable_storage.ts";
import { checkExceptions } from "./exceptions.ts";
import { checkNotPackaged } from "./package_files.ts";
import { checkSingleFile } from "./single_file.ts";
import { isAmongPackages, isSystemParent, whySystemTree } from "./system_directories.ts";
import { opensEverything, type WorkingSet } from "./working_set.ts";

/** This walk, and the removal of a tree, hold a descriptor and a stack frame for each level. */
const MAX_DEPTH = 1000;

const PIN_A_PART = "Move that elsewhere, or pin a directory that leaves it out";
const OF_AN_OVERLAY = "is part of another overlay";

function refuseForeignLink(link: Path, ownerUid: number): void {
  if (ownerUid === 0) return;
  throw new Refusal(
    `${quote(link)} is a symbolic link that root does not own`,
    "Name the directory that it leads to",
  );
}

/** Like `resolveUntil`, for a path that nobody has just typed: only root's links may lead the way. */
export function resolveTrusted(path: Path, stopsAt: (place: Path) => boolean = () => false): Path {
  try {
    return resolveUntil(path, stopsAt, refuseForeignLink);
  } catch (error) {
    if (!hasErrno(error, "ELOOP")) throw error;
    throw new Refusal("its symbolic links form a loop", "Name the directory itself");
  }
}

/** Follows any link for someone who has just typed the path, and else only root's. */
export function resolveTarget(path: Path, origin: PinOrigin): Path {
  try {
    return origin === "manual" ? realPath(path) : resolveTrusted(path);
  } catch (error) {
    if (!hasErrno(error, "ENOENT", "ENOTDIR")) throw error;
    throw new Refusal(error.reason, "Check its spelling, or create it first");
  }
}

/** Where `path` is or would be, with the links resolved in the part that exists. */
function eventualPath(path: Path): Path {
  return unless(NOT_THERE, () => realPath(path)) ??
    join(eventualPath(dirname(path)), basename(path));
}

export function checkNotNested(path: Path, pins: readonly Path[]): void {
  const other = pins.find((other) => overlaps(path, other));
  if (other === undefined) return;
  const relation = other === path ? "is already" : isWithin(path, other) ? "is inside" : "holds";
  throw new Refusal(
    `it ${relation} the pinned directory ${quote(other)}`,
    `Make do with that pin, or first run: sudo ramcache unpin --save ${shellWord(other)}`,
  );
}

function checkNotManaged(path: Path, mounts: readonly Mount[]): void {
  const { tool, directory, turnOff } = findManager(path, mounts) ?? {};
  if (tool === undefined) return;
  throw new Refusal(
    `${tool.name} manages ${directory === path ? "it" : quote(directory!)}`,
    `To take over from it, run \`sudo ramcache migrate\`, then ${turnOff}`,
  );
}

/** The server finds files by handle, past any mount, so its clients would go on with the disk copy. */
function checkNotExported(path: Path, mounts: readonly Mount[]): void {
  const exported = exportReaching(path, mounts);
  if (exported === undefined) return;
  throw new Refusal(
    `NFS clients reach it through the export ${quote(exported)}, and would not see the pin`,
    "Stop exporting it, or pin a directory that is not shared",
  );
}

/** Without a look at the directory itself. Returns the mount that holds the directory. */
export function checkPlace(
  path: Path,
  locations: Locations,
  pinned: readonly Path[],
  mounts: readonly Mount[],
): Mount {
  const system = isSystemParent(path) ? "it is a system directory" : whySystemTree(path);
  if (system) {
    throw new Refusal(
      system,
      "Pin only an application's own directory, such as /var/lib/APP or /etc/APP",
    );
  }
  checkNotNested(path, [...pinned, ...mounts.filter(isPinMount).map(({ point }) => point)]);
  checkNotManaged(path, mounts);
  checkNotExported(path, mounts);
  const own = [locations.stateDirectory, locations.runtimeDirectory].map(eventualPath)
    .find((directory) => overlaps(directory, path));
  if (own !== undefined) {
    throw new Refusal(
      `ramcache keeps its own files in ${quote(own)}`,
      "Pin a directory that leaves those out",
    );
  }
  const mount = mountHolding(path, mounts);
  if (mount === undefined) {
    throw new Refusal(
      "its filesystem is not in the mount table",
      "Run ramcache outside the chroot",
    );
  }
  checkNoSystemRamLog(path, mount, mounts);
  if (!FOR_COPIES.includes(mount.type)) {
    throw new Refusal(
      `it is on ${printable(mount.type)}, and only ${FOR_COPIES.join(", ")} are supported`,
      "Move it to a disk with one of those",
    );
  }
  if ([...mount.options, ...mount.filesystemOptions].includes("ro")) {
    throw new Refusal(
      "its filesystem is mounted read-only",
      `First run: sudo mount -o remount,rw ${shellWord(mount.point)}`,
    );
  }
  checkNotEngineHome(path);
  checkNotInLayers(path);
  checkDurable(mount, mounts);
  checkRecordsLast(eventualPath(locations.stateDirectory), mounts);
  const below = mounts.find(({ parentId, point }) =>
    parentId === mount.id && isWithin(point, path)
  );
  if (below) {
    checkNotInLayers(below.point); // the root of a running container is not for the user to unmount
    throw new Refusal(
      `something is mounted below it, at ${quote(below.point)}`,
      "Unmount that, or pin a directory that leaves it out",
    );
  }
  return mount;
}

/** All that can be told without a walk. Returns the mount that holds the directory. */
export function checkTarget(
  path: Path,
  locations: Locations,
  pinned: readonly Path[],
  except: readonly Path[] = [],
): Mount {
  const { kind, mountId } = statCached(path, { follow: false });
  if (mountId === undefined) {
    throw new Refusal("the write cache needs Linux 5.8 or later", "Upgrade the kernel");
  }
  if (kind !== "directory" && kind !== "file") {
    throw new Refusal("it is neither a directory nor a file", "Pin the directory that holds it");
  }
  const mount = checkPlace(path, locations, pinned, readMounts());
  checkExceptions(path, except);
  if (isAmongPackages(path)) checkNotPackaged(path, except);
  if (kind === "directory") return mount;
  if (mount.point === path) {
    throw new Refusal("it is a mount point", "Pin the file that is mounted there, by its own path");
  }
  checkSingleFile(path);
  return mount;
}

/** An overlay marks each directory in which it leaves files that only stand in for others. */
function isOverlayLayer(directory: Fd): boolean {
  return Object.keys(readXattrs(directory)).some((key) => key.startsWith(MARKING));
}

/** Our overlay would hide such a file, or look for its data in a layer that is not there. */
function isStandIn(directory: Fd, name: Path): boolean {
  const xattrs = readXattrs(directory, name);
  return `${MARKING}whiteout` in xattrs || `${MARKING}metacopy` in xattrs;
}

function reasonToRefuse(stat: Stat, device: number): string | undefined {
  if (stat.kind === "directory" && stat.device !== device) return "is a subvolume or a mount";
  if (stat.attributes & ATTRIBUTE.encrypted) {
    return "is encrypted, and RAM would hold it in the clear";
  }
  if (stat.attributes & (ATTRIBUTE.immutable | ATTRIBUTE.appendOnly)) {
    return "is immutable or append-only, so it could not be written back";
  }
  if (stat.attributes & ATTRIBUTE.verity) {
    return "is sealed by fs-verity, so it could not be written back";
  }
  if (stat.kind === "char" && stat.specialDevice === 0) return OF_AN_OVERLAY;
  return undefined;
}

function refusalOf(path: Path, reason: string): Refusal {
  return path === TOP
    ? new Refusal(`it ${reason}`, "Move its files to an ordinary directory, and pin that")
    : new Refusal(`${quote(path)} ${reason}`, PIN_A_PART);
}

export interface Inventory {
  inodes: Set<bigint>;
  newestCtimeNs: bigint;
  largest: { path: Path; bytes: number };
  /** What a copy of it all would take. */
  totalBytes: number;
}

/** The one walk that a pin costs. It leaves out `except`, whose paths begin at `top`. */
export function checkContents(
  top: Fd,
  tick: Tick,
  workingSet?: WorkingSet,
  except: readonly Path[] = [],
): Inventory {
  const inventory: Inventory = {
    inodes: new Set(),
    newestCtimeNs: 0n,
    largest: { path: TOP, bytes: 0 },
    totalBytes: 0,
  };
  const [{ device }, project] = [fstat(top), projectOf(top)];
  const stat = new Stat();
  // This walk keeps each directory open and holds no list of paths, since it has to refuse a tree that
  // is too deep or too large, and what a directory holds decides how its entries are judged.
  const visit = (
    directory: Fd,
    name: Path,
    path: Path,
    depth: number,
    isInDatabase: boolean,
  ): void => {
    tick();
    const flags = AT.SYMLINK_NOFOLLOW | AT.NO_AUTOMOUNT | AT.EMPTY_PATH;
    check(stat.load(directory.fd, cString(name), flags), "examine", path);
    const reason = reasonToRefuse(stat, device);
    if (reason) throw refusalOf(path, reason);
    const bytes = Math.min(stat.size, stat.allocatedBytes);
    if (!inventory.inodes.has(stat.inode)) {
      inventory.totalBytes += Math.ceil(bytes / PAGE) * PAGE;
      if (stat.kind === "file" && path !== TOP) {
        workingSet?.add(directory, path, stat, isInDatabase);
      }
    }
    inventory.inodes.add(stat.inode);
    const { ctimeNs } = stat;
    if (ctimeNs > inventory.newestCtimeNs) inventory.newestCtimeNs = ctimeNs;
    if (bytes > inventory.largest.bytes) inventory.largest = { path, bytes };
    if (stat.kind !== "directory") return;
    if (depth > MAX_DEPTH) {
      throw new Refusal(`its directories are nested over ${MAX_DEPTH} deep`, PIN_A_PART);
    }
    using inner = openBeneath(directory, name, AS_DIRECTORY);
    if (projectOf(inner) !== project) throw refusalOf(path, "belongs to another quota project");
    const isLayer = isOverlayLayer(inner);
    const entries = listAt(inner);
    checkNoLayersAmong(entries.map(({ name }) => child(path, name)));
    const isDatabase = isInDatabase || opensEverything(entries.map(({ name }) => name));
    for (const entry of entries) {
      const entryPath = child(path, entry.name);
      if (except.includes(entryPath)) continue;
      unless(NOT_THERE, () => {
        if (isLayer && isStandIn(inner, entry.name)) throw refusalOf(entryPath, OF_AN_OVERLAY);
        visit(inner, entry.name, entryPath, depth + 1, isDatabase);
      });
    }
  };
  visit(top, TOP, TOP, 0, false);
  return inventory;
}
