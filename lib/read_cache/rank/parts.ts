// The parts of large files, which take their places in the ranking between whole files.
import { type PageRange, pagesIn } from "../../linux/files/page_cache.ts";
import { areEqual, overlap, type Ranges, without } from "../../linux/files/page_ranges.ts";
import { rangesCostBytes } from "./cost.ts";

/** Those ranges of one file that rank alike. They come after the whole files of their tier. */
export interface Part {
  tier: number;
  /** The tier of those of its pages that are locked already. */
  lockedTier: number;
  /**
   * "used" pages have been read enough to count, and "guess" pages too little. "nearby" pages lie
   * around those and have not been read. The "rest" of the file is taken whole or not at all.
   */
  kind: "used" | "guess" | "nearby" | "rest";
  ranges: Ranges;
}

export interface RankedPart extends Omit<Part, "lockedTier"> {
  file: number;
}

export function haveSameRanks(a: readonly Part[], b: readonly Part[]): boolean {
  return a.length === b.length &&
    a.every(({ tier, lockedTier, ranges }, i) =>
      tier === b[i]!.tier && lockedTier === b[i]!.lockedTier && areEqual(ranges, b[i]!.ranges)
    );
}

/** Best first. */
export function rankParts(
  parts: ReadonlyMap<number, readonly Part[]>,
  sizes: ArrayLike<number>,
  lockedPages: (file: number) => Ranges,
): RankedPart[] {
  const ranked = [...parts].flatMap(([file, list]) =>
    list.flatMap(({ tier, lockedTier, kind, ranges: all }) => {
      const ranges = overlap(all, [[0, pagesIn(sizes[file]!)]]);
      const locked = kind === "rest" ? [] : overlap(ranges, lockedPages(file));
      return [
        { file, kind, tier: lockedTier, ranges: locked, turn: 0 },
        { file, kind, tier, ranges: without(ranges, locked), turn: kind === "rest" ? 2 : 1 },
      ];
    })
  );
  return ranked.filter(({ ranges }) => ranges.length > 0)
    .sort((a, b) => a.tier - b.tier || a.turn - b.turn || sizes[a.file]! - sizes[b.file]!);
}

/** The beginning of `ranges`, for as far as it costs no more than `roomBytes`. */
export function cutToFit(ranges: Ranges, roomBytes: number, stepPages: number): Ranges {
  const [ofFile, ofRange] = [rangesCostBytes([]), rangesCostBytes([[0, 0]])];
  const pageBytes = rangesCostBytes([[0, 1]]) - ofRange;
  const kept: PageRange[] = [];
  let left = roomBytes - ofFile;
  for (const [first, end] of ranges) {
    left -= ofRange - ofFile;
    if ((end - first) * pageBytes > left) {
      const pages = Math.floor(left / pageBytes / stepPages) * stepPages;
      return pages > 0 ? [...kept, [first, first + pages]] : kept;
    }
    left -= (end - first) * pageBytes;
    kept.push([first, end]);
  }
  return kept;
}
