// Whether the disk has room for an overlay's merge, found out before the merge changes anything.
import type { Path } from "../../../base/path.ts";
import { KiB } from "../../../base/units.ts";
import { type Fd, O } from "../../../linux/fd.ts";
import { diskSpace } from "../../../linux/files/fs.ts";
import { hasErrno } from "../../../linux/libc.ts";
import { releaseSpace, reserveSpace } from "../../checkpoint/reserve.ts";
import type { Tick } from "../../store/context.ts";
import { findByHandle } from "../../store/disk.ts";
import { differences } from "../../store/file_data.ts";
import { nextPageAt } from "../../store/log_format.ts";
import { listFiles, type Node } from "../../store/snapshot.ts";
import { SavedPages } from "../frames.ts";
import { bytesOutside, NoRoom, ownRanges, roomForFrames } from "../room.ts";
import type { Plan } from "./plan_file.ts";
import { openWholeFile } from "./stage.ts";

/** A directory entry with the longest name, and its share of the directory's index. */
const BYTES_PER_NAME = 512;
/** For the record, and for directories that gain a block. */
const BASE_BYTES = 64 * KiB;
/** For the filesystem's maps of the blocks that files gain. */
const MAP_BYTES = 256 * KiB;

/** The most that the files' data takes beyond what is taken now. Holes count for nothing. */
function roomForData(store: Fd, layers: Fd | undefined, plan: Plan, tick: Tick): number {
  const openOriginal = ({ inode }: Node) => {
    const handle = plan.inPlace.get(inode);
    return handle ? findByHandle(store, handle, O.RDONLY | O.NOATIME) : undefined;
  };
  const files = listFiles(plan.snapshot);
  const { growth, regained, peak } = roomForFrames(
    new SavedPages(store, plan, files),
    openOriginal,
    tick,
  );
  // What comes from RAM is counted whole, with those of its pages that a frame has too.
  const saved = files.filter(({ node }) => !plan.onlyInRam.has(node.inode));
  let finalGrowth = plan.onlyInRam.size === 0
    ? growth
    : roomForFrames(new SavedPages(store, plan, saved), openOriginal, tick).growth;
  let cutOff = 0;
  for (const entry of files) {
    const { node } = entry;
    if (node.metacopy || node.object !== undefined) continue;
    tick();
    using original = openOriginal(node);
    const own = original ? ownRanges(original) : [];
    cutOff += bytesOutside(own, [{ offset: 0, length: nextPageAt(node.size) }]);
    using whole = openWholeFile(store, layers, plan, entry);
    if (whole === undefined) continue;
    const writes = differences(whole, original, node.size, tick).filter(({ bytes }) => bytes);
    finalGrowth += bytesOutside(writes.map((w) => ({ ...w, length: nextPageAt(w.length) })), own);
  }
  return Math.max(peak, finalGrowth - regained) + Math.min(finalGrowth, MAP_BYTES) - cutOff;
}

/** Throws NoRoom if the merge does not fit. It allocates the room, because only that shows a quota. */
export function checkRoom(
  { store, path }: { store: Fd; path: Path },
  layers: Fd | undefined,
  plan: Plan,
  deletedBytes: number,
  tick: Tick,
): void {
  const names = BASE_BYTES + plan.snapshot.entries.length * BYTES_PER_NAME;
  const needed = Math.max(roomForData(store, layers, plan, tick) - deletedBytes, 0) + names;
  const { freeBytes } = diskSpace(store.procPath);
  try {
    reserveSpace(store, needed);
  } catch (error) {
    if (!hasErrno(error, "ENOSPC", "EDQUOT")) throw error;
    throw new NoRoom(needed > freeBytes ? needed - freeBytes : needed, path, error.errno);
  } finally {
    releaseSpace(store); // its flush also makes the stage durable
  }
}
