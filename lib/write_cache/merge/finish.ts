// The end of every pin, once there is no way back.
import { Failure } from "../../base/errors.ts";
import { quote } from "../../base/escape.ts";
import { toPath } from "../../base/path.ts";
import { removeTreeAt } from "../../linux/files/beneath.ts";
import { collectGarbage } from "../../linux/memory/own_memory.ts";
import { freeRamDisk } from "../ram_disk/ram_disk.ts";
import { DISK_LIST, hideFromBackups } from "../store/backup_view.ts";
import type { Context } from "../store/context.ts";
import type { PartialDisk } from "../store/disk.ts";
import type { Kept } from "../store/kept.ts";
import { removeNote } from "../store/notes.ts";
import { type PinRecord, removeRecord } from "../store/records.ts";
import { KEPT_DIRECTORIES } from "../store/status_lists.ts";
import type { MountStack } from "../view/mount_stack.ts";
import { runMerge } from "./merge.ts";
import type { MergeAttempt } from "./pin_kind.ts";
import { removeStore } from "./write_back.ts";

export interface MergeAccess extends Partial<MergeAttempt> {
  /** Its barriers are lifted when the disk copy is whole. */
  stack: MountStack | undefined;
}

/** Runs what is left of the merge, and removes store, RAM and record. Returns the kept directory, if any. */
export function endPin(
  context: Context,
  record: PinRecord,
  disk: PartialDisk,
  { stack, isResumed = false, hasStayedClosed = false }: MergeAccess,
): Kept | undefined {
  try {
    hideFromBackups(record, disk.store);
    if (disk.store) removeTreeAt(disk.store, DISK_LIST); // the disk copy is about to differ from it
    if (record.phase === "detaching" || record.phase === "placing") {
      collectGarbage(); // the merge reads its plan anew
      runMerge(context, record, disk, { isResumed, hasStayedClosed });
    }
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    throw new Failure(
      `Cannot finish writing back ${quote(record.path)}: ${error.clause}. ` +
        `${
          stack ? "The directory stays closed" : "Its checkpoint stays"
        } until the cause is mended ` +
        "and `ramcache recover` has run",
    );
  }
  let kept: Kept | undefined;
  try {
    kept = removeStore(context, record, disk);
  } finally {
    stack?.uncover();
  }
  if (kept) {
    const parts = kept.parts.map(toPath);
    KEPT_DIRECTORIES.put(context.locations, { pin: record.path, path: kept.path, parts });
  }
  freeRamDisk(context.locations, record.id);
  removeNote(context.locations, record.id);
  removeRecord(context.locations, record.id);
  return kept;
}
