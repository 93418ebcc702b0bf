// Disk space set aside in a store, so that a merge can run though the disk has filled up since.
import { GiB, KiB, MiB } from "../../base/units.ts";
import { type Fd, O, openAt } from "../../linux/fd.ts";
import { statIfThere, unlinkAt } from "../../linux/files/beneath.ts";
import { reserveRange, syncFilesystem } from "../../linux/files/extents.ts";
import { diskSpace } from "../../linux/files/fs.ts";
import { unless } from "../../linux/libc.ts";
import { RESERVE } from "../store/disk.ts";
import { LOG } from "../store/log_format.ts";
import type { PinRecord } from "../store/records.ts";
import type { Node } from "../store/snapshot.ts";
import type { LogCatalog } from "./log_catalog.ts";

/** Room for our own small files, and for a frame of the log until its space comes back. */
const BASE_BYTES = 2 * MiB;
/** A name in the stage and in its place, and its lines in the plan and in one more manifest. */
const BYTES_PER_ENTRY = 2 * KiB;
/** Until a checkpoint has measured the need: BASE_BYTES, and room for 500 names. */
const FIRST_RESERVE_BYTES = 3 * MiB;
const DISK_BLOCK_BYTES = 4 * KiB;

/** A disk is tight with less than this share of it free, or these bytes unless it is very small. */
const TIGHT = { share: 0.1, bytes: GiB };

export function isTight(store: Fd): boolean {
  const { freeBytes, totalBytes } = diskSpace(store.procPath);
  return freeBytes < Math.max(totalBytes * TIGHT.share, Math.min(TIGHT.bytes, totalBytes / 2));
}

export function reserveSpace(store: Fd, bytes: number = FIRST_RESERVE_BYTES): void {
  using reserve = openAt(store, RESERVE, O.WRONLY | O.CREAT);
  reserveRange(reserve, 0, bytes);
}

export function releaseSpace(store: Fd): void {
  unless(["ENOENT"], () => unlinkAt(store, RESERVE));
  syncFilesystem(store); // freed blocks can be used again only after a commit
}

/** What the merge of one inode takes on the disk, if its data grows by `growthBytes`. */
export function bytesToMerge({ copy }: PinRecord, node: Node, growthBytes: number): number {
  if (copy && node.metacopy) return 0;
  const ownBlocks = Number(node.kind === "directory" || node.kind === "symlink") +
    Number(Object.keys(node.xattrs).length > 0);
  return BYTES_PER_ENTRY + ownBlocks * DISK_BLOCK_BYTES + growthBytes;
}

/** The room that a merge needs, beyond what the log gives back. */
export function roomToMerge(store: Fd, catalog: LogCatalog): number {
  const { names, inodes, inodesToMerge, mergeBytes } = catalog.state.totals;
  const namesToMerge = inodesToMerge + names - inodes;
  const dataBytes = mergeBytes - inodesToMerge * BYTES_PER_ENTRY;
  // A merge gets the log's own space back as it goes.
  const regained = catalog.state.lacksHoles ? 0 : statIfThere(store, LOG)?.allocatedBytes ?? 0;
  return BASE_BYTES + namesToMerge * BYTES_PER_ENTRY + Math.max(dataBytes - regained, 0);
}

/** Leaves a checkpoint all of the disk but the room without which no merge can begin. */
export function keepLeastReserve(store: Fd, catalog: LogCatalog): void {
  const bytes = BASE_BYTES + catalog.state.totals.names * BYTES_PER_ENTRY / 2;
  unless(["ENOSPC", "EDQUOT"], () => reserveSpace(store, bytes));
}

/**
 * Grows the reserve only if the disk can spare the room: a checkpoint whose merge must wait for
 * room is better than none.
 */
export function fitReserve(store: Fd, needed: number): void {
  // In steps of a quarter, because each costs a write.
  const wanted = Math.ceil(1.25 ** Math.ceil(Math.log(needed / MiB) / Math.log(1.25))) * MiB;
  if ((statIfThere(store, RESERVE)?.allocatedBytes ?? 0) > 2 * wanted) releaseSpace(store);
  const missing = wanted - (statIfThere(store, RESERVE)?.allocatedBytes ?? 0);
  if (missing <= 0 || missing > diskSpace(store.procPath).freeBytes / 2) return;
  unless(["ENOSPC", "EDQUOT", "EROFS"], () => {
    reserveSpace(store, wanted);
    using reserve = openAt(store, RESERVE, O.WRONLY);
    reserve.sync();
  });
}
