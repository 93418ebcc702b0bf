// Stopping another program's thread for a moment, without its knowledge. The kernel lets it go on if
// the thread that stopped it ends.
import { sleepSync } from "../../base/sleep.ts";
import { bind } from "../libc.ts";

const libc = bind({
  ptrace: { parameters: ["i32", "i32", "usize", "usize"], result: "i32" },
  waitpid: { parameters: ["i32", "buffer", "i32"], result: "i32" },
});
const PTRACE = { detach: 17, seize: 0x4206, interrupt: 0x4207 };
const WAIT_FOR_THREAD_WITHOUT_BLOCKING = 0x40000001;

/** The threads that have yet to be let go, each with what to do once it has stopped. */
const interrupted = new Map<number, (() => void) | undefined>();

/**
 * Has `thread` stop on its way out of its call, until `releaseThreads`. Returns false where ptrace
 * is refused.
 */
export function interruptThread(thread: number, whenStopped?: () => void): boolean {
  if (libc.ptrace(PTRACE.seize, thread, 0n, 0n) < 0) return false;
  libc.ptrace(PTRACE.interrupt, thread, 0n, 0n);
  interrupted.set(thread, whenStopped);
  return true;
}

/**
 * Lets go of the interrupted threads that stop within `patienceMs`, and returns whether none is
 * left. Only a thread that has stopped can be let go, so the others need another call.
 */
export function releaseThreads(patienceMs: number): boolean {
  const status = new Int32Array(1);
  for (const deadline = performance.now() + patienceMs;; sleepSync(1)) {
    for (const [thread, whenStopped] of interrupted) {
      if (libc.waitpid(thread, status.fill(0), WAIT_FOR_THREAD_WITHOUT_BLOCKING) === 0) continue;
      whenStopped?.();
      // If a signal stopped the thread, that signal is delivered now.
      const heldSignal = status[0]! >> 16 === 0 ? status[0]! >> 8 : 0;
      libc.ptrace(PTRACE.detach, thread, 0n, BigInt(heldSignal));
      interrupted.delete(thread);
    }
    if (interrupted.size === 0 || performance.now() >= deadline) return interrupted.size === 0;
  }
}
