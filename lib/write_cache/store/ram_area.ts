// The RAM area is a tmpfs that holds the mount points of each pin's RAM disk, and a few small
// files. Its size records `tmpfs_size`, so that commands which read no config know the limit.
import { basename, dirname, join, type Path } from "../../base/path.ts";
import { MiB } from "../../base/units.ts";
import type { Locations } from "../../config/locations.ts";
import { copyName } from "../../config/pin_names.ts";
import { type Fd, O, open } from "../../linux/fd.ts";
import { listDirectory } from "../../linux/files/directory.ts";
import {
  type DiskSpace,
  diskSpace,
  ensureDirectory,
  exists,
  removeDirectory,
  removeFile,
} from "../../linux/files/fs.ts";
import { pagesIn } from "../../linux/files/page_cache.ts";
import { fstat, stat } from "../../linux/files/stat.ts";
import { PAGE_BYTES, unless } from "../../linux/libc.ts";
import { bindMount, remount } from "../../linux/mounts/bind_mount.ts";
import { readMounts } from "../../linux/mounts/mount_table.ts";
import {
  attach,
  cloneMount,
  createMount,
  detach,
  makePrivate,
  type MountPoint,
  reconfigure,
} from "../../linux/mounts/mounting.ts";
import { AREA_SOURCE, areaPath, isArea } from "./ram_layout.ts";

const MIN_AREA_BYTES = MiB;

export interface RamPaths {
  /** Holds `upper` and `work`, the overlay's directories. */
  layers: Path;
  upper: Path;
  work: Path;
  /** Holds the id of the mount that the pin's directory is on, which names its keeper. */
  keeper: Path;
  /** A bind mount of the spill file, which has no name on its disk. */
  spill: Path;
  /** Names the pin's zram device, if it has one. */
  zram: Path;
  /** What the last checkpoint learned, to compare the next one with. */
  catalog: Path;
  /** Exists while `layers` may be frozen. */
  frozen: Path;
  /** Exists once a loop device with direct I/O has been seen over one of the pin's files. */
  directLoop: Path;
  /** Exists once a write to `layers` has failed. */
  failed: Path;
  /** Exists while the RAM disk is taken apart. */
  leaving: Path;
  /** A bind mount of the disk copy, if the store is inside that. */
  disk: Path;
  /** Of a copy pin: its files, in `upper`. */
  copy: Path;
  /** Bind mounts of a copy pin's disk copy, for rsync, and of `copy`, on its way into place. */
  lower: Path;
  view: Path;
  rsyncList: Path;
  rsyncLock: Path;
}

export function ramPaths(locations: Locations, id: string): RamPaths {
  const layers = join(areaPath(locations), id);
  const beside = (suffix: string) => `${layers}.${suffix}` as Path;
  return {
    layers,
    upper: join(layers, "upper"),
    work: join(layers, "work"),
    keeper: beside("keeper"),
    spill: beside("spill"),
    zram: beside("zram"),
    catalog: beside("catalog"),
    frozen: beside("frozen"),
    directLoop: beside("direct-loop"),
    failed: beside("failed"),
    leaving: beside("leaving"),
    disk: beside("disk"),
    copy: join(layers, "upper", copyName(id)),
    lower: beside("lower"),
    view: beside("view"),
    rsyncList: beside("rsync-list"),
    rsyncLock: beside("rsync-lock"),
  };
}

/** The ids of the pins that have such a thing in the area. */
export function idsWith(
  locations: Locations,
  part: "layers" | "zram" | "frozen" | "keeper",
): string[] {
  const suffix = part === "layers" ? undefined : part;
  const entries = unless(["ENOENT"], () => listDirectory(areaPath(locations))) ?? [];
  return entries.map(({ name }) => name.split(".")).filter(([, end]) => end === suffix)
    .map(([id]) => id!);
}

export function isMountPoint(path: Path): boolean {
  return unless(["ENOENT"], () => stat(path).mountId !== stat(dirname(path)).mountId) ?? false;
}

function at(path: Path, action: (point: MountPoint) => void): void {
  using parent = open(dirname(path), O.PATH | O.DIRECTORY);
  action({ parent, name: basename(path), path });
}

function createMountPoint(path: Path, source: Fd): void {
  if (fstat(source).kind === "directory") ensureDirectory(path, 0o700);
  else open(path, O.WRONLY | O.CREAT).close();
}

export function mountPrivately(mount: Fd, path: Path): void {
  createMountPoint(path, mount);
  at(path, (point) => {
    attach(mount, point);
    makePrivate(point);
  });
}

/** Removing the mount point also takes away the copies that other namespaces have made. */
export function removeMount(path: Path): void {
  if (isMountPoint(path)) at(path, detach);
  const isFile = unless(["ENOENT"], () => stat(path).kind === "file");
  unless(["EBUSY", "ENOTEMPTY"], () => isFile ? removeFile(path) : removeDirectory(path));
}

/** Binds a directory or a file at `path` in the area, in place of any earlier mount there. */
export function bindInArea(source: Fd, path: Path, flags: readonly string[]): void {
  removeMount(path);
  createMountPoint(path, source);
  bindMount(source, path, flags);
}

/**
 * A private bind mount with `flags`, attached nowhere. Before Linux 5.12 only an attached mount can
 * be given flags, so it lies at `scratch` for a moment.
 */
export function cloneWithFlags(source: Fd, scratch: Path, flags: readonly string[]): Fd {
  removeMount(scratch);
  using bind = cloneMount(source);
  try {
    mountPrivately(bind, scratch);
    remount(scratch, flags);
    return cloneMount(bind);
  } finally {
    removeMount(scratch);
  }
}

/** Undefined while nothing is pinned. */
export function readAreaSpace(locations: Locations): DiskSpace | undefined {
  const path = areaPath(locations);
  return isMountPoint(path) ? unless(["ENOENT"], () => diskSpace(path)) : undefined;
}

/**
 * Returns whether the area's size has changed. It does not if the tmpfs already holds more than
 * `sizeBytes`.
 */
export function resizeArea(locations: Locations, sizeBytes: number): boolean {
  const present = readAreaSpace(locations)?.totalBytes;
  const size = roundedSize(sizeBytes);
  if (present === undefined || present === size) return false;
  using area = open(areaPath(locations), O.PATH);
  unless(["EINVAL"], () => reconfigure(area, { size }));
  return readAreaSpace(locations)?.totalBytes === size;
}

function roundedSize(sizeBytes: number): number {
  return pagesIn(Math.max(sizeBytes, MIN_AREA_BYTES)) * PAGE_BYTES;
}

/** For the moments in which the area itself, or a file that all pins share, is changed. */
export function lockArea({ runtimeDirectory }: Locations): Fd {
  const lock = open(join(runtimeDirectory, "area.lock"), O.RDWR | O.CREAT);
  lock.lock("exclusive");
  return lock;
}

/** Mounts the area if need be, and gives the pin its first file there, which keeps it mounted. */
export function enterArea(
  locations: Locations,
  id: string,
  sizeBytes: number,
  diskMountId: number,
): void {
  using _lock = lockArea(locations);
  ensureArea(locations, sizeBytes);
  using note = open(ramPaths(locations, id).keeper, O.WRONLY | O.CREAT);
  note.writeAll(`${diskMountId}`);
}

function ensureArea(locations: Locations, sizeBytes: number): void {
  const path = areaPath(locations);
  unmountAreaIfEmpty(locations); // it may be another release's
  if (isMountPoint(path)) {
    resizeArea(locations, sizeBytes);
    return at(path, makePrivate);
  }
  const options = { source: AREA_SOURCE, mode: "700", size: roundedSize(sizeBytes) };
  using area = createMount("tmpfs", options, ["nosuid", "nodev", "relatime"]);
  mountPrivately(area, path);
}

export function hasLayers(locations: Locations, id: string): boolean {
  return exists(ramPaths(locations, id).upper);
}

/** The RAM area that has the pin's layers, whichever runtime directory that is in. */
export function findAreaHolding(id: string): Path | undefined {
  return readMounts().filter(isArea).map(({ point }) => point)
    .find((area) => exists(join(area, id, "upper")));
}

/** Keeps a way to `directory` that no mount on it will cover. */
export function bindDisk(locations: Locations, id: string, directory: Fd): void {
  using bind = cloneMount(directory);
  mountPrivately(bind, ramPaths(locations, id).disk);
}

export function unmountAreaIfEmpty(locations: Locations): void {
  const path = areaPath(locations);
  if (unless(["ENOENT"], () => listDirectory(path))?.length === 0) removeMount(path);
}
