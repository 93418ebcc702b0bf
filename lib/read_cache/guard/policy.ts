// What the memory guard does with a reading: pure functions.
import { MiB } from "../../base/units.ts";
import type { Pressure } from "../../linux/memory/pressure.ts";
import {
  headroomBytes,
  isBelowFloor,
  type Pools,
  requiredBytes,
  type Thresholds,
} from "../budget/budget.ts";

/** The fastest that programs have been seen to fill RAM; earlyoom assumes the same. */
const WORST_ALLOCATION_BYTES_PER_MS = 6000 * MiB / 1000;
/** Use may be above the ceiling for this long. Looking that often costs a quarter of 1% of a core. */
export const REACTION_MS = 80;
/** Even with no memory left, the guard must leave the processor to the programs that free some. */
const SHORTEST_SLEEP_MS = 10;
/** How often to look for new cgroup limits and at pressure, and so the longest sleep. */
export const ROUND_MS = 4000;
/** A healthy machine that streams files through its cache waits for memory far less than this. */
const STALL_RATIO = 0.2;

/** With this share of the machine's memory left, earlyoom and systemd-oomd may start to kill. */
export const OOM_DAEMON_RATIO = 0.1;

interface Shortage {
  neededBytes: number;
  availableBytes: number;
  requiredBytes: number;
}

/** The worst excess over the ceiling. Below the floor, everything is needed. */
export function findShortage(pools: Pools, limits: Thresholds): Shortage | undefined {
  let worst: Shortage | undefined;
  for (const pool of pools) {
    const neededBytes = isBelowFloor(pool, limits) ? Infinity : -headroomBytes(pool, limits);
    if (neededBytes <= (worst?.neededBytes ?? 0)) continue;
    worst = {
      neededBytes,
      availableBytes: pool.availableBytes,
      requiredBytes: requiredBytes(pool, limits),
    };
  }
  return worst;
}

/**
 * Soon enough to see a crossing of the ceiling in time, and always before memory could fall to
 * `fatalBytes`, where programs are killed.
 */
export function sleepMs(availableBytes: number, requiredBytes: number, fatalBytes: number): number {
  const untilCeiling = Math.max(availableBytes - requiredBytes, 0) / WORST_ALLOCATION_BYTES_PER_MS;
  const untilFatal = (availableBytes - fatalBytes) / WORST_ALLOCATION_BYTES_PER_MS;
  const sleep = Math.min(ROUND_MS, untilCeiling + REACTION_MS, untilFatal);
  return Math.max(Math.floor(sleep), SHORTEST_SLEEP_MS);
}

/**
 * Whether programs spent much of a period waiting for memory. Stalls without reclaim in our own pool
 * come from some other cgroup's limit, which no release of ours would ease.
 */
export function isStalling(before: Pressure, after: Pressure, elapsedMs: number): boolean {
  return after.scannedPages > before.scannedPages &&
    after.stalledMs - before.stalledMs > elapsedMs * STALL_RATIO;
}
