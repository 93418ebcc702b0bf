// From the scores of a large file's ranges to the parts that the selection ranks: a pure function.
import { KiB } from "../../base/units.ts";
import { type PageRange, pagesIn, pagesWithin } from "../../linux/files/page_cache.ts";
import { union, widened } from "../../linux/files/page_ranges.ts";
import { PAGE_BYTES } from "../../linux/libc.ts";
import { NEARLY_ALL } from "../usage/range_evidence.ts";
import type { RangeScores } from "../usage/range_scores.ts";
import { isMostlyWritten, LEAST_SCORE, type Use } from "../usage/score.ts";
import type { Part } from "./parts.ts";
import { TIER } from "./tiers.ts";
import { tierFor } from "./use_tiers.ts";

/** This tier is behind every used file, and ahead of every unused one. */
const BEST_GUESS_TIER = TIER.programs - 1;
/** If this much of a file is read, so is the rest likely to be, sooner or later. */
const MUCH_READ_RATIO = 1 / 4;
/**
 * Another run of a program takes other paths through its code, mostly near those seen so far. So
 * the blocks of these sizes around them are guesses, the smaller ones first.
 */
const NEARBY = [
  { bytes: 256 * KiB, tier: BEST_GUESS_TIER - 1 },
  { bytes: 2048 * KiB, tier: BEST_GUESS_TIER },
];
/**
 * Locked pages give way only to pages with this many times their score. Otherwise two ranges with
 * similar scores would keep replacing each other.
 */
const LOCKED_BONUS = 2;

/** Best first. None if the file is to be ranked whole. */
export function partsOf(scores: RangeScores, use: Use, size: number, ownClass: number): Part[] {
  const pages = pagesIn(size);
  const read = scores.filter(([first, , score]) => score >= LEAST_SCORE && first < pages);
  if (read.length === 0 || isMostlyWritten(use)) return [];
  // A priority file gets here only if it does not fit whole.
  const classTier = ownClass === TIER.priority ? TIER.programs : ownClass;
  const runs = union(read.map(([first, end]) => [first, Math.min(end, pages)]));
  const readRatio = pagesWithin(runs) / pages;
  const runBytes = pagesWithin(runs) * PAGE_BYTES / runs.length;
  const earned = (reads: number) => tierFor({ reads, writes: 0 }, size, classTier, runBytes);

  const groups = new Map<string, Part & { ranges: PageRange[] }>();
  for (const [first, end, score] of read) {
    // Of a file that is only ever read whole, the opens tell more than the cache.
    const reads = read.length === 1 && readRatio >= NEARLY_ALL ? Math.max(score, use.reads) : score;
    const isProven = earned(reads) !== classTier;
    if (!isProven && classTier === TIER.last) continue;
    const [tier, lockedTier] = [1, LOCKED_BONUS]
      .map((bonus) => isProven ? earned(reads * bonus) : BEST_GUESS_TIER) as [number, number];
    const key = `${tier} ${lockedTier}`;
    if (!groups.has(key)) {
      groups.set(key, { tier, lockedTier, kind: isProven ? "used" : "guess", ranges: [] });
    }
    groups.get(key)!.ranges.push([first, end]);
  }
  const parts: Part[] = [...groups.values()]
    .map((part) => ({ ...part, ranges: union(part.ranges) }))
    .sort((a, b) => a.tier - b.tier || a.lockedTier - b.lockedTier);
  if (parts.length === 0) return [];
  const nearby = (classTier <= TIER.runtimes ? NEARBY : []).map(({ bytes, tier }): Part => (
    { tier, lockedTier: tier, kind: "nearby", ranges: widened(runs, pagesIn(bytes)) }
  ));
  const tier = readRatio >= MUCH_READ_RATIO ? BEST_GUESS_TIER : classTier;
  const rest: Part = { tier, lockedTier: tier, kind: "rest", ranges: [[0, Infinity]] };
  return [...parts, ...nearby, rest].sort((a, b) => a.tier - b.tier);
}
