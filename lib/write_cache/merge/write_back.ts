// What comes before and after a merge: room in the store, the end of the record, and the store's removal.
import { Failure, ignoring } from "../../base/errors.ts";
import { join } from "../../base/path.ts";
import type { Fd } from "../../linux/fd.ts";
import { setTimes } from "../../linux/files/attributes.ts";
import {
  inParent,
  listAt,
  NOT_THERE,
  removeDirectoryAt,
  removeTreeAt,
  unlinkAt,
} from "../../linux/files/beneath.ts";
import { fstat } from "../../linux/files/stat.ts";
import { unless } from "../../linux/libc.ts";
import { releaseSpace, reserveSpace } from "../checkpoint/reserve.ts";
import { SPILL } from "../ram_disk/ram_disk.ts";
import { type Context, ticker } from "../store/context.ts";
import { flushDisk, type PartialDisk, RESERVE } from "../store/disk.ts";
import { type Kept, publishKept } from "../store/kept.ts";
import { type PinRecord, updateRecord } from "../store/records.ts";
import { NEWER_PAGES, unstage } from "./saved_state.ts";

/** Frees the room of a merge that never began, and the reserve. */
export function makeRoomForMerge(store: Fd): void {
  unstage(store);
  removeTreeAt(store, NEWER_PAGES);
  releaseSpace(store);
}

/** Tidies up after an error. A second error here is dropped, since the first is the one to tell. */
export function cancelMerge(store: Fd): void {
  ignoring(Failure, () => {
    makeRoomForMerge(store);
    reserveSpace(store);
  });
}

export function timesOf(directory: Fd): [string, string] {
  const { atimeNs, mtimeNs } = fstat(directory);
  return [String(atimeNs), String(mtimeNs)];
}

export function restoreTimes({ storeIsInside, timesNs }: PinRecord, directory?: Fd): void {
  if (storeIsInside && timesNs && directory) {
    setTimes(directory, BigInt(timesNs[0]), BigInt(timesNs[1]));
  }
}

/** From here on, nothing in the store or in RAM is needed. */
export function markDone(context: Context, record: PinRecord, directory: Fd | undefined): void {
  updateRecord(context.locations, record, {
    phase: "done",
    timesNs: directory && timesOf(directory),
  });
}

/** Returns what was kept, if anything was. */
export function removeStore(
  context: Context,
  record: PinRecord,
  disk: PartialDisk,
): Kept | undefined {
  const { home, store } = disk;
  const kept = publishKept(home, store, record.id);
  if (store) {
    const tick = ticker(context, record.path, "merging");
    for (const { name } of listAt(store)) removeTreeAt(store, name, tick);
  } else {
    // A pin that was killed as it started has not recorded its store, which holds nothing else.
    for (const name of [RESERVE, SPILL]) {
      unless(
        [...NOT_THERE, "EISDIR"],
        () => inParent(home, join(record.storeName, name), unlinkAt),
      );
    }
  }
  // A user may have put another directory under this name, so it is removed only if it is empty.
  unless(
    ["ENOENT", "ENOTDIR", "ENOTEMPTY", "EBUSY"],
    () => removeDirectoryAt(home, record.storeName),
  );
  restoreTimes(record, disk.directory);
  flushDisk(home);
  return kept;
}
