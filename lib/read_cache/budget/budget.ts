// How much RAM the read cache may have: pure functions of a memory reading and the config.
import { MiB } from "../../base/units.ts";
import type { Config } from "../../config/schema.ts";
import { type Size, sizeInBytes } from "../../config/size.ts";
import type { Pool } from "../../linux/memory/memory_pools.ts";

/** The tightest pool comes first; percentages in the config are of its total. */
export type Pools = readonly [Pool, ...Pool[]];

/** What our locks take now. */
export interface OwnUse {
  costBytes: number;
  /** The part of the cost that is locked pages. The rest is kernel bookkeeping. */
  lockedBytes: number;
}

export interface Holdings extends OwnUse {
  files: number;
  /** The part of the cost that unused files take. */
  unusedBytes: number;
  /** Whether some of what was selected has yet to be locked. */
  isLocking: boolean;
}

/** The ceiling keeps this share of RAM clear of the floor, or each climb would end in a fall. */
const FLOOR_CLEARANCE_RATIO = 0.025;

/** Programs' memory comes and goes by about this much in ordinary work, which should move no lock. */
const DEADBAND = { ratio: 0.05, mostBytes: 512 * MiB };
/**
 * By default a chunk is 1/64 of RAM, so about 50 workers lock a full budget. However small the
 * deadband is set, a chunk may be 1/256, or there would be thousands.
 */
const CHUNK_RATIO = { byDefault: 1 / 64, alwaysAllowed: 1 / 256 };
/** The goal lies this share of a deadband under the ceiling, but takes little of a small budget. */
const GOAL_MARGIN = { ofDeadband: 1 / 4, ofSpare: 1 / 16 };

/** The settings that the memory guard needs, as plain numbers. */
export interface Thresholds {
  maxUsedRatio: number;
  minAvailableRatio: number;
  keepAvailableBytes: number;
}

function bytesOr(size: Size | null, pools: Pools, fallback: number): number {
  return size === null ? fallback : sizeInBytes(size, pools[0].totalBytes);
}

export function thresholdsOf(config: Config, pools: Pools): Thresholds {
  return {
    maxUsedRatio: config.max_total_used_ratio,
    minAvailableRatio: config.min_available_ratio,
    keepAvailableBytes: bytesOr(config.target_available_bytes, pools, 0),
  };
}

/** The least that must stay available for use to be under the ceiling. */
export function requiredBytes(
  { totalBytes }: Pick<Pool, "totalBytes">,
  limits: Thresholds,
): number {
  const floorRatio = limits.minAvailableRatio && limits.minAvailableRatio + FLOOR_CLEARANCE_RATIO;
  const ratio = Math.max(1 - limits.maxUsedRatio, floorRatio);
  return Math.max(totalBytes * ratio, limits.keepAvailableBytes);
}

/** Negative once use is above the ceiling. */
export function headroomBytes(pool: Pool, limits: Thresholds): number {
  return pool.availableBytes - requiredBytes(pool, limits);
}

export function isBelowFloor(pool: Pool, limits: Thresholds): boolean {
  return pool.availableBytes < pool.totalBytes * limits.minAvailableRatio;
}

/** The part of a pool that programs use: all that is neither available nor ours. */
export function usedBytes(pool: Pool, own: OwnUse): number {
  const chargedElsewhere = Math.max(own.lockedBytes - pool.unevictableBytes, 0);
  return Math.max(pool.totalBytes - pool.availableBytes - (own.costBytes - chargedElsewhere), 0);
}

/** Room is kept for what is in swap, so that pushing a program out never raises the budget. */
function spareBytes(pools: Pools, limits: Thresholds, own: OwnUse): number {
  const spare = pools.map((pool) =>
    isBelowFloor(pool, limits)
      ? 0
      : pool.totalBytes - requiredBytes(pool, limits) - usedBytes(pool, own) - pool.swappedBytes
  );
  return Math.max(Math.floor(Math.min(...spare)), 0);
}

/**
 * How much more unused files may take. That is only memory which is free, since no kernel tells
 * reliably which cache is cold. Half of what must stay available is left for programs' next reads.
 */
function roomForUnusedBytes(pools: Pools, limits: Thresholds): number {
  const room = pools.map((pool) => pool.freeBytes - requiredBytes(pool, limits) / 2);
  return Math.max(Math.floor(Math.min(...room)), 0);
}

/** `budgetBytes` is the larger of the current and the desired budget. */
function deadbandBytes(config: Config, pools: Pools, budgetBytes: number): number {
  const byDefault = Math.min(DEADBAND.mostBytes, pools[0].totalBytes * DEADBAND.ratio);
  const least = bytesOr(config.target_relock_min_delta, pools, byDefault);
  return Math.max(least, budgetBytes * config.target_relock_min_delta_ratio);
}

/** What one reading of memory allows. */
export interface BudgetBounds {
  /** The most that locks can cost with every pool under its ceiling. */
  spareBytes: number;
  /** Spare memory or the configured cap, whichever is less. Never to be exceeded. */
  limitBytes: number;
  /** What to aim at: a little under the ceiling, so that the next small allocation releases nothing. */
  goalBytes: number;
  roomForUnusedBytes: number;
  deadbandBytes: number;
  /** The deadband of an empty cache, which depends on no reading of use. */
  leastDeadbandBytes: number;
  thresholds: Thresholds;
  maxFileBytes: number;
  chunkBytes: number;
}

export function budgetBounds(config: Config, pools: Pools, own: OwnUse): BudgetBounds {
  const { totalBytes } = pools[0];
  const thresholds = thresholdsOf(config, pools);
  const spare = spareBytes(pools, thresholds, own);
  const leastDeadbandBytes = deadbandBytes(config, pools, 0);
  const cap = bytesOr(config.max_locked_bytes, pools, Infinity);
  const deadband = deadbandBytes(config, pools, Math.max(spare, own.costBytes));
  const margin = Math.min(deadband * GOAL_MARGIN.ofDeadband, spare * GOAL_MARGIN.ofSpare);
  // The guard releases whole chunks, and what that leaves must be within a deadband of the ceiling.
  const largestChunk = Math.max(
    leastDeadbandBytes / 2,
    totalBytes * CHUNK_RATIO.alwaysAllowed,
  );
  return {
    spareBytes: spare,
    limitBytes: Math.min(spare, cap),
    goalBytes: Math.min(Math.floor(spare - margin), cap),
    roomForUnusedBytes: roomForUnusedBytes(pools, thresholds),
    deadbandBytes: deadband,
    leastDeadbandBytes,
    thresholds,
    maxFileBytes: Math.min(
      totalBytes * config.vmtouch_max_file_size_ratio,
      bytesOr(config.vmtouch_max_file_size, pools, Infinity),
    ),
    chunkBytes: Math.min(
      bytesOr(config.vmtouch_chunk_target_bytes, pools, totalBytes * CHUNK_RATIO.byDefault),
      largestChunk,
    ),
  };
}
