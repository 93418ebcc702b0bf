import { Backoff } from "../../base/backoff.ts";
import type { BudgetBounds } from "./budget.ts";

/** Beside a program that keeps taking memory, we read our files again at most this often. */
const LONGEST_WAIT_MS = 600_000;
/** A fall within this many waits of the last rise shows that the rise came too soon. */
const TOO_SOON_WAITS = 4;
/** Growth takes back at most this share of the spare memory at one check. */
const GROWTH_STEP_RATIO = 0.25;

/**
 * The budget in force. It falls at once and rises slowly: only past the
 * deadband, in steps, and after a wait that doubles each time a rise ends in another fall.
 */
export class DampedBudget {
  bytes = 0;
  #climbing = false;
  #backoff = new Backoff();
  #fellAt = -Infinity;
  #roseAt = -Infinity;

  get #waitSeconds(): number {
    return this.#backoff.delayMs / 1000;
  }

  /** At the start, and when the user has asked for a change. */
  reset(bounds: BudgetBounds): void {
    this.bytes = bounds.goalBytes;
    this.#climbing = false;
  }

  /** The cache had to stop at `remainingBytes`. Only the first fall after a rise lengthens the wait. */
  fallBack(remainingBytes: number, nowSeconds: number, checkSeconds: number): void {
    if (this.#roseAt >= this.#fellAt) {
      const roseTooSoon = nowSeconds - this.#roseAt < TOO_SOON_WAITS * this.#waitSeconds;
      const checkMs = checkSeconds * 1000;
      if (!roseTooSoon) this.#backoff = new Backoff(checkMs, Math.max(checkMs, LONGEST_WAIT_MS));
      this.#backoff.fail(nowSeconds * 1000);
    }
    this.bytes = Math.min(this.bytes, remainingBytes);
    this.#climbing = false;
    this.#fellAt = nowSeconds;
  }

  /** A budget that no longer fits is lowered even by less than a deadband. */
  lower(bounds: BudgetBounds): void {
    if (this.bytes > bounds.limitBytes) this.reset(bounds);
  }

  /** Once a check. */
  raise(bounds: BudgetBounds, nowSeconds: number): void {
    if (nowSeconds < this.#fellAt + this.#waitSeconds || this.bytes >= bounds.goalBytes) return;
    if (!this.#climbing && bounds.spareBytes - this.bytes <= bounds.deadbandBytes) return;
    const stepBytes = Math.max(bounds.spareBytes * GROWTH_STEP_RATIO, bounds.deadbandBytes);
    this.bytes = Math.min(bounds.goalBytes, Math.ceil(this.bytes + stepBytes));
    this.#climbing = this.bytes < bounds.goalBytes;
    this.#roseAt = nowSeconds;
  }
}
