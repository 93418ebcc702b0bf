import { fading } from "./score.ts";

/** The ratio is meant to show the last hours, and not the life of the controller. */
const HALF_LIFE_SECONDS = 3600;

/** The share of recent opens that found their file locked. */
export class HitRate {
  opens = 0;
  #hits = 0;

  count(opens: number, wasLocked: boolean): void {
    this.opens += opens;
    if (wasLocked) this.#hits += opens;
  }

  fade(seconds: number): void {
    const factor = fading(Math.max(seconds, 0), HALF_LIFE_SECONDS);
    this.opens *= factor;
    this.#hits *= factor;
  }

  /** Null when there has been no open to speak of. */
  get ratio(): number | null {
    return this.opens < 0.5 ? null : Math.round(this.#hits / this.opens * 1000) / 1000;
  }
}
