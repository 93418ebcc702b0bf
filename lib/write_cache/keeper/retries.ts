import { Backoff } from "../../base/backoff.ts";
import type { Path } from "../../base/path.ts";
import type { Step, StepFailure } from "./steps.ts";

/** A passing cause is gone within seconds, and a lasting one should cost few tries a day. */
const FIRST_WAIT_MS = 5000;
const LONGEST_WAIT_MS = 600_000;
/** The share of a wait that stays when its users have gone, since others may come and go quickly. */
const WAIT_ONCE_FREE = 1 / 16;

interface Wait extends StepFailure {
  action: Step["action"];
  path: Path | undefined;
  backoff: Backoff;
  failedAt: number;
}

type Key = Pick<Step, "action" | "path">;

/** The clock of all retries. It is never set, and unlike the meter's it runs during a pin or unpin. */
export function nowSeconds(): number {
  return performance.now() / 1000;
}

function keyOf({ action, path }: Key): string {
  return `${action} ${path ?? ""}`;
}

/** The steps that have failed. Each waits twice as long as the last time before it is tried again. */
export class Retries {
  readonly #waits = new Map<string, Wait>();

  get(step: Key): Wait | undefined {
    return this.#waits.get(keyOf(step));
  }

  pathsOf(action: Step["action"]): Path[] {
    return [...this.#waits.values()].flatMap((wait) => (wait.action === action && wait.path) || []);
  }

  allows(step: Key, now: number): boolean {
    return !this.get(step)?.backoff.remainingMs(now * 1000);
  }

  add({ action, path }: Key, failure: StepFailure, now: number, atMostSeconds = Infinity): void {
    const longestMs = Math.min(LONGEST_WAIT_MS, atMostSeconds * 1000);
    const earlier = this.get({ action, path })?.backoff;
    const backoff = earlier?.longestMs === longestMs
      ? earlier
      : new Backoff(FIRST_WAIT_MS, longestMs);
    backoff.fail(now * 1000);
    this.#waits.set(keyOf({ action, path }), { ...failure, action, path, backoff, failedAt: now });
  }

  remove(step: Key): void {
    this.#waits.delete(keyOf(step));
  }

  clear(): void {
    this.#waits.clear();
  }

  /** Ends the wait for a directory whose users have all gone, and drops what nobody has retried. */
  review(now: number, isAlive: (pid: number) => boolean): void {
    for (const [key, wait] of this.#waits) {
      if (now - wait.failedAt > 2 * LONGEST_WAIT_MS / 1000) this.#waits.delete(key);
      else if (wait.users?.length && !wait.users.some(isAlive)) {
        wait.backoff.shorten(WAIT_ONCE_FREE);
        wait.users = [];
      }
    }
  }
}
