// How opens add up to a score, and how that fades. docs/design/read-cache.md has the reasoning.

/** Recent occasions on which a file was read, and written. Both fade. */
export interface Use {
  reads: number;
  writes: number;
}

/** What is used every working day outlasts a weekend, and what was used once is gone in a week. */
export const HALF_LIFE_SECONDS = 3 * 86400;
/** A file can only be missed as often as it is evicted, so more use than this saves no more. */
export const MAX_SCORE = 48;

/** Below this score, use counts for nothing. One open stays above it for four days. */
export const LEAST_SCORE = 0.4;
/** A writer's clock, on a network mount, may be ahead of ours by this much. */
const CLOCK_SKEW_SECONDS = 60;
/** File times come from a clock that lags by up to this. */
const CLOCK_TICK_SECONDS = 0.01;

/** What `count` uses within one check are worth: all but the first probably hit the cache. */
export function occasions(count: number): number {
  return count <= 1 ? count : 1 + Math.log2(count);
}

export function fading(seconds: number, halfLifeSeconds: number = HALF_LIFE_SECONDS): number {
  return 2 ** (-seconds / halfLifeSeconds);
}

export function isMostlyWritten({ reads, writes }: Use): boolean {
  return writes > reads;
}

export function mayRank(use: Use): boolean {
  return use.reads >= LEAST_SCORE && !isMostlyWritten(use);
}

/**
 * What the opens between two checks add to a file's use. A database is opened for writing even to
 * be read, and a log is not closed for days, so only a fresh mtime proves a write.
 */
export function useFrom(
  { opens, writeOpens }: { opens: number; writeOpens: number },
  mtimeEpoch: number,
  sinceEpoch: number,
  nowEpoch: number,
): Use {
  const wasWritten = mtimeEpoch >= sinceEpoch - CLOCK_TICK_SECONDS &&
    mtimeEpoch < nowEpoch + CLOCK_SKEW_SECONDS;
  const writes = wasWritten ? writeOpens || Math.min(opens, 1) : 0;
  return { reads: occasions(Math.max(opens - writes, 0)), writes: occasions(writes) };
}
