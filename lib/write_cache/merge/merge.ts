// From a committed checkpoint to a plain directory, phase by phase, for either kind of pin. The record
// names a phase only once all that the phase before it did is durable.
import { Failure } from "../../base/errors.ts";
import { quote } from "../../base/escape.ts";
import { basename, join } from "../../base/path.ts";
import type { Fd } from "../../linux/fd.ts";
import { ensureDirectoryAt, renameAt, statIfThere } from "../../linux/files/beneath.ts";
import { readLink } from "../../linux/files/fs.ts";
import { fstat } from "../../linux/files/stat.ts";
import { collectGarbage } from "../../linux/memory/own_memory.ts";
import { type Context, ticker } from "../store/context.ts";
import { flushDisk, type PartialDisk } from "../store/disk.ts";
import { newStoreName, type PinRecord, updateRecord } from "../store/records.ts";
import { COPY } from "./copy/kind.ts";
import { OVERLAY } from "./overlay/kind.ts";
import type { Checkpointed, Merge, MergeAttempt, PinKind } from "./pin_kind.ts";
import { type SavedState, STAGE } from "./saved_state.ts";
import { markDone } from "./write_back.ts";

function kindOf({ copy }: PinRecord): PinKind {
  return copy ? COPY : OVERLAY;
}

export function newMerge(context: Context, record: PinRecord, disk: Merge["disk"]): Merge {
  return { context, record, disk, tick: ticker(context, record.path, "merging") };
}

/** There is no way back from here. */
function markBegun({ context, record }: Merge): void {
  updateRecord(context.locations, record, { version: 3, phase: "detaching" });
}

/** If this fails, the disk copy is as it was. */
export function beginMerge(merge: Merge, state: SavedState): void {
  kindOf(merge.record).prepare(merge, state);
  markBegun(merge);
}

function planRecovery(merge: Merge, saved: Checkpointed): (() => void) | undefined {
  collectGarbage(); // a plan is large, and this may be the second
  return merge.disk.directory && kindOf(merge.record).planRecovery(merge, saved);
}

/** Whether the disk copy has gone since the checkpoint, or has changed where the merge would work. */
export function hasConflict(merge: Merge, saved: Checkpointed): boolean {
  return planRecovery(merge, saved) === undefined;
}

/** `beginMerge` after a crash. In a conflict it changes nothing, and returns false. */
export function beginRecovery(merge: Merge, saved: Checkpointed): boolean {
  const prepare = planRecovery(merge, saved);
  if (prepare === undefined) return false;
  prepare();
  markBegun(merge);
  return true;
}

/** Leaves the disk copy as it is. The checkpoint is in the kept directory once the merge has run. */
export function setAside(merge: Merge, saved: SavedState): void {
  const { context, record, disk } = merge;
  if (kindOf(record).setAside(merge, saved) === "done") markDone(context, record, disk.directory);
  else markBegun(merge);
}

/** Keeps only two fields of the plan, since the rest is large and the merge reads it again. */
export function summaryOfPlan(record: PinRecord, store: Fd): ReturnType<PinKind["readPlan"]> {
  const plan = kindOf(record).readPlan(store);
  return plan && { aside: plan.aside, ignoresLog: plan.ignoresLog };
}

/**
 * After a crash, the owner of a directory can rename a store inside it. The merge must not meet it
 * under a name that it removes, fills or gives away.
 */
function giveStoreItsOwnName({ locations }: Context, record: PinRecord, home: Fd, store: Fd): void {
  const name = basename(readLink(store.procPath));
  if (name === record.storeName || statIfThere(home, name)?.inode !== fstat(store).inode) return;
  const storeName = newStoreName();
  renameAt(home, name, home, storeName);
  updateRecord(locations, record, { storeName });
}

/** Runs the phases that are left, up to "done". */
export function runMerge(
  context: Context,
  record: PinRecord,
  { home, store, directory }: PartialDisk,
  attempt: MergeAttempt,
): void {
  const merge = store && newMerge(context, record, { home, store, directory });
  const steps = merge && kindOf(record).readSteps(merge, attempt);
  if (!store || !steps) {
    throw new Failure(
      `its checkpoint ${quote(join(record.home, record.storeName))} has been removed`,
    );
  }
  if (record.storeIsInside) giveStoreItsOwnName(context, record, home, store);
  using stage = ensureDirectoryAt(store, STAGE);
  if (record.phase === "detaching" && steps.detach) {
    steps.detach(stage);
    flushDisk(store);
    updateRecord(context.locations, record, { phase: "placing" });
  }
  steps.place(stage);
  flushDisk(store);
  markDone(context, record, directory);
}
