// Writing a copy pin back. Files change in place, and the last checkpoint is the journal from which
// `recover` finishes that after a power cut.
import { PackedSet } from "../../../base/packed_map.ts";
import type { Path } from "../../../base/path.ts";
import type { Locations } from "../../../config/locations.ts";
import { O, open } from "../../../linux/fd.ts";
import { listAt } from "../../../linux/files/beneath.ts";
import { fstat } from "../../../linux/files/stat.ts";
import { unless } from "../../../linux/libc.ts";
import { hasFailedAWrite } from "../../ram_disk/write_errors.ts";
import { flushDisk } from "../../store/disk.ts";
import { hasOwners } from "../../store/filesystems.ts";
import { keepFile, keepNames, refusalKeeper } from "../../store/kept.ts";
import { openEntry } from "../../store/listing.ts";
import { applyMetadata, applyTimes, SET_ID, setProtection } from "../../store/metadata.ts";
import { hasLayers, ramPaths } from "../../store/ram_area.ts";
import type { PinRecord } from "../../store/records.ts";
import { type Entry, type Rows, TOP } from "../../store/snapshot.ts";
import { waitForRsync } from "../../view/rsync.ts";
import { frameProgress } from "../frames.ts";
import type { Merge, MergeAttempt, MergeSteps } from "../pin_kind.ts";
import { chooseReplacedToKeep } from "../replaced_files.ts";
import type { SavedData } from "../saved_state.ts";
import { writeFromLog, writeFromRam } from "./data.ts";
import {
  keepCheckpoint,
  keepOthersChanges,
  keptPath,
  openOriginal,
  rewrittenFiles,
} from "./keep.ts";
import { Arrivals, detachNames, moveReplaced, type Workplace } from "./names.ts";
import type { CopyPlanner } from "./plan.ts";
import { type Changes, type CopyPlan, readCopyPlan, writeCopyPlan } from "./plan_file.ts";
import { checkCopyRoom } from "./room.ts";

/** For what is only in RAM, a RAM disk that has failed is still better than nothing. */
function readsRam(locations: Locations, { id }: PinRecord, { onlyInRam }: SavedData): boolean {
  return hasLayers(locations, id) &&
    (onlyInRam.size > 0 || !hasFailedAWrite(ramPaths(locations, id)));
}

export function storeCopyPlan(
  { context: { locations }, disk: { store } }: Merge,
  planner: CopyPlanner,
  data: SavedData,
): void {
  const { record, changes } = planner;
  const plan: CopyPlan = { ...data, ...changes, isTight: false };
  const paths = ramPaths(locations, record.id);
  using copy = readsRam(locations, record, plan) ? open(paths.copy, O.PATH) : undefined;
  const removed = new PackedSet<Path>();
  for (const { path, stamp } of data.replacements.size > 0 ? plan.removals : []) {
    if (stamp) removed.add(path);
  }
  const bytesAt = (path: Path) => {
    const stat = removed.has(path) ? planner.statOf(path) : undefined;
    return stat?.kind === "file" ? stat.allocatedBytes : undefined;
  };
  plan.replacements = chooseReplacedToKeep(plan, plan.entries, bytesAt, (sparedBytes) => {
    plan.isTight = checkCopyRoom(planner, plan, store, copy, sparedBytes) ||
      data.onlyInRam.size > 0;
  });
  writeCopyPlan(store, plan);
  flushDisk(store);
}

/** Immutable and append-only files forbid what a merge does, so they become that last. */
function protect({ record, top }: Workplace, entries: Rows<Entry>, isOn: boolean): void {
  const isHome = ({ path }: Entry) => path === TOP && record.storeIsInside;
  setProtection(top, entries.values().filter((entry) => !isHome(entry)), isOn);
}

/** Runs before the data, so that new content never has the old owner and mode, and again after it. */
function setMetadata({ place, places, changes }: Arrivals, when: "before" | "after"): void {
  const { record, top, store, tick } = place;
  for (const entry of changes.entries) {
    const { path, node } = entry;
    if (places.get(node.inode) !== path || node.metacopy) continue;
    tick();
    using file = openEntry(top, path, O.PATH);
    if (!hasOwners(record.copy!.filesystem)) {
      if (when === "after") unless(["EPERM", "EINVAL"], () => applyTimes(file, node));
    } else if (when === "after") applyMetadata(file, node, refusalKeeper(store, entry));
    else applyMetadata(file, { ...node, mode: node.mode & ~SET_ID }, () => {});
  }
}

function writeData(merge: Merge, arrivals: Arrivals, plan: CopyPlan, isResumed: boolean): void {
  const { locations } = merge.context;
  const { record, store, tick } = arrivals.place;
  const files = rewrittenFiles(arrivals.changes);
  const hasRam = readsRam(locations, record, plan);
  if (hasRam && !plan.isTight) return writeFromRam(locations, arrivals, files, isResumed);
  const named = (files: Iterable<Entry>) => Array.from(files, (file) => keptPath(record, file));
  const isOnlyInRam = ({ node }: Entry) => plan.onlyInRam.has(node.inode);
  if (!hasRam) keepNames(store, "incomplete", named(rewrittenFiles(plan).filter(isOnlyInRam)));
  if (plan.ignoresLog) return;
  // A file that someone has removed behind the pin has no content in any frame.
  const lacksBase = ({ node }: Entry) => {
    using file = arrivals.open(node, O.RDONLY);
    const baseBytes = node.content === undefined ? node.size : node.base?.size ?? 0;
    return fstat(file).size < Math.min(baseBytes, node.size);
  };
  if (!hasRam) keepNames(store, "rebuilt", named(files.filter(lacksBase)));
  const progress = plan.isTight ? frameProgress(merge) : { framesDone: 0 };
  writeFromLog(store, plan, files, (node) => arrivals.open(node, O.RDWR), tick, progress);
  const rest = files.filter((file) => isOnlyInRam(file) || file.node.content === undefined);
  if (hasRam) writeFromRam(locations, arrivals, rest, isResumed);
}

function detach(place: Workplace, plan: CopyPlan): void {
  keepOthersChanges(place, plan, (node) => openOriginal(place.top, plan, node));
  moveReplaced(place, plan, "store");
  detachNames(place, plan);
}

function placeAndWrite(merge: Merge, place: Workplace, plan: CopyPlan, how: MergeAttempt): void {
  const { context, record } = merge;
  protect(place, plan.entries, false); // an earlier try may have got that far
  let changes: Changes = plan;
  if (plan.replacements.size > 0 && !readsRam(context.locations, record, plan)) {
    moveReplaced(place, plan, "back");
    const entries = plan.entries.filter(({ node }) => !plan.replacements.has(node.inode));
    changes = { ...plan, entries };
  }
  const arrivals = new Arrivals(place, changes);
  if (how.isResumed && !how.hasStayedClosed) {
    keepOthersChanges(place, changes, (node) => arrivals.open(node, O.RDONLY | O.NOATIME));
  }
  setMetadata(arrivals, "before");
  writeData(merge, arrivals, plan, how.isResumed);
  setMetadata(arrivals, "after");
  protect(place, plan.entries, true);
}

export function readCopySteps(merge: Merge, attempt: MergeAttempt): MergeSteps | undefined {
  const { context, record, disk: { store, directory: top }, tick } = merge;
  const plan = readCopyPlan(store);
  if (plan === undefined) return undefined;
  waitForRsync(context.locations, record);
  return {
    detach: top && ((stage) => detach({ record, top, store, stage, tick }, plan)),
    place(stage) {
      if (top) placeAndWrite(merge, { record, top, store, stage, tick }, plan, attempt);
      else keepCheckpoint(record, store, undefined, plan, tick, record.framesDone);
      for (const { name } of listAt(stage)) keepFile(store, stage, name, name);
    },
  };
}
