// `recover --root`: recovering the pins of a restored backup, or of a disk that is not this machine's.
import { Failure, ignoring } from "../../base/errors.ts";
import { display, quote } from "../../base/escape.ts";
import { log } from "../../base/output/log.ts";
import { basename, dirname, isWithin, join, normalize, type Path } from "../../base/path.ts";
import { type Locations, STATE_DIRECTORY } from "../../config/locations.ts";
import { viewedPin } from "../../config/pin_names.ts";
import { Fd, O, open, openAt } from "../../linux/fd.ts";
import {
  AS_DIRECTORY,
  listAt,
  NOT_THERE,
  removeTreeAt,
  statIfThere,
} from "../../linux/files/beneath.ts";
import { ensureDirectory, exists, realPath } from "../../linux/files/fs.ts";
import { fstat, identityOf, stat } from "../../linux/files/stat.ts";
import { SystemError, unless } from "../../linux/libc.ts";
import { mountHolding } from "../../linux/mounts/mount_table.ts";
import { listMountNamespaces } from "../../linux/mounts/namespaces.ts";
import { withNextStep } from "../../linux/next_step.ts";
import { asFailure, type Results } from "../operations.ts";
import type { Outcome } from "../outcome.ts";
import { recoverFromStore } from "../recover_from_store.ts";
import { DISK_COPY, readDiskList } from "../store/backup_view.ts";
import { type Context, ticker } from "../store/context.ts";
import { findPinnedDirectory, findStore } from "../store/disk.ts";
import { hasOwners } from "../store/filesystems.ts";
import { findAreaHolding } from "../store/ram_area.ts";
import {
  type PinRecord,
  randomName,
  readRecords,
  recordFile,
  removeRecord,
} from "../store/records.ts";
import { type FoundStore, recoverByPath } from "./by_path.ts";
import { ForeignRoot } from "./foreign_root.ts";

interface Job {
  root: ForeignRoot;
  /** The context has an empty runtime directory, and the root's state directory. */
  context: Context;
  /** The records in the root's state directory. */
  records: readonly PinRecord[];
  /** This machine's own directories. */
  ownLocations: Locations;
  /** Whether the root's state directory is this machine's. */
  hasOwnState: boolean;
  /** All the stores that the root had at the start. */
  stores: readonly Path[];
}

/** Any user can make a directory with a store's name, and have root make files from it. */
function refuseUntrustedStore(store: Fd): void {
  const { uid, mode } = fstat(store);
  if (uid === 0 && (mode & 0o022) === 0) return;
  throw new Failure(
    "it is not root's alone. If it is yours, restore the backup as root, with owners",
  );
}

/** Opening a pipe would wait for ever. */
function refuseSpecialFiles(store: Fd): void {
  for (const { name } of listAt(store)) {
    if (["file", "directory"].includes(statIfThere(store, name)?.kind ?? "file")) continue;
    throw new Failure(
      `${quote(name)} in it is neither a file nor a directory. Restore another backup`,
    );
  }
}

/** The pin's path from its store's home. It is empty if the store is inside the pin. */
function pathFromHome({ path, home }: PinRecord): Path {
  if (path !== normalize(path) || !isWithin(path, home) || home !== normalize(home)) {
    throw new Failure(
      `the pin ${quote(path)} does not lie in ${quote(home)}, which holds its store`,
    );
  }
  return path.slice(home.length).replace(/^\//, "") as Path;
}

/** Whether the store is the very one that the pin made, as on a card, and not a copy. */
function isOriginal({ home, store }: FoundStore, record: PinRecord): boolean {
  const shown = statIfThere(store, DISK_COPY);
  if (shown?.kind === "directory" ? listAt(store, DISK_COPY).length > 0 : shown?.size) return false;
  using found = ignoring(SystemError, () => findStore(home, record));
  return found !== undefined && identityOf(fstat(found)) === identityOf(fstat(store));
}

function isRunning({ id }: PinRecord): boolean {
  return findAreaHolding(id) !== undefined ||
    listMountNamespaces().some(({ mounts }) => mounts.some((mount) => viewedPin(mount) === id));
}

/** A recovery here would race with programs, or with newer data in RAM. */
function refuseOwnPin({ ownLocations, records }: Job, record: PinRecord): void {
  const isNamedByUser = records.includes(record) && ownLocations.stateDirectory !== STATE_DIRECTORY;
  if (isRunning(record) || (!isNamedByUser && exists(recordFile(ownLocations, record.id)))) {
    throw new Failure("it belongs to a pin of this machine. Run `ramcache recover` without --root");
  }
}

/** A system can hold a backup of itself, whose stores have the names of those that it still needs. */
function isLastStoreOf({ hasOwnState, stores }: Job, record: PinRecord, storePath: Path): boolean {
  if (hasOwnState) return storePath === join(record.home, record.storeName) && !isRunning(record);
  const others = stores.filter((path) => path !== storePath && basename(path) === record.storeName);
  return !others.some((path) => exists(path));
}

function refuseMounts({ mounts }: ForeignRoot, { home, store }: FoundStore, path: Path): void {
  const holder = mountHolding(path, mounts)!;
  const inTheWay = holder === mountHolding(home.path!, mounts)
    ? mounts.find(({ point }) =>
      isWithin(point, store.path!) || (point !== home.path && isWithin(point, path))
    )
    : holder;
  if (inTheWay === undefined) return;
  throw new Failure(`something is mounted at ${quote(inTheWay.point)}. Unmount it, and try again`);
}

/**
 * Merges as the disk's own machine would at its next boot. No program runs on the disk, so there is
 * no barrier.
 */
function mergeInPlace({ context }: Job, found: FoundStore, record: PinRecord, path: Path): Outcome {
  const home = new Fd(found.home.fd, record.home); // the disk's notes name things as its machine does
  using directory = findPinnedDirectory(home, record);
  const disk = { home, directory, store: found.store };
  const { kept, ...outcome } = recoverFromStore(context, record, disk, (merge) => merge(undefined));
  const keptHere = kept && { ...kept, path: join(found.home.path!, basename(kept.path)) };
  return { ...outcome, path, kept: keptHere };
}

function recoverStore(job: Job, storePath: Path): Outcome {
  const { root, context, records } = job;
  using home = root.openConfined(dirname(storePath));
  using store = openAt(home, basename(storePath), AS_DIRECTORY | O.NOFOLLOW);
  if (!store.tryLock("exclusive")) throw new Failure("another ramcache is recovering it");
  refuseSpecialFiles(store);
  const found = { home, store };
  const recorded = records.find(({ storeName }) => storeName === basename(storePath));
  const canMerge = recorded && isOriginal(found, recorded) && root.hasWholeFilesystemOf(storePath);
  // Where the mount decides who owns a file, a merge can give nobody anything.
  if (!canMerge || hasOwners(mountHolding(storePath, root.mounts)!.type)) {
    refuseUntrustedStore(store);
  }
  const list = canMerge ? undefined : readDiskList(store);
  const record = recorded ?? list?.record;
  if (record && isOriginal(found, record)) refuseOwnPin(job, record);
  if (record === undefined || (!canMerge && (!list || record.storeIsInside))) {
    throw new Failure(
      "it is from a release before 0.3.0, or lies inside its pin, or was being written back. Such a " +
        "store needs its own disk and its record: mount all of that system, and name its top",
    );
  }
  const place = pathFromHome(record);
  const path = normalize(join(home.path!, place));
  refuseMounts(root, found, path);
  if (canMerge) return mergeInPlace(job, found, record, path);
  // A restored system would look for this store at every boot.
  const forgetPin = () => {
    if (!recorded || !isLastStoreOf(job, recorded, storePath)) return;
    removeRecord(context.locations, recorded.id);
  };
  return recoverByPath(context, found, list!, place, forgetPin);
}

/** The state directory is where this machine has its own, or else in the usual place. */
function openStateDirectory(root: ForeignRoot, { stateDirectory }: Locations): Fd | undefined {
  const paths = [
    stateDirectory,
    ...[stateDirectory, STATE_DIRECTORY].map((path) => root.path + path as Path),
  ];
  return paths.values().filter((path) => isWithin(path, root.path))
    .map((path) => unless(NOT_THERE, () => root.openConfined(path))).find(Boolean);
}

function isSameDirectory(directory: Fd, path: Path): boolean {
  return unless(NOT_THERE, () => identityOf(stat(path))) === identityOf(fstat(directory));
}

function explain(error: unknown, storePath: Path): Failure {
  if (!(error instanceof Failure)) return asFailure(error, storePath);
  const start = `Cannot recover the pin in ${quote(storePath)}`;
  if (error instanceof SystemError) return new Failure(`${start}. ${withNextStep(error)}`);
  return new Failure(`${start}: ${error.clause}`);
}

function recoverAll(context: Context, root: ForeignRoot, scratch: Path): Results {
  using state = openStateDirectory(root, context.locations);
  const stateDirectory = state?.procPath ?? scratch;
  const locations = { configFile: undefined, runtimeDirectory: scratch, stateDirectory };
  const { records = [], unreadable = [] } = unless(NOT_THERE, () => readRecords(locations)) ?? {};
  const stores = root.findStores(ticker(context, root.path, "examining"));
  const job = {
    root,
    context: { ...context, locations },
    records,
    ownLocations: context.locations,
    hasOwnState: state !== undefined && isSameDirectory(state, context.locations.stateDirectory),
    stores,
  };
  const outcomes: Outcome[] = [];
  const failures = unreadable;
  for (const store of stores) {
    try {
      outcomes.push(recoverStore(job, store));
    } catch (error) {
      failures.push(explain(error, store));
    }
  }
  for (const { path, storeName } of records) {
    if (stores.some((store) => basename(store) === storeName)) continue;
    log.warn(
      `${quote(path)} was pinned, but its checkpoints are not in ${quote(root.path)}. ` +
        "They are on another disk, or the backup has missed them",
    );
  }
  const byName = (text: string) =>
    state ? text.replaceAll(stateDirectory, display(state.path!)) : text;
  return { outcomes, failures: failures.map(({ message }) => new Failure(byName(message))) };
}

/** Outside `path` it makes only a scratch directory in the runtime directory, and removes that again. */
export function recoverRoot(context: Context, path: Path): Results {
  const { runtimeDirectory } = context.locations;
  const scratch = join(runtimeDirectory, `recover.${randomName()}`);
  using root = new ForeignRoot(realPath(path), join(scratch, "mount"));
  ensureDirectory(scratch, 0o700);
  try {
    return recoverAll(context, root, scratch);
  } finally {
    using runtime = open(runtimeDirectory, AS_DIRECTORY);
    removeTreeAt(runtime, basename(scratch));
  }
}
