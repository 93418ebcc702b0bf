// Saving the state of a pin's upper layer in its store.
import { Failure } from "../../base/errors.ts";
import { quote } from "../../base/escape.ts";
import { join } from "../../base/path.ts";
import { UnreadableFile } from "../../base/stored.ts";
import { O, open } from "../../linux/fd.ts";
import { AS_DIRECTORY, statIfThere } from "../../linux/files/beneath.ts";
import { syncFilesystem } from "../../linux/files/extents.ts";
import { readFlags } from "../../linux/files/inode_flags.ts";
import { describeErrno, hasErrno, SystemError, unless } from "../../linux/libc.ts";
import { nextStepAfter } from "../../linux/next_step.ts";
import { hasHadDirectLoop } from "../ram_disk/direct_loops.ts";
import { flushRamDisk, RamDiskFailed } from "../ram_disk/write_errors.ts";
import { type Context, type Tick, ticker } from "../store/context.ts";
import { type Disk, flushDisk } from "../store/disk.ts";
import { lacksJournal } from "../store/filesystems.ts";
import { type DiskDigests, LOG } from "../store/log_format.ts";
import { type LogContents, readLog } from "../store/log_reader.ts";
import { hasLog, type LogEnd, removeNewLog } from "../store/log_writer.ts";
import { noteCheckpoint } from "../store/notes.ts";
import { ramPaths } from "../store/ram_area.ts";
import type { PinRecord } from "../store/records.ts";
import { digestOf, INDEX, type Snapshot } from "../store/snapshot.ts";
import { captureExactly, captureFrozen, captureUnfrozen } from "./capture.ts";
import { Contents } from "./contents.ts";
import { freeDeletedFiles } from "./deleted_files.ts";
import { baseOpener, noteDiskCopy } from "./disk_copy.ts";
import { type FileReader, Layer } from "./layer.ts";
import { CatalogFailed, LogCatalog, removeCatalog } from "./log_catalog.ts";
import { cleanLog, needsNewLog } from "./log_space.ts";
import { LogUpdate, punchGaps } from "./log_update.ts";
import { LAYERS } from "./names.ts";
import { fitReserve, isTight, keepLeastReserve, releaseSpace, roomToMerge } from "./reserve.ts";

/** Up to so many names, every checkpoint looks at all that a merge would touch on the disk. */
const FEW_NAMES = 1000;
const NO_ROOM = ["ENOSPC", "EDQUOT"] as const;

/** A pin that cannot be frozen was written to without a pause. */
export class NeverStill extends Failure {}
export class DiskFull extends Failure {}

interface Job {
  context: Context;
  record: PinRecord;
  disk: Disk;
  /** The overlay is read-only, and this checkpoint is about to be merged. */
  isLast: boolean;
  startEpoch: number;
  tick: Tick;
  /** To the log, so far. */
  writtenBytes: number;
}

/** Brings the catalog up to date, and gives `update` the pages that have changed. */
function capture(
  { context: { locations }, record, disk, isLast, tick }: Job,
  update: LogUpdate,
): Layer {
  const { catalog, table } = update;
  const paths = ramPaths(locations, record.id);
  using layers = open(paths.layers, AS_DIRECTORY);
  const contents = new Contents(catalog, table, baseOpener(locations, record, disk));
  const layer = new Layer(layers, record, catalog, contents);
  const reading = { layer, contents, update, tick };
  if (isLast) captureExactly(reading);
  else if (!hasHadDirectLoop(locations, record.id)) captureFrozen(locations, reading);
  else if (!captureUnfrozen(reading)) {
    throw new NeverStill(
      "it cannot be frozen since a loop device with direct I/O used it, and it never held still; " +
        "unpin it and pin it again",
    );
  }
  flushRamDisk(paths, layers);
  layer.settle(tick);
  return layer;
}

/** The capture has looked at the bases of hard-linked files, but a linked symlink or node has none. */
function hasLinkWithoutBase({ catalog, names }: Layer): boolean {
  const sql =
    "select 1 from names cross join inodes using (inode) where parent = ? and not hasBase";
  return catalog.value(sql, names.inodeAt(LAYERS, INDEX) ?? null) !== undefined;
}

/** A change to the disk copy, through a hard link from outside, would look like a conflict. */
function currentDiskDigests(
  { context, record, disk, isLast, tick }: Job,
  layer: Layer,
): DiskDigests {
  const { diskDigests } = layer.catalog.state;
  const stillHolds = diskDigests && !isLast && !layer.hasNewShape &&
    layer.names.count > FEW_NAMES &&
    !hasLinkWithoutBase(layer);
  if (stillHolds) return diskDigests;
  return noteDiskCopy(context.locations, record, disk, layer.names.snapshot(tick), tick);
}

/** With `anew`, the checkpoint is the first of a log that replaces the store's. */
function save(job: Job, catalog: LogCatalog, { anew = false } = {}): true {
  const { record, disk: { store }, isLast, tick } = job;
  job.writtenBytes += catalog.transaction(() => {
    if (anew) catalog.clear();
    const { state } = catalog;
    using update = new LogUpdate(store, catalog, tick);
    const layer = capture(job, update);
    const hasPages = update.buffer.count > 0;
    const logBytes = statIfThere(store, LOG)?.size;
    state.isAsPinned = logBytes === undefined && !hasPages &&
      (layer.hasChanged
        ? digestOf(layer.names.snapshot(tick)) === record.digestWhenPinned
        : state.isAsPinned);
    if (state.isAsPinned) return 0;

    if (layer.hasNewShape) state.hasFreedDeleted = false;
    update.flushPages();
    const diskDigests = currentDiskDigests(job, layer);
    // A longer log has a commit from a killed checkpoint, which must not outlast this one.
    const isSaved = !hasPages && !layer.hasChanged && diskDigests.all === state.diskDigests?.all &&
      logBytes === state.end?.bytes;
    if (isSaved && !isLast) return 0;
    // The log builds on the disk copy, so what others have written there must be durable too.
    if (layer.newestBaseNs > BigInt(record.sealedAtNs!)) syncFilesystem(store);
    state.epoch = Math.floor(job.startEpoch);
    // Access times are worth a write only at the end of a pin.
    const bytes = update.commit(diskDigests, { relists: isLast });
    // Without a journal, a deleted file may still claim the log's blocks on the disk, and fsck would believe it.
    if (record.copy && lacksJournal(record.copy.filesystem)) flushDisk(store);
    if (!anew) state.lastBytes = bytes;
    return bytes;
  });
  punchGaps(store, catalog);
  return true;
}

function clean(job: Job, catalog: LogCatalog, wantedBytes: number): void {
  const steps = cleanLog(job.disk.store, catalog, wantedBytes, job.tick);
  unless(NO_ROOM, () => steps.forEach((bytes) => job.writtenBytes += bytes));
}

/** Each way is tried only if the disk has no room for the one before. None removes a checkpoint. */
function saveMakingRoom(job: Job, catalog: LogCatalog): void {
  const { record, disk, isLast, tick } = job;
  const { end } = catalog.state;
  if (end && !hasLog(disk.store, end)) catalog.transaction(() => catalog.clear());
  if (!isLast && needsNewLog(disk.store, catalog)) {
    releaseSpace(disk.store);
    if (unless(NO_ROOM, () => save(job, catalog, { anew: true }))) return;
  }
  if (unless(NO_ROOM, () => save(job, catalog))) return;
  punchGaps(disk.store, catalog);
  releaseSpace(disk.store);
  if (catalog.state.end && !record.copy) {
    freeDeletedFiles(record, disk, catalog, "replaced too", tick);
  }
  clean(job, catalog, Infinity);
  if (!isLast) keepLeastReserve(disk.store, catalog);
  save(job, catalog);
}

/** Gives the disk back what it can spare, and sets room aside for the merge. */
function tidy(job: Job, catalog: LogCatalog): void {
  const { record, disk, tick } = job;
  if (!record.copy && !catalog.state.hasFreedDeleted && isTight(disk.store)) {
    freeDeletedFiles(record, disk, catalog, "deleted", tick);
    catalog.transaction(() => catalog.state.hasFreedDeleted = true);
  }
  clean(job, catalog, roomToMerge(disk.store, catalog) + catalog.state.lastBytes);
  fitReserve(disk.store, roomToMerge(disk.store, catalog));
}

interface Saved {
  end: LogEnd | undefined;
  mergeBytes: number;
}

function saveAndTidy(job: Job, catalog: LogCatalog): Saved {
  try {
    saveMakingRoom(job, catalog);
    try {
      if (catalog.state.end && !job.isLast) tidy(job, catalog);
    } catch (error) {
      // The checkpoint is safe by now, unless the log that it builds on has turned out to be damaged.
      if (!(error instanceof Failure) || error instanceof UnreadableFile) throw error;
    }
  } catch (error) {
    // The log is damaged, or as long as its filesystem allows. RAM has it all, for a new one.
    if (!(error instanceof UnreadableFile || hasErrno(error, "EFBIG"))) throw error;
    save(job, catalog, { anew: true });
  }
  const { end } = catalog.state;
  return { end, mergeBytes: end ? roomToMerge(job.disk.store, catalog) : 0 };
}

/** A checkpoint needs no room in the RAM area: without any, it keeps its notes in its own memory. */
function saveWithCatalog(job: Job): Saved {
  const file = ramPaths(job.context.locations, job.record.id).catalog;
  removeNewLog(job.disk.store);
  try {
    using catalog = new LogCatalog(file);
    return saveAndTidy(job, catalog);
  } catch (error) {
    if (!(error instanceof CatalogFailed)) throw error;
    using catalog = new LogCatalog();
    const saved = saveAndTidy(job, catalog);
    removeCatalog(file);
    return saved;
  }
}

/**
 * When this returns, all that was written before it began is on the disk for good. Returns where the
 * log ends, unless nothing has ever changed, or the pin is a scratch pin, which is never saved.
 */
export function checkpoint(
  context: Context,
  record: PinRecord,
  disk: Disk,
  { isLast = false } = {},
): LogEnd | undefined {
  const lastSyncEpoch = Date.now() / 1000;
  if (record.scratch) return void noteCheckpoint(context.locations, record, { lastSyncEpoch });
  const tick = ticker(context, record.path, "checkpointing");
  const job = { context, record, disk, isLast, startEpoch: lastSyncEpoch, tick, writtenBytes: 0 };
  try {
    const { end, mergeBytes } = saveWithCatalog(job);
    noteCheckpoint(context.locations, record, { lastSyncEpoch, mergeBytes }, job.writtenBytes);
    return end;
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    const cause = error instanceof SystemError ? describeErrno(error.errno) : error.clause;
    noteCheckpoint(context.locations, record, { error: cause });
    const failure = `Cannot checkpoint ${quote(record.path)}: ${cause}`;
    if (error instanceof RamDiskFailed) {
      throw new RamDiskFailed(
        `${failure}. Unpin it, which goes back to the last checkpoint and keeps the newer files aside`,
      );
    }
    const step = error instanceof SystemError ? nextStepAfter(error) : "Try again";
    const message = `${failure}. Its data stays in RAM. ${step}`;
    if (error instanceof NeverStill) throw new NeverStill(message);
    throw hasErrno(error, "ENOSPC", "EDQUOT") ? new DiskFull(message) : new Failure(message);
  }
}

/** The last checkpoint of a pin, as the disk gives it back. Undefined if nothing has ever changed. */
export function lastCheckpoint(
  context: Context,
  record: PinRecord,
  disk: Disk,
  tick: Tick,
): LogContents | undefined {
  const attempt = () => {
    const end = checkpoint(context, record, disk, { isLast: true });
    const log = readLog(disk.store, tick);
    if (log?.end.bytes === end?.bytes) return log;
    throw new UnreadableFile(join(disk.store.path!, LOG), "its end is damaged", true);
  };
  try {
    return attempt();
  } catch (error) {
    if (!(error instanceof UnreadableFile)) throw error;
    removeCatalog(ramPaths(context.locations, record.id).catalog); // RAM has it all, for a new log
    return attempt();
  }
}

/** The names and metadata of a layer that nothing writes to, without reading any file's data. */
export function listStillLayer(
  { locations }: Context,
  record: PinRecord,
  disk: Disk,
  tick: Tick,
): Snapshot {
  using layers = open(ramPaths(locations, record.id).layers, AS_DIRECTORY);
  using catalog = new LogCatalog();
  const openBase = baseOpener(locations, record, disk);
  const files: FileReader = {
    read(node, found) {
      using file = open(found.procPath, O.RDONLY | O.NOATIME);
      node.flags! |= readFlags(file);
      openBase(node, file)?.close();
      return 0;
    },
    noteUnchanged() {},
    forget() {},
  };
  const layer = new Layer(layers, record, catalog, files);
  return catalog.transaction(() => {
    layer.refresh({ settledBeforeMs: -Infinity, tick });
    layer.settle(tick);
    return layer.names.snapshot(tick);
  });
}
