// Trying to change a pin's mounts until the programs that are passing through have left.
import { sleepSync } from "../../base/sleep.ts";
import type { Barrier } from "../../linux/mounts/fuse_barrier.ts";
import { Busy } from "../checks/busy_processes.ts";
import type { MountStack } from "./mount_stack.ts";

/**
 * How long each barrier keeps newcomers waiting while those inside finish. One of those may itself be
 * waiting at the barrier, for a second file, so everyone is let go before the next barrier.
 */
const WAIT_MS = [100, 100, 200, 600];
const BETWEEN_BARRIERS_MS = 100;
/** Each try catches the program that spoiled the one before, so a few are enough for a busy directory. */
const TRIES_FOR_EACH_BARRIER = 6;

/** A program has got in while the view was uncovered for an instant. Finding out which one is slow. */
export class SlippedIn extends Error {
  constructor(readonly explain: () => Busy) {
    super("a program has slipped in");
  }
}

/** Gives `attempt` a barrier, and the time for which it may wait for users. Throws Busy in the end. */
export function tryWithBarrier<T>(
  stack: MountStack,
  attempt: (barrier: Barrier, waitMs: number) => T,
): T {
  let barrier: Barrier | undefined;
  using cleanup = new DisposableStack();
  cleanup.defer(() => barrier?.[Symbol.dispose]());
  for (let [round, slips] = [0, 0];;) {
    try {
      return attempt(barrier ??= stack.newBarrier(), WAIT_MS[round]!);
    } catch (error) {
      if (error instanceof SlippedIn && ++slips < TRIES_FOR_EACH_BARRIER) continue;
      const cause = error instanceof SlippedIn ? error.explain() : error;
      if (!(cause instanceof Busy) || cause.lasting || ++round === WAIT_MS.length) throw cause;
      barrier?.[Symbol.dispose]();
      [barrier, slips] = [undefined, 0];
      sleepSync(BETWEEN_BARRIERS_MS);
    }
  }
}
