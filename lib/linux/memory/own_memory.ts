// Keeping this process small.
import { bind } from "../libc.ts";

const libc = bind({
  mallopt: { parameters: ["i32", "i32"], result: "i32" },
  malloc_trim: { parameters: ["usize"], result: "i32" },
});

const M_MMAP_THRESHOLD = -3;
/**
 * The heap is worth collecting once it has grown by `muchBytes`, which is more than the young
 * generation that V8 sweeps by itself. A process whose heap grows by less than `idleGrowthBytes`
 * between two checks is idle.
 */
const GARBAGE = { muchBytes: 4 * 2 ** 20, idleGrowthBytes: 2 ** 20 };
/** Work that lasted this long has left enough garbage for a thorough collection. */
const LONG_WORK_MS = 500;
/**
 * Long work reads the size of the process at most every `checkMs`, which costs little, and collects
 * once that has grown by `growthBytes`. So the peak stays near what the work really holds.
 */
const LONG_WORK = { checkMs: 5, growthBytes: 4 * 2 ** 20 };

/** Stops malloc from moving large buffers onto its heap, where freeing them returns nothing. */
export function keepLargeBuffersApart(): void {
  libc.mallopt(M_MMAP_THRESHOLD, 128 * 1024);
}

/** Gives back what is no longer used. V8 would first let the process grow by as much again. */
export function collectGarbage(thorough = false): void {
  const { gc } = globalThis as { gc?(options: object): void };
  gc?.(thorough ? { type: "major", flavor: "last-resort" } : { type: "major" });
  libc.malloc_trim(0n);
}

let checkedAtMs = 0;
/** The smallest that the process has been since `collectIfGrown` last collected. */
let least = { rss: Infinity, heapUsed: Infinity };

/**
 * For long work that never returns to the event loop, and whose garbage is mostly buffers, which V8
 * does not see grow. Call it often: it collects whenever the process has grown a little.
 */
export function collectIfGrown(): void {
  if (performance.now() - checkedAtMs < LONG_WORK.checkMs) return;
  // The heap keeps the pages that it has once had, so its garbage is watched by itself.
  const { rss, heapUsed } = Deno.memoryUsage();
  least.rss = Math.min(least.rss, rss);
  least.heapUsed = Math.min(least.heapUsed, heapUsed);
  if (Math.max(rss - least.rss, heapUsed - least.heapUsed) > LONG_WORK.growthBytes) {
    collectGarbage();
    least = Deno.memoryUsage();
  }
  checkedAtMs = performance.now();
}

/** Collects garbage after work, since an idle V8 would keep it. */
export class IdleCollector {
  #busySinceMs: number | undefined = 0;
  #collectedHeapBytes = 0;
  #lastHeapBytes = 0;

  /** Collects when a spell of work has just ended. */
  setIdle(isIdle: boolean): void {
    if (!isIdle) this.#busySinceMs ??= performance.now();
    if (!isIdle || this.#busySinceMs === undefined) return;
    this.#collect(performance.now() - this.#busySinceMs > LONG_WORK_MS);
    this.#busySinceMs = undefined;
  }

  /** Collects if garbage has added up, and hardly grows. While it grows, V8 collects by itself. */
  afterCheck(tookMs: number): void {
    if (this.#busySinceMs !== undefined) return;
    const before = this.#lastHeapBytes;
    const heapBytes = this.#lastHeapBytes = Deno.memoryUsage().heapUsed;
    const hasGarbage = heapBytes > this.#collectedHeapBytes + GARBAGE.muchBytes &&
      heapBytes < before + GARBAGE.idleGrowthBytes;
    if (hasGarbage || tookMs > LONG_WORK_MS) this.#collect(true);
  }

  #collect(thorough: boolean): void {
    collectGarbage(thorough);
    this.#collectedHeapBytes = Deno.memoryUsage().heapUsed;
  }
}
