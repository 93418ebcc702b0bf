// A cgroup has one limit for heap and cache together. Moving it with the heap bounds the cache alone.
import { MiB } from "../base/units.ts";
import type { CgroupUse } from "../linux/memory/command_cgroup.ts";

/** Under a hard limit, the cache is all that a growing heap can take until our next poll. */
const LEAST_CACHE_UNDER_HARD_LIMIT_BYTES = 16 * MiB;
/**
 * A limit may lie this far above the present use, and rises by this when the command has no other
 * room.
 */
export const STEP_BYTES = 4 * MiB;

interface LimitPolicy {
  maxCacheBytes: number;
  /** At a hard limit (v1), an allocation fails unless the kernel can reclaim something. */
  hard: boolean;
}

export function chooseLimit(use: CgroupUse, limitBytes: number, policy: LimitPolicy): number {
  const { totalBytes, cacheBytes, dirtyBytes, writebackBytes } = use;
  const least = policy.hard ? LEAST_CACHE_UNDER_HARD_LIMIT_BYTES : 0;
  const cacheLimit = Math.max(policy.maxCacheBytes, least);
  // With little cache there is nothing to bound, so a heap alone never meets a limit.
  if (cacheBytes <= cacheLimit / 2) return Infinity;
  const wanted = Math.max(0, totalBytes - cacheBytes) + cacheLimit;
  // Reclaim waits for pages on their way to the disk, but gives up on other dirty ones.
  const nothingToReclaim = writebackBytes === 0 && cacheBytes - dirtyBytes < STEP_BYTES;
  if (use.starved || (policy.hard && nothingToReclaim)) {
    return Math.max(wanted, totalBytes + STEP_BYTES);
  }
  // Setting a limit below the present use waits for reclaim, and we must not wait for the disk.
  const unwritten = dirtyBytes + writebackBytes > STEP_BYTES;
  return unwritten ? Math.max(wanted, Math.min(limitBytes, totalBytes + STEP_BYTES)) : wanted;
}
