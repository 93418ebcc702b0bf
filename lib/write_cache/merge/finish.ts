// The end of every pin, once there is no way back.
import { Failure } from "../../base/errors.ts";
import { quote } from "../../base/escape.ts";
import { removeTreeAt } from "../../linux/files/beneath.ts";
import { collectGarbage } from "../../linux/memory/own_memory.ts";
import { freeRamDisk } from "../ram_disk/ram_disk.ts";
import { DISK_LIST, hideFromBackups } from "../store/backup_view.ts";
import type { Context } from "../store/context.ts";
import type { PartialDisk } from "../store/disk.ts";
import type { Kept } from "../store/kept.ts";
import { noteKept } from "../store/kept_list.ts";
import { removeNote } from "../store/notes.ts";
import { type PinRecord, removeRecord } from "../store/records.ts";
import type { MountStack } from "../view/mount_stack.ts";
import { kindOf } from "./kinds.ts";
import type { MergeAttempt } from "./update_files.ts";
import { removeStore } from "./write_back.ts";

export interface MergeAccess extends Partial<MergeAttempt> {
  /** Its barriers are lifted when the disk copy is whole. */
  stack: MountStack | undefined;
}

/** Returns what was kept, if anything was. */
export function finish(
  context: Context,
  record: PinRecord,
  disk: PartialDisk,
  { stack, isResumed = false, undisturbed = false }: MergeAccess,
): Kept | undefined {
  try {
    hideFromBackups(record, disk.store);
    if (disk.store) removeTreeAt(disk.store, DISK_LIST); // the disk copy is about to differ from it
    if (record.phase === "detaching" || record.phase === "placing") {
      collectGarbage(); // the merge reads its plan anew
      kindOf(record).runMerge(context, record, disk, { isResumed, undisturbed });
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
  if (kept) noteKept(context.locations, record.path, kept);
  freeRamDisk(context.locations, record.id);
  removeNote(context.locations, record.id);
  removeRecord(context.locations, record.id);
  return kept;
}
