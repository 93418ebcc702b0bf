// Whether the disk can take a copy pin's changes. A merge that runs out of room cannot go back.
//
// An overlay's merge has made its new inodes in the stage by now, and can try to allocate the rest. Here
// inodes are counted and room is reckoned, since vfat and its like would write zeros to allocate it.
import { Failure } from "../../../base/errors.ts";
import { quote } from "../../../base/escape.ts";
import { PackedMap, PackedSet } from "../../../base/packed_map.ts";
import type { Path } from "../../../base/path.ts";
import { KiB } from "../../../base/units.ts";
import { type Fd, O, openAt } from "../../../linux/fd.ts";
import { unlinkAt } from "../../../linux/files/beneath.ts";
import { truncate } from "../../../linux/files/extents.ts";
import { diskSpace } from "../../../linux/files/fs.ts";
import { ERRNO, SystemError, unless } from "../../../linux/libc.ts";
import { hasHoles, hasOwners, largestFileBytes } from "../../store/filesystems.ts";
import { DIRECTORY, statEntry } from "../../store/listing.ts";
import { PAGE } from "../../store/pages.ts";
import { type Entry, firstNames } from "../../store/snapshot.ts";
import { SavedPages } from "../frames.ts";
import { NoRoom, roomForFrames } from "../room.ts";
import { openOriginal, rewrittenFiles } from "./keep.ts";
import type { CopyPlanner } from "./plan.ts";
import type { CopyPlan, OnDisk } from "./plan_file.ts";

/** For the plan and the record. */
const OWN_BYTES = 64 * KiB;
const OWN_INODES = 4;
const BYTES_PER_NAME = KiB;
/** Of a file's size: the filesystem's map of its blocks. */
const MAP_SHARE = 1 / 512;
/** Every filesystem holds a file of this size. */
const SAFE_FILE_BYTES = 2 ** 31 - 1;
const PROBE = "probe" as Path;

function canHold(store: Fd, filesystem: string, bytes: number): boolean {
  if (bytes <= SAFE_FILE_BYTES || !hasHoles(filesystem)) {
    return bytes <= largestFileBytes(filesystem);
  }
  // On ext2 and ext3 it depends on the size of a block.
  using probe = openAt(store, PROBE, O.WRONLY | O.CREAT);
  unlinkAt(store, PROBE);
  return unless(["EFBIG", "EINVAL"], () => (truncate(probe, bytes), true)) ?? false;
}

function checkInodes(
  planner: CopyPlanner,
  { entries, originals, removals }: CopyPlan,
  store: Fd,
  sparedInodes: number,
): void {
  const { totalInodes, freeInodes } = diskSpace(store.procPath);
  if (totalInodes === 0 || !hasOwners(planner.record.copy!.filesystem)) return;
  const isNew = ({ path, node }: Entry) =>
    node.kind === "directory"
      ? planner.statOf(path)?.kind !== "directory"
      : !originals.has(node.inode);
  const isFreed = ({ path, stamp }: OnDisk) =>
    stamp === DIRECTORY || (stamp !== undefined && planner.statOf(path)?.links === 1);
  const added = new PackedSet(entries.values().filter(isNew).map(({ node }) => node.inode)).size;
  const missing = OWN_INODES + sparedInodes + added -
    removals.values().reduce((sum, one) => sum + Number(isFreed(one)), 0) -
    freeInodes;
  if (missing <= 0) return;
  throw new SystemError(ERRNO.ENOSPC, `find ${missing} more inodes for`, planner.record.path);
}

/**
 * Returns whether the files fit only in the room that the frames give back. `copy` is the pin's files
 * in RAM, if they are there. `sparedBytes` of what is removed come back only at the end.
 */
export function checkCopyRoom(
  planner: CopyPlanner,
  plan: CopyPlan,
  store: Fd,
  copy: Fd | undefined,
  sparedBytes: number,
): boolean {
  const { filesystem } = planner.record.copy!;
  const { freeBytes, blockBytes } = diskSpace(store.procPath);
  // An overlay frees nothing of its lower layer, and copies a whole file up.
  const bytesAt = (path: Path) =>
    filesystem === "overlay" ? 0 : planner.statOf(path)?.allocatedBytes ?? 0;
  const pagesByContent = new PackedMap<string, number>();
  for (const { content, count } of plan.frames.values().flatMap(({ runs }) => runs)) {
    pagesByContent.set(`${content}`, (pagesByContent.get(`${content}`) ?? 0) + count);
  }
  const growthOf = ({ path, node }: Entry): number => {
    const original = plan.originals.get(node.inode);
    const before = original ? bytesAt(original.path) : 0;
    if (node.metacopy && before > 0) return 0;
    const loggedPages = pagesByContent.get(`${node.content}`) ?? 0;
    const after = node.dense || !hasHoles(filesystem)
      ? node.size
      : (copy && statEntry(copy, path)?.allocatedBytes) ??
        Math.min(node.size, before + loggedPages * PAGE);
    // A new hole may come too late to make room for another file.
    const kept = Math.max(after, Math.min(before, node.size));
    return Math.ceil(kept * (1 + MAP_SHARE) / blockBytes) * blockBytes - before;
  };

  checkInodes(planner, plan, store, sparedBytes > 0 ? plan.replacements.size + 1 : 0);
  let needed = OWN_BYTES + sparedBytes;
  for (const { path, node } of plan.entries) {
    if (!canHold(store, filesystem, node.size)) {
      throw new Failure(`${quote(path)} is too large for ${filesystem}. Move it to another disk`);
    }
    needed += node.kind === "directory" ? blockBytes : BYTES_PER_NAME;
  }
  for (const { path, stamp } of plan.removals) {
    if (stamp && planner.statOf(path)?.links === 1) needed -= bytesAt(path);
  }
  let [growth, cutOff] = [0, 0];
  for (const bytes of firstNames(plan.entries).values().map(growthOf)) {
    if (bytes > 0) growth += bytes;
    else cutOff -= bytes;
  }
  const spare = freeBytes + cutOff - needed;
  if (growth <= spare) return false;
  const pages = new SavedPages(store, plan, rewrittenFiles(plan));
  const { top, tick, record } = planner;
  const frames = roomForFrames(pages, (node) => top && openOriginal(top, plan, node), tick);
  // Without holes a file may be at its full size from its first write, and an overlay copies it up.
  const growsAtOnce = ({ node }: Entry) =>
    !hasHoles(filesystem) || (filesystem === "overlay" && node.base !== undefined);
  let atOnce = 0;
  for (const { path, node } of pages.files.values().filter(growsAtOnce)) {
    const size = Math.min(node.size, plan.onlyInRam.get(node.inode) ?? Infinity);
    atOnce += Math.max(growthOf({ path, node: { ...node, size } }), 0);
  }
  const peak = hasHoles(filesystem) ? Math.max(frames.peak, 0) + atOnce : atOnce;
  const missing = Math.max(peak, growth - frames.regained) - spare;
  if (missing > 0) throw new NoRoom(missing, record.path);
  return true;
}
