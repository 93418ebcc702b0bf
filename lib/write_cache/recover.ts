// Finding the state in which a pin was left, and ending a pin that is no longer mounted.
import { Failure } from "../base/errors.ts";
import { quote } from "../base/escape.ts";
import { basename, dirname, join, type Path, ROOT } from "../base/path.ts";
import { UnreadableFile } from "../base/stored.ts";
import type { Locations } from "../config/locations.ts";
import { copyName, viewedPin } from "../config/pin_names.ts";
import { type Fd, O } from "../linux/fd.ts";
import { NOT_THERE, removeTreeAt, statIfThere } from "../linux/files/beneath.ts";
import { exists, readLink } from "../linux/files/fs.ts";
import { openExactly } from "../linux/files/resolve.ts";
import { fstat, identityOf } from "../linux/files/stat.ts";
import { SystemError, unless } from "../linux/libc.ts";
import { type Mount, mountHolding, readMounts } from "../linux/mounts/mount_table.ts";
import { listMountNamespaces } from "../linux/mounts/namespaces.ts";
import { withNextStep } from "../linux/next_step.ts";
import { checkpoint } from "./checkpoint/checkpoint.ts";
import { Busy, diskUsers, explainBusy, waitForUsers } from "./checks/busy_processes.ts";
import { busyNamespace } from "./checks/other_mounts.ts";
import { endPin } from "./merge/finish.ts";
import { beginRecovery, hasConflict, newMerge, setAside, summaryOfPlan } from "./merge/merge.ts";
import type { Checkpointed } from "./merge/pin_kind.ts";
import { dataInLog } from "./merge/saved_state.ts";
import { makeRoomForMerge, markDone, timesOf } from "./merge/write_back.ts";
import { tendArea } from "./ram_disk/keepers.ts";
import { SPILL } from "./ram_disk/ram_disk.ts";
import { hasFailedAWrite } from "./ram_disk/write_errors.ts";
import type { Context, Tick } from "./store/context.ts";
import { findPinnedDirectory, openDisk, type PartialDisk } from "./store/disk.ts";
import { readFormat1 } from "./store/format1.ts";
import type { Kept } from "./store/kept.ts";
import { openLiveDisk } from "./store/live_pin.ts";
import { LOG } from "./store/log_format.ts";
import { readLog } from "./store/log_reader.ts";
import { removeNewLog } from "./store/log_writer.ts";
import { findAreaHolding, hasLayers, isMountPoint, ramPaths } from "./store/ram_area.ts";
import { type PinRecord, recordFile, updateRecord } from "./store/records.ts";
import { noteRollback } from "./store/rollbacks.ts";
import { keepFailedPin, writeBackDetached } from "./unpin.ts";
import { tryWithBarrier } from "./view/barrier_tries.ts";
import { rebindExceptions } from "./view/exceptions.ts";
import { isMountOf, mountsOf, MountStack, viewOf } from "./view/mount_stack.ts";
import { openLowerLayer } from "./view/overlay.ts";
import { createView } from "./view/view.ts";

export interface Outcome {
  path: Path;
  /**
   * - still-pinned: mounted, and left so
   * - synced: checkpointed
   * - written-back: the disk has all that was ever written
   * - restored: RAM was lost, and the disk has the last checkpoint
   * - no-checkpoint: RAM was lost, and the disk has what it had before the pin
   * - set-aside: RAM was lost and the disk copy changed since, so the checkpoint is in `kept`
   * - not-saved: a scratch pin was to be checkpointed, and stays as it is
   * - dropped: a scratch pin has ended, and the disk has what it had before the pin
   */
  result:
    | "still-pinned"
    | "synced"
    | "written-back"
    | "restored"
    | "no-checkpoint"
    | "set-aside"
    | "not-saved"
    | "dropped";
  kept?: Kept;
  /** The time that it has gone back to, if RAM was lost and that time is known. */
  toEpoch?: number;
}

/** The outcome of a pin that has ended in good order. */
export function ended({ path, scratch }: PinRecord, kept: Kept | undefined): Outcome {
  return { path, result: scratch ? "dropped" : "written-back", kept };
}

/**
 * - mounted: programs see the pin
 * - in-ram: its view has gone, but its RAM has not
 * - in-store: its RAM has gone, or it has not begun, or its merge has
 */
type PinState = "mounted" | "in-ram" | "in-store";

/** Runs `action` while no program can be in the disk copy. `stack` has the barrier, if that takes one. */
type KeepOut = <T>(action: (stack: MountStack | undefined) => T) => T;

/** Where the directory is now, if a directory above it has been renamed. */
function currentPath(record: PinRecord): Path | undefined {
  const mounts = readMounts();
  if (mountsOf(record, mounts).length > 0) return record.path;
  using home = unless(NOT_THERE, () => openExactly(record.home, O.RDONLY | O.DIRECTORY));
  using directory = home && findPinnedDirectory(home, record);
  if (directory) return record.copy?.isFile ? record.path : readLink(directory.procPath);
  const isWhole = ({ root }: Mount) => root === "/" || basename(root) === copyName(record.id);
  return mounts.find((mount) => isMountOf(record, mount) && isWhole(mount))?.point;
}

export function followMove(locations: Locations, record: PinRecord): void {
  const path = currentPath(record) ?? record.path;
  if (path === record.path) return;
  const names = path.split("/").slice(1);
  const homes = [record.home, ...names.map((_, depth) => join(ROOT, ...names.slice(0, depth)))];
  const home = record.storeIsInside
    ? path
    : homes.find((home) => exists(join(home, record.storeName)));
  updateRecord(locations, record, { path, home: home ?? record.home });
}

/** Runs `action` with newcomers waiting at a barrier, and nobody else inside the disk copy. */
function behindBarrier<T>(record: PinRecord, directory: Fd, action: (stack: MountStack) => T): T {
  using stack = new MountStack(record);
  const wasCovered = mountsOf(record).length > 0;
  const mounts = readMounts().filter((mount) => !isMountOf(record, mount));
  const users = diskUsers(record.path, fstat(directory).device, mountHolding(record.home, mounts));
  return tryWithBarrier(stack, (barrier, waitMs) => {
    if (wasCovered) stack.cover(barrier);
    else {
      using visible = openExactly(record.path, O.PATH);
      if (identityOf(fstat(visible)) !== identityOf(fstat(directory))) {
        throw new Busy(
          "something else is in its place",
          true,
          [],
          "Move or unmount that, and try again",
        );
      }
      stack.coverDirectory(barrier, visible);
    }
    try {
      if (!wasCovered) waitForUsers(users, waitMs);
      return action(stack);
    } catch (error) {
      if (!wasCovered && (error instanceof Busy || record.phase === "pinned")) stack.uncover();
      throw error;
    }
  });
}

/** The view has gone but the RAM has not: nothing is lost. */
function recoverFromRam(context: Context, record: PinRecord): Outcome {
  const { locations } = context;
  using disk = openLiveDisk(locations, record);
  using lower = openLowerLayer(locations, record);
  const { options } = readMounts().find(({ id }) => id === fstat(lower).mountId)!;
  using view = createView(locations, record, lower, options);
  if (view === undefined) {
    if (hasFailedAWrite(ramPaths(locations, record.id))) keepFailedPin(context, record, disk);
    checkpoint(context, record, disk);
    refuseOtherNamespaces(record);
    throw new Busy("it was unmounted lazily and is still in use; it has been checkpointed", true);
  }
  const kept = behindBarrier(
    record,
    disk.directory,
    (stack) => writeBackDetached(context, stack, disk, view),
  );
  return ended(record, kept);
}

function refuseOtherNamespaces(record: PinRecord): void {
  for (const namespace of listMountNamespaces()) {
    const mount = namespace.mounts.find((mount) => viewedPin(mount) === record.id);
    if (mount) throw busyNamespace(namespace, mount.point);
  }
}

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
    noteRollback(context.locations, { path, toEpoch });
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
      noteRollback(context.locations, { path, toEpoch });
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
  try {
    using disk = openDisk(context.locations, record);
    if (record.phase === "pinned") markDone(context, record, disk.directory);
    else if (disk.store && disk.directory) record.timesNs = timesOf(disk.directory);
    finishWithoutMerge(context, record, disk);
    tendArea(context.locations);
  } catch (error) {
    if (!(error instanceof Failure)) throw error; // `recover` will finish this; the pin's own error matters more
  }
}

/** Goes on from the record's phase. */
export function recoverFromStore(
  context: Context,
  record: PinRecord,
  disk: PartialDisk,
  keepOut: KeepOut,
): Outcome {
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

/** The last checkpoint must not be merged while newer data is in RAM that is only out of our sight. */
function refuseRamElsewhere(locations: Locations, record: PinRecord): void {
  const { id, path, phase } = record;
  const elsewhere = hasLayers(locations, id) ? undefined : findAreaHolding(id);
  if (elsewhere) {
    throw new Failure(
      `Cannot recover ${quote(path)}: its data is in another RAM area. ` +
        `Try again with --runtime-dir ${quote(dirname(elsewhere))}`,
    );
  }
  if (phase === "pinned") refuseOtherNamespaces(record);
}

function recoverOwnStore(context: Context, record: PinRecord): Outcome {
  const { locations } = context;
  refuseRamElsewhere(locations, record);
  if (
    record.storeIsInside && !isMountPoint(ramPaths(locations, record.id).disk) &&
    mountsOf(record).length > 0
  ) {
    using stack = new MountStack(record);
    stack.uncover(); // there is no other way to the store
  }
  using disk = openDisk(locations, record);
  const keepOut: KeepOut = (action) => behindBarrier(record, disk.directory!, action);
  return recoverFromStore(context, record, disk, keepOut);
}

function explainingFailure<T>(record: PinRecord, action: () => T): T {
  try {
    return action();
  } catch (error) {
    if (!(error instanceof SystemError)) throw explainBusy(error, "recover", record.path);
    throw new Failure(
      `Cannot recover ${quote(record.path)}, whose checkpoint stays. ${withNextStep(error)}`,
    );
  }
}

/** On the way it follows a directory that has moved, and mends the mounts that a kill has left on the view. */
export function findPinState(locations: Locations, record: PinRecord): PinState {
  return explainingFailure(record, () => {
    followMove(locations, record);
    if (viewOf(record) === undefined) {
      return record.phase === "pinned" && hasLayers(locations, record.id) ? "in-ram" : "in-store";
    }
    const isCovered = !viewedPin(mountsOf(record)[0]!);
    using stack = isCovered || record.except ? new MountStack(record) : undefined;
    if (isCovered) stack!.uncover();
    if (record.except) rebindExceptions(locations, stack!);
    return "mounted";
  });
}

/** Ends a pin that is not mounted, with all that is left of its data on the disk. */
export function recoverPin(
  context: Context,
  record: PinRecord,
  state: Exclude<PinState, "mounted">,
): Outcome {
  const recover = state === "in-ram" ? recoverFromRam : recoverOwnStore;
  return explainingFailure(record, () => recover(context, record));
}
