// Bringing the data of a copy pin's changed files to the disk: with rsync from RAM, or from the log.
import { Failure } from "../../../base/errors.ts";
import { quote } from "../../../base/escape.ts";
import { log } from "../../../base/output/log.ts";
import { type Path, PATH_MAX } from "../../../base/path.ts";
import { MiB } from "../../../base/units.ts";
import type { Locations } from "../../../config/locations.ts";
import { type Fd, O, open } from "../../../linux/fd.ts";
import { truncate } from "../../../linux/files/extents.ts";
import { fstat } from "../../../linux/files/stat.ts";
import type { Tick } from "../../store/context.ts";
import { copyData, finishData } from "../../store/file_data.ts";
import { openEntry } from "../../store/listing.ts";
import { ramPaths } from "../../store/ram_area.ts";
import type { Entry, Node, Rows } from "../../store/snapshot.ts";
import { rsyncBack, rsyncReaches } from "../../view/rsync.ts";
import { type FrameProgress, SavedPages } from "../frames.ts";
import { finishLostFile, type SavedData } from "../saved_state.ts";
import type { Arrivals } from "./names.ts";

/** rsync reports no progress, without which systemd ends a shutdown's merge. */
const BYTES_PER_RUN = 64 * MiB;
const FILES_PER_RUN = 4096;
/** rsync must fit its own prefix before a path. */
const LONGEST_PATH = PATH_MAX / 2;

function* inBatches(files: Iterable<Entry>): Generator<Entry[]> {
  let [batch, bytes]: [Entry[], number] = [[], 0];
  for (const file of files) {
    bytes += file.node.size;
    if (batch.push(file) < FILES_PER_RUN && bytes < BYTES_PER_RUN) continue;
    yield batch;
    [batch, bytes] = [[], 0];
  }
  if (batch.length > 0) yield batch;
}

/** Truncates the files that have shrunk. This goes before any write, because it makes room. */
function shorten(
  files: Iterable<Entry>,
  openFile: (node: Node) => Fd,
  sizeOf: (node: Node) => number,
): void {
  for (const { node } of files) {
    using file = openFile(node);
    if (fstat(file).size > sizeOf(node)) truncate(file, sizeOf(node));
  }
}

/** After a failed write, a file's cache can show what the disk lacks. `distrust` writes it all. */
function copyFiles(copy: Fd, arrivals: Arrivals, files: Iterable<Entry>, distrust: boolean): void {
  for (const { path, node } of files) {
    using from = openEntry(copy, path, O.RDONLY | O.NOATIME);
    using to = arrivals.open(node, O.RDWR);
    copyData(from, to, node.size, arrivals.place.tick, distrust);
    finishData(to, node);
  }
}

export function writeFromRam(
  locations: Locations,
  arrivals: Arrivals,
  files: Rows<Entry>,
  isResumed: boolean,
): void {
  const { record, top, tick } = arrivals.place;
  using copy = open(ramPaths(locations, record.id).copy, O.PATH);
  shorten(files, (node) => arrivals.open(node, O.RDWR), ({ size }) => size);
  const mayRsync = !isResumed && rsyncReaches(locations, record, top);
  const placeOf = ({ node }: Entry) => arrivals.places.get(node.inode) as Path;
  const suitsRsync = (file: Entry) =>
    mayRsync && file.node.dense === true && file.node.size <= BYTES_PER_RUN &&
    placeOf(file)?.length < LONGEST_PATH;
  copyFiles(copy, arrivals, files.values().filter((file) => !suitsRsync(file)), isResumed);
  for (const batch of inBatches(files.values().filter(suitsRsync))) {
    try {
      rsyncBack(locations, record, batch.map(placeOf));
    } catch (error) {
      // The directory is closed until this is done, and if the disk is at fault, we meet that too.
      if (!(error instanceof Failure)) throw error;
      log.warn(`${error.clause}. Writing back ${quote(record.path)} without it`);
      copyFiles(copy, arrivals, batch, true);
    }
    tick();
  }
}

/**
 * The file that `openFile` gives for a node must hold its base, if it has one. Those that are
 * `onlyInRam` get as far as their last checkpoint.
 */
export function writeFromLog(
  store: Fd,
  data: SavedData,
  files: Rows<Entry>,
  openFile: (node: Node) => Fd,
  tick: Tick,
  progress: FrameProgress,
): void {
  // Frames that are done for good are not written again.
  if (progress.framesDone === 0) shorten(files, openFile, ({ base, size }) => base ? size : 0);
  new SavedPages(store, data, files).write(openFile, tick, progress);
  for (const { node } of files) {
    tick();
    using file = openFile(node);
    if (data.onlyInRam.has(node.inode)) finishLostFile(file, node, data);
    else finishData(file, node);
  }
}
