// Taking a pin's view away and writing its RAM back.
import { Failure, failureOf, ignoring } from "../base/errors.ts";
import { quote } from "../base/escape.ts";
import { basename, type Path } from "../base/path.ts";
import { UnreadableFile } from "../base/stored.ts";
import { KiB, MiB } from "../base/units.ts";
import { type Fd, O, open, openAt } from "../linux/fd.ts";
import { AS_DIRECTORY } from "../linux/files/beneath.ts";
import { diskSpace } from "../linux/files/fs.ts";
import { hasErrno, SystemError } from "../linux/libc.ts";
import { collectGarbage } from "../linux/memory/own_memory.ts";
import type { Barrier } from "../linux/mounts/fuse_barrier.ts";
import { type Mount, readMounts } from "../linux/mounts/mount_table.ts";
import {
  attach,
  attachBeneath,
  cloneMount,
  isInUse,
  reconfigure,
  tryUnmount,
} from "../linux/mounts/mounting.ts";
import { listMountNamespaces } from "../linux/mounts/namespaces.ts";
import { withNextStep } from "../linux/next_step.ts";
import {
  checkpoint,
  DiskFull,
  lastCheckpoint,
  listStillLayer,
  NeverStill,
} from "./checkpoint/checkpoint.ts";
import { baseOpener } from "./checkpoint/disk_copy.ts";
import { refuseDuringBackup, shutBackupsOut } from "./checks/backups.ts";
import {
  Busy,
  explainBusy,
  explainHiddenUse,
  refuseLastingUsers,
  type UserQuery,
  viewUsers,
  waitForUsers,
  withExceptionUsers,
} from "./checks/busy_processes.ts";
import {
  busyNamespace,
  exceptionMounts,
  remainingMounts,
  showsSameFiles,
} from "./checks/other_mounts.ts";
import {
  refuseLastingWatchers,
  refuseWatchers,
  watchesOn,
  type WatchFilter,
} from "./checks/watchers.ts";
import { endPin } from "./merge/finish.ts";
import { beginMerge, newMerge } from "./merge/merge.ts";
import { NewerPages } from "./merge/newer_pages.ts";
import type { Merge } from "./merge/pin_kind.ts";
import { dataInLog } from "./merge/saved_state.ts";
import { cancelMerge, makeRoomForMerge, markDone } from "./merge/write_back.ts";
import { flushRamDisk, hasFailedAWrite, RamDiskFailed } from "./ram_disk/write_errors.ts";
import { hideFromBackups, showToBackups } from "./store/backup_view.ts";
import { type Context, type Tick, ticker } from "./store/context.ts";
import type { Disk } from "./store/disk.ts";
import { keepUnsaved, type Kept } from "./store/kept.ts";
import { statEntry } from "./store/listing.ts";
import { openLiveDisk } from "./store/live_pin.ts";
import { type LogContents, readLog } from "./store/log_reader.ts";
import { ramPaths } from "./store/ram_area.ts";
import { type PinRecord, readRecord, recordFile } from "./store/records.ts";
import { child, UPPER } from "./store/snapshot.ts";
import { SlippedIn, tryWithBarrier } from "./view/barrier_tries.ts";
import { bindExceptions, rebindExceptions, unbindExceptions } from "./view/exceptions.ts";
import { MountStack, viewOf } from "./view/mount_stack.ts";
import { refuseRulesOnPin } from "./view/sandboxes.ts";

/** The room for the plan and the stage of a merge, and for one frame until its room comes back. */
const MERGE_BYTES = { own: 1.5 * MiB, perEntry: KiB };
/** The shares of a full disk's room that are tried for the newer pages. The files may need the rest. */
const SHARES_FOR_NEWER_PAGES = [1, 0.25, 0];
/** Small files are tried with this much, even where MERGE_BYTES seems to leave nothing. */
const LEAST_NEWER_BYTES = 256 * KiB;

function refuseRemainingMounts(find: (mounts: Mount[]) => Mount | undefined): void {
  for (const namespace of listMountNamespaces()) {
    const survivor = find(namespace.mounts);
    if (survivor) throw busyNamespace(namespace, survivor.point);
  }
}

function cloneTop(stack: MountStack): Fd {
  using top = openAt(stack.parent, stack.name, O.PATH | O.NOFOLLOW);
  return cloneMount(top);
}

/** Puts `barrier` in the view's place. Returns a spare mount of the view, to put back. */
function unmountView(
  { locations }: Context,
  stack: MountStack,
  barrier: Barrier,
  users: UserQuery,
  watches: WatchFilter | undefined,
  waitMs: number,
): Fd {
  using next = barrier.newMount(); // now, to keep the view's uncovered instant short
  stack.cover(barrier);
  try {
    waitForUsers(users, waitMs);
    if (watches) refuseWatchers(watches);
  } finally {
    stack.uncover();
  }
  const slippedIn = () => new SlippedIn(() => explainHiddenUse(users));
  using cleanup = new DisposableStack();
  cleanup.defer(() => rebindExceptions(locations, stack));
  // This is asked first, because a barrier that has been slid beneath cannot be pulled out again.
  if (!unbindExceptions(stack.record) || isInUse(stack)) throw slippedIn();
  const spare = cleanup.use(cloneTop(stack));
  const barrierIsBeneath = attachBeneath(next, stack);
  if (!tryUnmount(stack)) throw slippedIn();
  if (!barrierIsBeneath) attach(next, stack);
  stack.sandboxes.restore();
  cleanup.move();
  return spare;
}

/** The kernel refuses this while a file is open for writing, in any namespace. */
function stopWrites(view: Fd): void {
  try {
    reconfigure(view, { ro: true });
  } catch (error) {
    throw hasErrno(error, "EBUSY") ? new Busy("a file in it is still open for writing") : error;
  }
}

/** Copies the files of a RAM disk that has failed into the store, where a merge will find them. */
function keepFailedFiles(context: Context, record: PinRecord, disk: Disk): void {
  if (record.scratch) return;
  const tick = ticker(context, record.path, "merging");
  using layers = open(ramPaths(context.locations, record.id).layers, AS_DIRECTORY);
  keepUnsaved(disk.store, layers, listStillLayer(context, record, disk, tick), tick);
}

/**
 * For a pin that stays mounted though its RAM disk has failed, and that a shutdown may end at any
 * moment. Returns what to tell the user.
 */
export function keepFailedPin(context: Context, record: PinRecord, disk: Disk): string {
  const failure = failureOf(() => keepFailedFiles(context, record, disk));
  return failure
    ? `Its newer files could not all be kept aside: ${failure.clause}. `
    : "Its newer files are kept aside, for the next unpin or boot. ";
}

/** If the RAM disk has failed, its files are kept aside and the checkpoint before that counts. */
function lastSoundCheckpoint(
  context: Context,
  record: PinRecord,
  disk: Disk,
  tick: Tick,
): LogContents | undefined {
  try {
    return lastCheckpoint(context, record, disk, tick);
  } catch (error) {
    if (!(error instanceof RamDiskFailed)) throw error;
    keepFailedFiles(context, record, disk);
    return readLog(disk.store, tick);
  }
}

/** Begins the merge on a disk that has no room for a last checkpoint beside the one that it has. */
function beginMergeWithoutCheckpoint(merge: Merge, disk: Disk): void {
  const { context, record, tick } = merge;
  const { locations } = context;
  const { store } = disk;
  const paths = ramPaths(locations, record.id);
  using layers = open(paths.layers, AS_DIRECTORY);
  flushRamDisk(paths, layers);
  const top = record.copy ? child(UPPER, basename(paths.copy)) : UPPER;
  const isOnDisk = (path: Path) =>
    statEntry(disk.directory, path.slice(top.length + 1) as Path) !== undefined;
  const snapshot = listStillLayer(context, record, disk, tick);
  const listsAll = record.copy !== undefined;
  const newer = new NewerPages(
    { store, layers, openBase: baseOpener(locations, record, disk), isOnDisk, listsAll, tick },
    snapshot,
    ignoring(UnreadableFile, () => readLog(store, tick)), // RAM has it all
  );
  for (const share of SHARES_FOR_NEWER_PAGES) {
    makeRoomForMerge(store);
    const roomBytes = diskSpace(store.procPath).freeBytes - MERGE_BYTES.own -
      snapshot.entries.length * MERGE_BYTES.perEntry;
    const bytes = share > 0 ? Math.max(share * roomBytes, LEAST_NEWER_BYTES) : 0;
    try {
      return beginMerge(merge, newer.save(bytes));
    } catch (error) {
      const mayRetry = hasErrno(error, "ENOSPC", "EDQUOT") && bytes > 0;
      if (!mayRetry || !isStillPinned(context, record)) throw error;
    }
  }
}

function beginLastMerge(context: Context, record: PinRecord, disk: Disk): void {
  const merge = newMerge(context, record, disk);
  makeRoomForMerge(disk.store);
  let log;
  try {
    log = lastSoundCheckpoint(context, record, disk, merge.tick);
  } catch (error) {
    if (!(error instanceof DiskFull)) throw error;
    return beginMergeWithoutCheckpoint(merge, disk);
  }
  if (log === undefined) return markDone(context, record, disk.directory);
  collectGarbage();
  beginMerge(merge, { ...log, ...dataInLog(log.frames) });
}

/** A write of the record can fail and yet have happened. */
function isStillPinned({ locations }: Context, { id }: PinRecord): boolean {
  return readRecord(recordFile(locations, id))?.phase === "pinned";
}

/**
 * Writes a pin back that has a barrier on its directory, and whose `view` is attached nowhere. Whatever fails before the disk copy
 * is touched puts the view back. Returns what was kept, if anything was.
 */
export function writeBackDetached(
  context: Context,
  stack: MountStack,
  disk: Disk,
  view: Fd,
  unmounted?: Mount,
): Kept | undefined {
  const { record } = stack;
  try {
    refuseRemainingMounts((mounts) =>
      mounts.find((mount) => unmounted && showsSameFiles(unmounted, mount))
    );
    stopWrites(view);
    if (!context.isShutdown) shutBackupsOut(record, disk);
    hideFromBackups(record, disk.store);
    beginLastMerge(context, record, disk);
  } catch (error) {
    if (isStillPinned(context, record)) {
      reconfigure(view, { rw: true });
      stack.replaceBarrier(view, () => bindExceptions(context.locations, record, view));
      cancelMerge(disk.store);
      showToBackups(context.locations, record, disk, ticker(context, record.path, "examining"));
    }
    throw error;
  }
  view.close();
  return endPin(context, record, disk, { stack });
}

/** Returns what was kept, if anything was. */
export function unpinMounted(context: Context, record: PinRecord): Kept | undefined {
  const own = readMounts();
  const view = viewOf(record, own)!;
  using disk = openLiveDisk(context.locations, record);
  using stack = new MountStack(record);
  const users = withExceptionUsers(
    viewUsers(context.locations, record, view.device),
    exceptionMounts(view, own),
  );
  let unsaved: Failure | undefined;
  try {
    checkpoint(context, record, disk); // the bulk of the copying, while nobody waits
  } catch (error) {
    // The last checkpoint has no writers to fear, and a merge can do without room for it.
    if (![NeverStill, DiskFull, RamDiskFailed].some((kind) => error instanceof kind)) throw error;
    unsaved = error as Failure;
  }
  collectGarbage();
  try {
    refuseLastingUsers(users);
    refuseRemainingMounts((mounts) => remainingMounts(view, own, mounts)[0]);
    const watches = context.isShutdown ? undefined : watchesOn(view);
    if (watches) refuseLastingWatchers(watches);
    if (!context.isShutdown) {
      refuseRulesOnPin(record.path);
      refuseDuringBackup(record, disk);
    }
    return tryWithBarrier(stack, (barrier, waitMs) => {
      stack.sandboxes.remember();
      using spare = unmountView(context, stack, barrier, users, watches, waitMs);
      return writeBackDetached(context, stack, disk, spare, view);
    });
  } catch (error) {
    let note = `It stays pinned, and ${unsaved ? "could not be" : "has been"} checkpointed`;
    note += unsaved instanceof DiskFull ? ": its disk is full. " : ". ";
    if (error instanceof Busy && hasFailedAWrite(ramPaths(context.locations, record.id))) {
      note += keepFailedPin(context, record, disk);
    }
    if (record.scratch) note = "It stays pinned. ";
    if (!(error instanceof SystemError)) throw explainBusy(error, "unpin", record.path, note);
    throw new Failure(
      `Cannot unpin ${quote(record.path)}, whose data stays in RAM. ${withNextStep(error)}`,
    );
  }
}
