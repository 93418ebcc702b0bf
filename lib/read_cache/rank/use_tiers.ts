// From how much a file is used to its tier: pure functions. docs/design/read-cache.md has the reasoning.
import { MiB } from "../../base/units.ts";
import { LEAST_SCORE, MAX_SCORE, mayRank, type Use } from "../usage/score.ts";
import { costBytes } from "./cost.ts";
import { TIER } from "./tiers.ts";

/** The best band is first, with its least score. One use a day levels off at 4.85, short of "often". */
const BANDS = [["often", 6], ["repeatedly", 1.5], ["lately", LEAST_SCORE]] as const;
type Band = typeof BANDS[number][0];
/** At a factor of two each, these span the time saved per byte from the smallest file to the largest. */
const LEVELS_PER_BAND = 16;

// These describe a slow disk or card. Only their ratio matters: a seek costs as much as 1 MiB.
const SEEK_SECONDS = 0.01;
const READ_BYTES_PER_SECOND = 100 * MiB;
/** From this size on a mistake costs much RAM, so data has to prove itself for longer. */
const LARGE_BYTES = 16 * MiB;

function secondsSavedPerByte(reads: number, size: number): number {
  return reads * (SEEK_SECONDS + size / READ_BYTES_PER_SECOND) / costBytes(size);
}

/**
 * The tier that its use earns a file, or else `classTier`. Steps are a factor of two apart, so that
 * the order, and with it the workers' chunks, seldom change. One seek fetches `readBytes`.
 */
export function tierFor(
  use: Use | undefined,
  size: number,
  classTier: number,
  readBytes: number = size,
): number {
  if (use === undefined || !mayRank(use) || classTier === TIER.priority) return classTier;
  const band = BANDS.findIndex(([, least]) => use.reads >= least);
  const extraBandsNeeded = Number(classTier === TIER.last) +
    Number(size > LARGE_BYTES && classTier > TIER.desktop);
  if (band + extraBandsNeeded >= BANDS.length) return classTier;
  const best = secondsSavedPerByte(MAX_SCORE, 1);
  const level = Math.floor(Math.log2(best / secondsSavedPerByte(use.reads, readBytes)) + 0.5);
  return TIER.used + band * LEVELS_PER_BAND + Math.min(Math.max(level, 0), LEVELS_PER_BAND - 1);
}

export function bandOf(usedTier: number): Band {
  return BANDS[Math.floor((usedTier - TIER.used) / LEVELS_PER_BAND)]![0];
}
