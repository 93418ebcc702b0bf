import { log } from "../../base/output/log.ts";
import { formatBytes, KiB, MiB } from "../../base/units.ts";
import type { Holdings } from "./budget.ts";

/**
 * Programs that read evicted files again at this rate, and this much, are short of cache. The rate
 * is low because the multi-generational LRU counts only some of their refaults.
 */
const REFAULTS = { bytesPerSecond: 256 * KiB, leastBytes: MiB };
/** Programs count as short of cache for this long afterwards, which spans an hourly job. */
const SHORTAGE_MS = 2 * 3600_000;

/**
 * How far files with no history may fill the budget. They grow only into free memory, and give way
 * when programs have to read their own files again.
 */
export class FillBudget {
  /** Unused files are selected only while all locks together cost no more than this. */
  bytes = 0;
  sampledAtMs = -Infinity;
  #shortAtMs = -Infinity;
  #cachedBytes = 0;

  isCacheShort(nowMs: number): boolean {
    return nowMs < this.#shortAtMs + SHORTAGE_MS;
  }

  /** Lets unused files grow by `roomBytes`. Only refaults take back what is locked already. */
  allow(roomBytes: number, { costBytes, isLocking }: Holdings, deadbandBytes: number): void {
    if (!isLocking) this.#cachedBytes = 0;
    const byFreeMemory = costBytes + roomBytes;
    const allowed = Math.max(byFreeMemory, Math.min(byFreeMemory + this.#cachedBytes, this.bytes));
    if (Math.abs(allowed - this.bytes) > deadbandBytes) this.bytes = allowed;
  }

  /**
   * Lets unused files also grow by what is cached of them already, until the locker has locked
   * that.
   */
  allowCached(cachedBytes: number): void {
    this.bytes += this.#cachedBytes = cachedBytes;
  }

  /** Lowers the fill budget if `refaultedBytes` is large for the time since the last call. */
  noteRefaults(refaultedBytes: number, held: Holdings, deadbandBytes: number, nowMs: number): void {
    const seconds = (nowMs - this.sampledAtMs) / 1000;
    this.sampledAtMs = nowMs;
    if (refaultedBytes < Math.max(REFAULTS.leastBytes, REFAULTS.bytesPerSecond * seconds)) return;

    const relief = Math.min(Math.max(refaultedBytes, deadbandBytes), held.unusedBytes);
    this.bytes = Math.max(Math.min(this.bytes, held.costBytes) - relief, 0);
    this.#shortAtMs = nowMs;
    if (relief === 0) return;
    const [released, reread] = [relief, refaultedBytes].map(formatBytes);
    log.info(`Released ${released} of unused files: programs had to read ${reread} again`);
  }
}
