// How often to read fanotify's queue.
//
// The kernel merges what one process writes to one file between two reads, so a rate of writes is seen
// only up to the rate of reading. What the disk is given does not depend on that. So reads come faster
// than once a turn only while a writer whose rate matters is heard in every one of them.
import { clamp } from "../../base/numbers.ts";
import type { Settings } from "../keeper/settings.ts";
import { TURN_SECONDS } from "./amounts.ts";

/** At their fastest, reads come this many times as often as the writes that make a directory hot. */
const READS_PER_THRESHOLD = 2.5;
/** Even a threshold of 0 leaves figures worth showing. */
const LEAST_THRESHOLD = 4;
const SHORTEST_PAUSE_MS = 1;
/**
 * The pause while there is no pin and no write. Waking once a second was measured to take the whole
 * idle CPU budget.
 */
const IDLE_PAUSE_MS = 15_000;
/** How often the moving averages move on. */
const PERIOD_MS = { least: 50, most: 1000 };

export class ReadingPace {
  readonly periodMs: number;
  pauseMs: number;
  readonly #shortestMs: number;
  readonly #longestMs: { busy: number; idle: number };
  #heard = new Set<string>();
  #heardBefore = new Set<string>();
  #isBusy = false;

  constructor(settings: Settings, hasPins: boolean) {
    const halfLifeMs = settings.ema_half_life_seconds * 1000;
    const threshold = Math.max(settings.pin_above_writes_per_second, LEAST_THRESHOLD);
    this.periodMs = clamp(halfLifeMs / 4, PERIOD_MS.least, PERIOD_MS.most);
    this.#shortestMs = Math.max(1000 / (threshold * READS_PER_THRESHOLD), SHORTEST_PAUSE_MS);
    const upTo = (ms: number) => clamp(halfLifeMs / 2, this.periodMs, ms);
    const busy = upTo(TURN_SECONDS * 1000);
    this.#longestMs = { busy, idle: hasPins ? busy : upTo(IDLE_PAUSE_MS) };
    this.pauseMs = this.#shortestMs;
  }

  hasLimitsOf(other: ReadingPace): boolean {
    return this.periodMs === other.periodMs && this.#shortestMs === other.#shortestMs &&
      this.#longestMs.idle === other.#longestMs.idle;
  }

  /** `source` tells a process and its file from others, where their rate matters. */
  noteWrite(source: string | undefined): void {
    this.#isBusy = true;
    if (source !== undefined) this.#heard.add(source);
  }

  /** Ends a read, and gives the pause before the next. */
  next(isBehind: boolean): number {
    const isMerging = !this.#heard.isDisjointFrom(this.#heardBefore);
    const wantedMs = isMerging || isBehind ? this.pauseMs / 4 : this.pauseMs * 2;
    const longestMs = this.#longestMs[this.#isBusy ? "busy" : "idle"];
    [this.#heardBefore, this.#heard, this.#isBusy] = [this.#heard, new Set(), false];
    return this.pauseMs = Math.min(Math.max(wantedMs, this.#shortestMs), longestMs);
  }
}
