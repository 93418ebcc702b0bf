// What a store holds for backups. One that stays on one filesystem passes over the pin, which is a
// mount. So the store shows the disk copy, on the disk's own device, beside the log. It also lists the
// disk copy, since a restored file has neither the handle nor the ctime that the log knows it by.
import * as v from "valibot";
import { type Failure, failureOf } from "../../base/errors.ts";
import { PackedMap } from "../../base/packed_map.ts";
import { dirname, join, type Path } from "../../base/path.ts";
import { pathSchema, UnreadableFile } from "../../base/stored.ts";
import type { Locations } from "../../config/locations.ts";
import { type Fd, O, open } from "../../linux/fd.ts";
import {
  AS_DIRECTORY,
  makeDirectoryAt,
  makeNodeAt,
  NOT_THERE,
  removeTreeAt,
  statIfThere,
} from "../../linux/files/beneath.ts";
import { handleOf, openHandle } from "../../linux/files/file_handle.ts";
import { openExactly } from "../../linux/files/resolve.ts";
import { fstat, identityOf, type Stat } from "../../linux/files/stat.ts";
import { unless } from "../../linux/libc.ts";
import { readMounts } from "../../linux/mounts/mount_table.ts";
import {
  attach,
  detach,
  isInUse,
  type MountPoint,
  tryUnmount,
} from "../../linux/mounts/mounting.ts";
import type { Tick } from "./context.ts";
import type { Disk } from "./disk.ts";
import { walk } from "./listing.ts";
import { cloneWithFlags, ramPaths } from "./ram_area.ts";
import { type PinRecord, RECORD } from "./records.ts";
import { readRows, rowSink, writeRows } from "./row_file.ts";

/** The mount point in the store. `isBackupMount` knows this name too. */
export const DISK_COPY = "disk" as Path;
export const DISK_LIST = "disk.rows" as Path;
const SECOND_NS = 1_000_000_000n;
const MOUNT_FLAGS = ["ro", "nosuid", "nodev", "noexec", "noatime"];

/** A path, its `backupStamp`, and its handle if an overlay's log could name it by that. */
const ROW = v.tuple([pathSchema, v.string(), v.nullable(v.string())]);
type Row = v.InferOutput<typeof ROW>;

export interface DiskList {
  record: PinRecord;
  /** Each directory comes before what it holds. What is in the pin's exceptions is left out. */
  entries: PackedMap<Path, { stamp: string; handle: string | null }>;
}

/** What every backup program keeps of an entry. tar's usual format has only whole seconds. */
export function backupStamp({ kind, size, mtimeNs }: Stat): string {
  const seconds = (mtimeNs < 0n ? mtimeNs - SECOND_NS + 1n : mtimeNs) / SECOND_NS; // rounded down
  return kind === "file" ? `file ${size} ${seconds}` : `${kind}`;
}

function writeDiskList(record: PinRecord, { directory, store }: Disk, tick: Tick): void {
  const entries = walk(directory, record, record.except).map(({ path, stat, file }): Row => {
    tick();
    const hasHandle = !record.copy && stat.kind !== "directory";
    return [path, backupStamp(stat), hasHandle ? handleOf(file) : null];
  });
  writeRows(join(store.procPath, DISK_LIST), {}, { record: [record], entries });
}

/** Undefined if the store has none. */
export function readDiskList(store: Fd): DiskList | undefined {
  let record: PinRecord | undefined;
  const entries: DiskList["entries"] = new PackedMap();
  const shown = join(store.path!, DISK_LIST);
  const isThere = readRows(join(store.procPath, DISK_LIST), shown, v.object({}), {
    record: rowSink(RECORD, (row) => record = row),
    entries: rowSink(ROW, ([path, stamp, handle]) => entries.set(path, { stamp, handle })),
  });
  if (isThere && record === undefined) throw new UnreadableFile(shown, "it is damaged", true);
  return record && { record, entries };
}

/** Where the disk copy shows. The mount table also knows of a store whose directory has moved. */
export function backupMountsOf({ storeName }: PinRecord): Path[] {
  return readMounts().map(({ point }) => point)
    .filter((point) => point.endsWith(`/${storeName}/${DISK_COPY}`));
}

function atMountPoint<T>(path: Path, action: (point: MountPoint) => T): T {
  using parent = openExactly(dirname(path), O.PATH | O.DIRECTORY);
  return action({ parent, name: DISK_COPY, path });
}

/** `Disk.directory` is on a mount that is attached nowhere, which older kernels refuse to bind. */
function openAttachedDiskCopy(locations: Locations, record: PinRecord): Fd {
  if (record.copy) return open(ramPaths(locations, record.id).lower, O.PATH);
  using home = openExactly(record.home, AS_DIRECTORY);
  return openHandle(home, record.directoryHandle!, O.PATH);
}

function mountDiskCopy(locations: Locations, record: PinRecord, store: Fd): void {
  unless(["EEXIST"], () => {
    if (record.copy?.isFile) makeNodeAt(store, DISK_COPY, "file", 0);
    else makeDirectoryAt(store, DISK_COPY);
  });
  using diskCopy = openAttachedDiskCopy(locations, record);
  using mount = cloneWithFlags(diskCopy, ramPaths(locations, record.id).view, MOUNT_FLAGS);
  atMountPoint(join(record.home, record.storeName, DISK_COPY), (point) => {
    if (identityOf(fstat(point.parent)) === identityOf(fstat(store))) attach(mount, point);
  });
}

/**
 * Makes the list and the mount where they are missing. A pin works without them, so a failure is
 * returned and not thrown.
 */
export function showToBackups(
  locations: Locations,
  record: PinRecord,
  disk: Disk,
  tick: Tick,
): Failure | undefined {
  if (record.storeIsInside) return undefined; // the pin hides its store
  return failureOf(() => {
    if (!statIfThere(disk.store, DISK_LIST)) writeDiskList(record, disk, tick);
    if (backupMountsOf(record).length === 0) mountDiskCopy(locations, record, disk.store);
  });
}

export function isBeingBackedUp(record: PinRecord): boolean {
  return backupMountsOf(record).some((path) =>
    unless(NOT_THERE, () => atMountPoint(path, isInUse))
  );
}

/** Returns false if a backup is reading. Only a real unmount asks the copies in other namespaces too. */
export function unmountUnlessBackedUp(record: PinRecord): boolean {
  return backupMountsOf(record).every((path) =>
    unless(["EINVAL", ...NOT_THERE], () => atMountPoint(path, tryUnmount)) ?? true
  );
}

/** Removing the mount point also takes away the copies that other namespaces have made. */
export function hideFromBackups(record: PinRecord, store: Fd | undefined): void {
  for (const path of backupMountsOf(record)) {
    unless(["EINVAL", ...NOT_THERE], () => atMountPoint(path, detach));
  }
  if (store) removeTreeAt(store, DISK_COPY);
}

/** `rm -r` removes all of a store but the read-only mount in it. */
export function hasBeenEmptied(store: Fd): boolean {
  return statIfThere(store, DISK_COPY) !== undefined && !statIfThere(store, DISK_LIST);
}
