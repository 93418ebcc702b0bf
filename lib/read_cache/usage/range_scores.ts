// How much each part of one large file has been read: pure functions.
import { KiB, MiB } from "../../base/units.ts";
import type { Ranges } from "../../linux/files/page_ranges.ts";
import { PAGE_BYTES } from "../../linux/libc.ts";
import { MAX_SCORE } from "./score.ts";

/** Read-ahead brings in most of a smaller file anyway, so that is locked whole or not at all. */
export const LEAST_RANGED_BYTES = 2 * MiB;
/** Ranges begin and end at multiples of the largest page size, so a history suits every kernel. */
export const STEP_PAGES: number = Math.ceil(16 * KiB / PAGE_BYTES);
/** One database may take a quarter of the history's ranges, and no more. */
export const MAX_RANGES_PER_FILE = 4096;

type ScoredRange = readonly [first: number, end: number, score: number];
/** In order, and none overlaps another. */
export type RangeScores = readonly ScoredRange[];

/** Adds to the end of `scores`, joining equal neighbours. */
function append(scores: ScoredRange[], first: number, end: number, exact: number): void {
  const score = Math.round(Math.min(exact, MAX_SCORE) * 1000) / 1000;
  if (first >= end || score === 0) return;
  const last = scores.at(-1);
  if (last?.[1] === first && last[2] === score) scores[scores.length - 1] = [last[0], end, score];
  else scores.push([first, end, score]);
}

/** Raises the score of every page in `ranges`, which are in order, by `amount`. */
export function credit(scores: RangeScores, ranges: Ranges, amount: number): RangeScores {
  const edges = Float64Array.from([...scores, ...ranges].flatMap(([first, end]) => [first, end]))
    .sort();
  const result: ScoredRange[] = [];
  for (let at = 1, s = 0, r = 0; at < edges.length; at++) {
    const first = edges[at - 1]!;
    while (s < scores.length && scores[s]![1] <= first) s++;
    while (r < ranges.length && ranges[r]![1] <= first) r++;
    const before = s < scores.length && scores[s]![0] <= first ? scores[s]![2] : 0;
    const added = r < ranges.length && ranges[r]![0] <= first ? amount : 0;
    append(result, first, edges[at]!, before + added);
  }
  return result;
}

export function faded(scores: RangeScores, factor: number, forgottenBelow: number): RangeScores {
  const result: ScoredRange[] = [];
  for (const [first, end, score] of scores) {
    if (score * factor >= forgottenBelow) append(result, first, end, score * factor);
  }
  return result;
}

/** The `count` most read, and among equals the longest. */
export function strongest(scores: RangeScores, count: number): RangeScores {
  if (scores.length <= count) return scores;
  return scores.toSorted((a, b) => b[2] - a[2] || (b[1] - b[0]) - (a[1] - a[0]))
    .slice(0, count).sort((a, b) => a[0] - b[0]);
}

export function bestScore(scores: RangeScores): number {
  return scores.reduce((best, [, , score]) => Math.max(best, score), 0);
}

/** Three numbers for each range: KiB since the end of the last, KiB in it, and its score. */
export function flatten(scores: RangeScores): number[] {
  const kib = (pages: number) => pages * PAGE_BYTES / KiB;
  return scores.flatMap(([first, end, score], i) => [
    kib(first - (scores[i - 1]?.[1] ?? 0)),
    kib(end - first),
    score,
  ]);
}

/** The reverse of `flatten`, which may have run with another page size. */
export function unflatten(numbers: readonly number[]): RangeScores {
  const scores: ScoredRange[] = [];
  const page = (kib: number) => Math.ceil(kib * KiB / PAGE_BYTES / STEP_PAGES) * STEP_PAGES;
  for (let i = 0, at = 0; i + 2 < numbers.length; i += 3) {
    const first = page(at += numbers[i]!);
    append(scores, first, page(at += numbers[i + 1]!), numbers[i + 2]!);
  }
  return strongest(scores, MAX_RANGES_PER_FILE);
}
