// The room that the log's pages take as a merge writes them, for either kind of pin.
import type { Path } from "../../base/path.ts";
import { formatBytes } from "../../base/units.ts";
import type { Fd } from "../../linux/fd.ts";
import { statIfThere } from "../../linux/files/beneath.ts";
import { readExtents } from "../../linux/files/extent_map.ts";
import { fstat } from "../../linux/files/stat.ts";
import { ERRNO, SystemError } from "../../linux/libc.ts";
import type { Tick } from "../store/context.ts";
import { nextPageAt } from "../store/log_format.ts";
import type { Node } from "../store/snapshot.ts";
import { SavedPages } from "./frames.ts";

/** The disk lacks about so much room for a merge. */
export class NoRoom extends SystemError {
  constructor(bytes: number, path: Path, errno: number = ERRNO.ENOSPC) {
    super(errno, `find ${formatBytes(Math.ceil(bytes))} more for`, path);
  }
}

interface Range {
  offset: number;
  length: number;
}

/** The parts of a file that can be overwritten without taking space: no holes, nothing shared. */
export function ownRanges(file: Fd): Range[] {
  return readExtents(file)?.filter(({ isShared }) => !isShared) ??
    [{ offset: 0, length: fstat(file).size }];
}

/** How much of `ranges` lies outside `covered`. Both are in order, without overlaps. */
export function bytesOutside(ranges: Iterable<Range>, covered: readonly Range[]): number {
  let [bytes, first] = [0, 0];
  for (const { offset, length } of ranges) {
    bytes += length;
    for (let i = first; i < covered.length && covered[i]!.offset < offset + length; i++) {
      const [start, end] = [covered[i]!.offset, covered[i]!.offset + covered[i]!.length];
      if (end <= offset) first = i + 1;
      else bytes -= Math.min(end, offset + length) - Math.max(start, offset);
    }
  }
  return bytes;
}

/** In bytes, compared with the room that is taken before the first frame is written. */
export interface FrameRoom {
  /** What the files grow by. */
  growth: number;
  /** What the frames' own files give back in the end. */
  regained: number;
  /** The most that is taken at any moment. */
  peak: number;
}

/** Follows `SavedPages.write` on a full disk. `openOriginal` gives a file that is changed in place. */
export function roomForFrames(
  pages: SavedPages,
  openOriginal: (node: Node) => Fd | undefined,
  tick: Tick,
): FrameRoom {
  const room = { growth: 0, regained: 0, peak: -Infinity };
  const { canGiveBack } = pages;
  let [inode, own]: [string, Range[]] = ["", []];
  let heldBytes = 0;
  for (const { name, frames } of pages.sources) {
    room.regained += statIfThere(pages.store, name)?.allocatedBytes ?? 0;
    for (const { length } of frames) heldBytes += length;
  }
  for (const frame of pages.sources.values().flatMap(({ frames }) => frames.values())) {
    for (const { node, ranges } of pages.filesIn(frame)) {
      tick();
      if (node.inode !== inode) {
        using original = openOriginal(node);
        [inode, own] = [node.inode, original ? ownRanges(original) : []];
      }
      const written = ranges.filter(({ at }) => at !== undefined)
        .map(({ offset, length }) => ({ offset, length: nextPageAt(length) }));
      room.growth += bytesOutside(written.sort((a, b) => a.offset - b.offset), own);
    }
    const givenBack = canGiveBack ? Math.max(room.regained - heldBytes, 0) : 0;
    room.peak = Math.max(room.peak, room.growth - givenBack);
    heldBytes -= frame.length;
  }
  return room;
}
