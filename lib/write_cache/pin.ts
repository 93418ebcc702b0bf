import { ActionFailure } from "../base/errors.ts";
import { quote } from "../base/escape.ts";
import type { Path } from "../base/path.ts";
import { formatBytes } from "../base/units.ts";
import type { Locations } from "../config/locations.ts";
import type { Fd } from "../linux/fd.ts";
import { AS_DIRECTORY, NOT_THERE } from "../linux/files/beneath.ts";
import { syncFilesystem } from "../linux/files/extents.ts";
import { openExactly } from "../linux/files/resolve.ts";
import { fstat, lstat } from "../linux/files/stat.ts";
import { SystemError, unless } from "../linux/libc.ts";
import type { Barrier } from "../linux/mounts/fuse_barrier.ts";
import { type Mount, readMounts } from "../linux/mounts/mount_table.ts";
import { listMountNamespaces } from "../linux/mounts/namespaces.ts";
import { nextStepAfter } from "../linux/next_step.ts";
import { listStillLayer } from "./checkpoint/checkpoint.ts";
import { reserveSpace } from "./checkpoint/reserve.ts";
import { warnOfBackups } from "./checks/backups.ts";
import {
  Busy,
  diskUsers,
  explainBusy,
  findUsers,
  refuseLastingUsers,
  type UserQuery,
  waitForUsers,
} from "./checks/busy_processes.ts";
import { checkFit, chooseCopy, warnOfCopy } from "./checks/copy_choice.ts";
import { checkContents, checkTarget, type Inventory, resolveTarget } from "./checks/eligibility.ts";
import { outermost } from "./checks/exceptions.ts";
import { checkOtherMounts, placeOf } from "./checks/other_mounts.ts";
import {
  refuseLastingWatchers,
  refuseWatchers,
  watchesAmong,
  type WatchFilter,
} from "./checks/watchers.ts";
import { WorkingSet } from "./checks/working_set.ts";
import { restoreTimes, timesOf } from "./merge/write_back.ts";
import type { Outcome } from "./outcome.ts";
import { pinAgain } from "./pin_again.ts";
import type { PinRequest, PinResult } from "./pin_request.ts";
import { findPinState } from "./pin_state.ts";
import { warnOfCharges } from "./ram_disk/charges.ts";
import {
  keeperIsRunning,
  shareConfigFile,
  startKeeper,
  tendArea,
  waitForKeeper,
} from "./ram_disk/keepers.ts";
import { applyLimits, readAreaUse } from "./ram_disk/limits.ts";
import { createRamDisk, measureRamDisks, type RamDiskUse } from "./ram_disk/ram_disk.ts";
import { recoverPin } from "./recover.ts";
import { undoPin } from "./recover_from_store.ts";
import { showToBackups } from "./store/backup_view.ts";
import { beginOperation, type Context, lockNewPins, lockPin, ticker } from "./store/context.ts";
import {
  chooseHome,
  createStore,
  identifyStore,
  identifyTarget,
  openTarget,
} from "./store/disk.ts";
import { hasHoles } from "./store/filesystems.ts";
import { openLiveDisk } from "./store/live_pin.ts";
import { noteCheckpoint } from "./store/notes.ts";
import { bindDisk, enterArea, resizeArea } from "./store/ram_area.ts";
import {
  createRecord,
  newStoreName,
  type PinRecord,
  randomName,
  readRecord,
  readRecords,
  recordFile,
  updateRecord,
} from "./store/records.ts";
import { Refusal } from "./store/refusal.ts";
import { digestOf } from "./store/snapshot.ts";
import { LEFT_UNPINNED } from "./store/status_lists.ts";
import { tryWithBarrier } from "./view/barrier_tries.ts";
import { prepareCopy } from "./view/copy_in.ts";
import { bindExceptions, makePlaceholders } from "./view/exceptions.ts";
import { MountStack, viewOf } from "./view/mount_stack.ts";
import { createView, fillRamDisk } from "./view/view.ts";

/** No new pin is made while pins that cannot spill take more of the RAM area than this. */
const MAX_FULLNESS_FOR_NEW_PIN = 0.8;

/** A directory or file that has passed every check that needs no barrier. */
interface Candidate {
  users: UserQuery;
  watches: WatchFilter;
  newestCtimeNs: bigint;
  path: Path;
  target: Fd;
  mount: Mount;
}

function checkRoomForPin(locations: Locations, areaBytes: number): void {
  resizeArea(locations, areaBytes);
  const fullness = readAreaUse(locations)?.fullness ?? 0;
  if (fullness <= MAX_FULLNESS_FOR_NEW_PIN) return;
  const advice = "Unpin something, or raise write_cache.tmpfs_size";
  throw new Refusal(`the RAM area is ${Math.round(fullness * 100)}% full`, advice);
}

function newRecord({ path, target, mount }: Candidate, request: PinRequest): PinRecord {
  const home = chooseHome(path, target);
  const except = outermost(request.except ?? []);
  const record: PinRecord = {
    version: 2,
    id: randomName(),
    phase: "starting",
    path,
    origin: request.origin,
    pinnedAtEpoch: Date.now() / 1000,
    intervalSeconds: request.intervalSeconds ?? undefined,
    scratch: request.scratch || undefined,
    except: except.length > 0 ? except : undefined,
    copy: chooseCopy(request, target, mount),
    home,
    storeIsInside: home === path,
    timesNs: timesOf(target),
    storeName: newStoreName(),
  };
  return { ...record, ...identifyTarget(record, target) };
}

function makeStoreAndRamDisk(locations: Locations, record: PinRecord, directory: Fd): RamDiskUse {
  using beside = record.storeIsInside ? undefined : openExactly(record.home, AS_DIRECTORY);
  using store = createStore(beside ?? directory, record);
  restoreTimes(record, directory);
  // The store's identity reaches the disk with the record's next phase.
  Object.assign(record, identifyStore(record, store));
  reserveSpace(store);
  // Most of the flush is done now, while no barrier keeps programs waiting.
  syncFilesystem(store);
  if (record.storeIsInside) bindDisk(locations, record.id, directory);
  createRamDisk(locations, record.id, store, hasHoles(record.copy?.filesystem));
  applyLimits(locations, new Map([[record.id, true]]));
  return measureRamDisks(locations).find(({ id }) => id === record.id)!;
}

function mountView(context: Context, stack: MountStack, candidate: Candidate): void {
  const { locations } = context;
  const { record } = stack;
  const { target, mount, newestCtimeNs } = candidate;
  using view = createView(locations, record, target, mount.options);
  if (view === undefined) throw new Busy("another program has got into its RAM disk");
  if (record.except) record.placeholders = makePlaceholders(locations, record, view);
  using disk = openLiveDisk(locations, record);
  const digestWhenPinned = digestOf(listStillLayer(context, record, disk, () => {}));
  const nowNs = BigInt(Date.now() + 1) * 1_000_000n;
  updateRecord(locations, record, {
    phase: "pinned",
    pinnedAtEpoch: Date.now() / 1000,
    sealedAtNs: String(nowNs > newestCtimeNs ? nowNs : newestCtimeNs),
    digestWhenPinned,
  });
  noteCheckpoint(locations, record, { lastSyncEpoch: record.pinnedAtEpoch });
  stack.replaceBarrier(view, () => bindExceptions(locations, record, view));
}

function warnOfLargeFile(
  { path, bytes }: Inventory["largest"],
  ram: RamDiskUse,
  areaBytes: number,
): string[] {
  if (bytes <= Math.min(ram.freeBytes, areaBytes / 2)) return [];
  const outcome = bytes > ram.freeBytes
    ? `the pin has room for only ${formatBytes(ram.freeBytes)}, so that would fail`
    : ram.kind === "zram"
    ? "some of it may spill to the disk"
    : "that would take most of the RAM area";
  return [
    `Opening ${quote(path)} for writing would copy all its ${formatBytes(bytes)} to RAM, and ` +
    `${outcome}. If it is ever written to, raise write_cache.tmpfs_size`,
  ];
}

/** Puts the view in the place of the disk copy, behind a barrier. Returns warnings. */
function switchOver(
  context: Context,
  stack: MountStack,
  candidate: Candidate,
  barrier: Barrier,
  waitMs: number,
): string[] {
  const { path, target, mount, users } = candidate;
  try {
    stack.coverDirectory(barrier, target);
    const place = placeOf(path, mount, stack.record.except);
    const warnings = checkOtherMounts(place, readMounts(), listMountNamespaces());
    waitForUsers(users, waitMs);
    refuseWatchers(candidate.watches);
    // Checkpoints build on the disk copy, so it has to be durable.
    syncFilesystem(target);
    // An open(2) that was under way when the barrier came down may only now have finished.
    waitForUsers(users, waitMs);
    fillRamDisk(context, stack.record, target);
    mountView(context, stack, candidate);
    return warnings;
  } finally {
    stack.uncover();
  }
}

function makePin(
  context: Context,
  request: PinRequest,
  path: Path,
  others: Path[],
  newPinsLock: Fd,
): Pick<PinResult, "ram" | "record" | "warnings"> {
  const { locations } = context;
  const { areaBytes } = request;
  const mount = checkTarget(path, locations, others, request.except);
  using target = openTarget(path);
  checkRoomForPin(locations, areaBytes);
  const writers = findUsers(diskUsers(path, fstat(target).device, mount)).filter((use) =>
    use.writes
  );
  const reopened = (request.reopened ?? []).flatMap((file) =>
    unless(NOT_THERE, () => lstat(file)) ?? []
  );
  const written = [...writers.map(({ stat }) => stat), ...reopened];
  const workingSet = new WorkingSet(new Set(written.map(({ inode }) => inode)));
  const { inodes, newestCtimeNs, largest, totalBytes } = checkContents(
    target,
    ticker(context, path, "examining"),
    workingSet,
    request.except,
  );
  const users = diskUsers(path, fstat(target).device, mount, inodes);
  const watches = watchesAmong(inodes, target, mount);
  const candidate = { path, target, mount, users, watches, newestCtimeNs };
  const record = newRecord(candidate, request);
  const { copy } = record;
  if (copy) checkFit(totalBytes, areaBytes - (readAreaUse(locations)?.usedBytes ?? 0));
  else workingSet.checkFit(areaBytes);
  refuseLastingUsers(users);
  refuseLastingWatchers(watches);
  using _lock = lockPin(context, record.id);
  createRecord(locations, record);
  // From here on the record keeps other pins out, and a disk that hangs must not hold the lock.
  newPinsLock.close();
  try {
    enterArea(locations, record.id, areaBytes, mount.id);
    shareConfigFile(locations);
    const disk = `${mount.id}`;
    if (!keeperIsRunning(locations, disk)) startKeeper(locations, disk);
    const ram = makeStoreAndRamDisk(locations, record, target);
    if (!waitForKeeper(locations, disk)) {
      throw new Refusal(
        "the process that would checkpoint it has not started",
        "See why with: sudo journalctl -e -u 'ramcache-keeper-*'",
      );
    }
    if (copy) {
      checkFit(totalBytes, ram.freeBytes);
      prepareCopy(context, record, target);
    } else workingSet.checkFit(areaBytes, ram);
    using stack = new MountStack(record);
    const warnings = tryWithBarrier(
      stack,
      (barrier, waitMs) => switchOver(context, stack, candidate, barrier, waitMs),
    );
    LEFT_UNPINNED.remove(locations, path);
    const own = copy ? warnOfCopy(record, target) : warnOfLargeFile(largest, ram, areaBytes);
    using saved = openLiveDisk(locations, record);
    const tick = ticker(context, path, "examining");
    warnings.push(...warnOfBackups(record, showToBackups(locations, record, saved, tick)));
    return { ram, record, warnings: [...warnings, ...own, ...warnOfCharges(ram.kind)] };
  } catch (error) {
    if (viewOf(record) === undefined) undoPin(context, record);
    throw error;
  }
}

function pinResolved(context: Context, request: PinRequest, path: Path): PinResult {
  const { locations } = context;
  let recovered: Outcome | undefined;
  for (;;) {
    using newPins = lockNewPins(context);
    const { records } = readRecords(locations);
    const earlier = records.find((record) => record.path === path);
    if (earlier === undefined) {
      const others = records.map((record) => record.path);
      return {
        path,
        alreadyPinned: false,
        ...makePin(context, request, path, others, newPins),
        recovered,
      };
    }
    // A keeper that is emptying the earlier pin needs this lock to pin it anew.
    newPins.close();
    using _lock = lockPin(context, earlier.id);
    const current = readRecord(recordFile(locations, earlier.id));
    if (current === undefined) continue;
    const state = findPinState(locations, current);
    if (state === "mounted") return pinAgain(context, request, current);
    recovered = recoverPin(context, current, state);
  }
}

/** Throws a Failure whose exit code tells a busy directory from one that is refused. */
export function pin(context: Context, request: PinRequest): PinResult {
  beginOperation(context);
  tendArea(context.locations);
  let path = request.path;
  try {
    path = resolveTarget(path, request.origin);
    return pinResolved(context, request, path);
  } catch (error) {
    if (error instanceof Refusal) throw new ActionFailure("pin", path, error.clause);
    if (error instanceof SystemError) {
      throw new ActionFailure("pin", path, `${error.clause}. ${nextStepAfter(error)}`);
    }
    throw explainBusy(error, "pin", path);
  }
}
