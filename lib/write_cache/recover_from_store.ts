// Ending a pin from what its store holds: its last checkpoint, or a merge that has begun.
import { Failure, ignoring } from "../base/errors.ts";
import { quote } from "../base/escape.ts";
import { UnreadableFile } from "../base/stored.ts";
import type { Locations } from "../config/locations.ts";
import type { Fd } from "../linux/fd.ts";
import { removeTreeAt, statIfThere } from "../linux/files/beneath.ts";
import { endPin } from "./merge/finish.ts";
import { beginRecovery, hasConflict, newMerge, setAside, summaryOfPlan } from "./merge/merge.ts";
import type { Checkpointed } from "./merge/pin_kind.ts";
import { dataInLog } from "./merge/saved_state.ts";
import { makeRoomForMerge, markDone, timesOf } from "./merge/write_back.ts";
import { ended, type Outcome } from "./outcome.ts";
import { tendArea } from "./ram_disk/keepers.ts";
import { SPILL } from "./ram_disk/ram_disk.ts";
import type { Context, Tick } from "./store/context.ts";
import { openDisk, type PartialDisk } from "./store/disk.ts";
import { readFormat1 } from "./store/format1.ts";
import type { Kept } from "./store/kept.ts";
import { LOG } from "./store/log_format.ts";
import { readLog } from "./store/log_reader.ts";
import { removeNewLog } from "./store/log_writer.ts";
import { hasLayers, ramPaths } from "./store/ram_area.ts";
import { flushRecord, type PinRecord, recordFile, updateRecord } from "./store/records.ts";
import { ROLLBACKS } from "./store/status_lists.ts";
import { mountsOf, MountStack } from "./view/mount_stack.ts";

/** Runs `action` while no program can be in the disk copy. `stack` has the barrier, if that takes one. */
export type KeepOut = <T>(action: (stack: MountStack | undefined) => T) => T;

/** Finishes without touching the disk copy, and so without a barrier. */
function finishWithoutMerge(
  context: Context,
  record: PinRecord,
  disk: PartialDisk,
): Kept | undefined {
  using stack = mountsOf(record).length > 0 ? new MountStack(record) : undefined;
  return endPin(context, record, disk, { stack, isResumed: true });
}

/** The log is the newer one, if a store has both formats. */
function readCheckpoint(
  { locations }: Context,
  { id }: PinRecord,
  store: Fd,
  tick: Tick,
): Checkpointed | undefined {
  try {
    const log = readLog(store, tick);
    if (log) return { ...log, ...dataInLog(log.frames) };
  } catch (error) {
    if (!(error instanceof UnreadableFile && error.isDamaged)) throw error;
    const record = quote(recordFile(locations, id));
    throw new Failure(`${error.message}. To go on without this checkpoint, remove ${record}`);
  }
  const old = readFormat1(store, tick);
  return old && { ...old, ...dataInLog() };
}

function restoreCheckpoint(
  context: Context,
  record: PinRecord,
  disk: PartialDisk,
  keepOut: KeepOut,
): Outcome {
  const { path } = record;
  const { directory, store } = disk;
  if (!store) {
    throw new Failure(
      `Cannot find the checkpoints of ${quote(path)} in ${quote(record.home)}. If this disk is a ` +
        `copy, mount the original and try again; if they are gone for good, remove ` +
        quote(recordFile(context.locations, record.id)),
    );
  }
  const merge = newMerge(context, record, { ...disk, store });
  removeTreeAt(store, SPILL);
  removeNewLog(store);
  makeRoomForMerge(store);
  let saved = readCheckpoint(context, record, store, merge.tick);
  const toEpoch = saved ? saved.epoch : Math.floor(record.pinnedAtEpoch);
  if (!saved) {
    markDone(context, record, directory);
    ROLLBACKS.put(context.locations, { path, toEpoch });
    return {
      path,
      result: "no-checkpoint",
      toEpoch,
      kept: finishWithoutMerge(context, record, disk),
    };
  }
  const restored = !hasConflict(merge, saved) &&
    keepOut((stack): Outcome | undefined => {
      if (!beginRecovery(merge, saved!)) return undefined;
      saved = undefined; // it is large, and the plan has it now
      ROLLBACKS.put(context.locations, { path, toEpoch });
      return { path, result: "restored", toEpoch, kept: endPin(context, record, disk, { stack }) };
    });
  if (restored) return restored;
  setAside(merge, saved);
  return { path, result: "set-aside", kept: finishWithoutMerge(context, record, disk) };
}

/** Nothing can finish this merge, so keeping the directory closed would be for ever. */
function giveUpMerge(locations: Locations, record: PinRecord): never {
  using stack = mountsOf(record).length > 0 ? new MountStack(record) : undefined;
  stack?.uncover();
  const inRam = hasLayers(locations, record.id)
    ? ` Until a reboot, the changed files are in ${quote(ramPaths(locations, record.id).upper)}.`
    : "";
  throw new Failure(
    `${quote(record.path)} is only partly written back, and its checkpoint has been removed.` +
      `${inRam} To accept it as it is, remove ${quote(recordFile(locations, record.id))}`,
  );
}

function resumeMerge(
  context: Context,
  record: PinRecord,
  disk: PartialDisk,
  keepOut: KeepOut,
): Outcome {
  const { path } = record;
  const { directory, store } = disk;
  const plan = store && summaryOfPlan(record, store);
  if (store && !hasLayers(context.locations, record.id)) removeTreeAt(store, SPILL);
  if (!plan) return giveUpMerge(context.locations, record);
  // A merge that ignores the log removed it first, so this one has not changed anything yet.
  if (plan.ignoresLog && statIfThere(store, LOG)) {
    updateRecord(context.locations, record, { phase: "pinned" });
    return restoreCheckpoint(context, record, disk, keepOut);
  }
  if (!directory || plan.aside) {
    return { path, result: "set-aside", kept: finishWithoutMerge(context, record, disk) };
  }
  const hasStayedClosed = mountsOf(record).length > 0 && hasLayers(context.locations, record.id);
  const kept = keepOut(
    (stack) => endPin(context, record, disk, { stack, isResumed: true, hasStayedClosed }),
  );
  return { path, result: "written-back", kept };
}

/** Undoes a pin whose view no program has seen. */
export function undoPin(context: Context, record: PinRecord): void {
  // After a failure `recover` finishes this, and the pin's own error matters more to the user.
  ignoring(Failure, () => {
    using disk = openDisk(context.locations, record);
    if (record.phase === "pinned") markDone(context, record, disk.directory);
    else if (disk.store && disk.directory) record.timesNs = timesOf(disk.directory);
    finishWithoutMerge(context, record, disk);
    tendArea(context.locations);
  });
}

/** Goes on from the record's phase. */
export function recoverFromStore(
  context: Context,
  record: PinRecord,
  disk: PartialDisk,
  keepOut: KeepOut,
): Outcome {
  flushRecord(context.locations, record.id);
  if (record.phase === "pinned" && record.scratch) markDone(context, record, disk.directory);
  switch (record.phase) {
    case "pinned":
      return restoreCheckpoint(context, record, disk, keepOut);
    case "detaching":
    case "placing":
      return resumeMerge(context, record, disk, keepOut);
    case "starting":
    case "done":
      return ended(record, finishWithoutMerge(context, record, disk));
  }
}
