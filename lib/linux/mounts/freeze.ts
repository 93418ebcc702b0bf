// Holding up every write to a filesystem. Reads go on. The kernel does not undo this for a process
// that dies or is stopped.
import type { Fd } from "../fd.ts";
import { bind, check, checkBlocking, perArch, syscall, unless } from "../libc.ts";
import { SIGNAL } from "../process/signals.ts";

const libc = bind({
  ioctl: { parameters: ["i32", "u64", "usize"], result: "i32" },
  ioctlOnThread: {
    name: "ioctl",
    parameters: ["i32", "u64", "usize"],
    result: "i32",
    nonblocking: true,
  },
  // glibc has these in another library before 2.34.
  timer_create: syscall("i32", "buffer", "buffer"),
  timer_settime: syscall("i32", "i32", "buffer", "buffer"),
  timer_delete: syscall("i32"),
});
const FIFREEZE = 0xc0045877n;
const FITHAW = 0xc0045878n;
const SYS_TIMER = { create: perArch(222, 107), set: perArch(223, 110), delete: perArch(226, 111) };
const CLOCK_MONOTONIC = 1;
/**
 * Several timers send SIGCONT in turn. A stop discards a SIGCONT that is waiting for a thread in a
 * long call, and the timer that sent it never fires again. The next timer's signal goes to another
 * thread, so one stop ends one timer at most.
 */
const CONTINUE_TIMERS = 3;

/**
 * Waits for the writes that are under way, and makes the next store through a mapping fault.
 * Returns false if the filesystem was frozen already.
 */
export function freeze(directory: Fd): boolean {
  const call = () => libc.ioctl(directory.fd, FIFREEZE, 0n);
  return unless(["EBUSY"], () => checkBlocking(call, "freeze", directory.path)) === 0;
}

/** `freeze` for a thread that has other work. It cannot tell why a call has failed. */
export async function freezeOnThread(directory: Fd): Promise<void> {
  await libc.ioctlOnThread(directory.fd, FIFREEZE, 0n);
}

/** Returns whether it was frozen. */
export function thaw(directory: Fd): boolean {
  const call = () => libc.ioctl(directory.fd, FITHAW, 0n);
  return unless(["EINVAL"], () => checkBlocking(call, "thaw", directory.path)) === 0;
}

function startContinueTimer(firstSeconds: number): number {
  const event = new Int32Array(16).fill(SIGNAL.SIGCONT, 2, 3);
  const timer = new Int32Array(1);
  check(libc.timer_create(SYS_TIMER.create, CLOCK_MONOTONIC, event, timer), "make a timer");
  const times = BigInt64Array.from([CONTINUE_TIMERS, 0, firstSeconds, 0], BigInt);
  check(libc.timer_settime(SYS_TIMER.set, timer[0]!, 0, times, null), "set a timer");
  return timer[0]!;
}

/** Until the result is disposed of, kernel timers undo any SIGSTOP or Ctrl-Z within a second. */
export function continueWhenStopped(): Disposable {
  let timers: number[] = [];
  const replaceTimers = (count: number) => {
    const old = timers;
    timers = Array.from({ length: count }, (_, i) => startContinueTimer(i + 1));
    for (const timer of old) libc.timer_delete(SYS_TIMER.delete, timer);
  };
  // The timers are renewed, because each stop may have ended one, and because from Linux 6.13 a
  // timer whose signal has no handler fires only once.
  const renew = () => replaceTimers(CONTINUE_TIMERS);
  Deno.addSignalListener("SIGCONT", renew);
  renew();
  return {
    [Symbol.dispose]() {
      Deno.removeSignalListener("SIGCONT", renew);
      replaceTimers(0);
    },
  };
}
