import { bind } from "../libc.ts";
import { readAbout } from "./process_tree.ts";

const libc = bind({
  kill: { parameters: ["i32", "i32"], result: "i32" },
  raise: { parameters: ["i32"], result: "i32" },
  sigaction: { parameters: ["i32", "buffer", "buffer"], result: "i32" },
  pthread_sigmask: { parameters: ["i32", "buffer", "buffer"], result: "i32" },
  prctl: { parameters: ["i32", "u64"], result: "i32" },
});

// deno-fmt-ignore
export const SIGNAL = {
  SIGHUP: 1, SIGINT: 2, SIGQUIT: 3, SIGABRT: 6, SIGKILL: 9, SIGUSR1: 10, SIGUSR2: 12, SIGPIPE: 13,
  SIGALRM: 14, SIGTERM: 15, SIGCHLD: 17, SIGCONT: 18, SIGTSTP: 20, SIGURG: 23, SIGVTALRM: 26,
  SIGWINCH: 28, SIGPWR: 30,
} as const;
export type SignalName = keyof typeof SIGNAL;

const ACTIONS = { default: 0, ignore: 1 };
const SIGACTION_BYTES = 152;
const SIGSET_BYTES = 128;
const SIG_SETMASK = 2;
const PR_SET_DUMPABLE = 4;

/** A set of signals as the kernel keeps it. */
export function signalMask(...signals: readonly number[]): bigint {
  return signals.reduce((mask, signal) => mask | 1n << BigInt(signal - 1), 0n);
}

/** The signals that a process ignores ("SigIgn"), or has yet to take ("ShdPnd"). */
export function readSignalMask(pid: number, field: "SigIgn" | "ShdPnd"): bigint {
  const status = readAbout(pid, "status");
  return BigInt(`0x${new RegExp(`^${field}:\\s*(\\w+)`, "m").exec(status)?.[1] ?? 0}`);
}

/** The `sigset_t` of all signals. */
export function allSignals(): Uint8Array<ArrayBuffer> {
  return new Uint8Array(SIGSET_BYTES).fill(0xff);
}

/** The `sigset_t` of the signals that this thread blocks. */
export function blockedSignals(): Uint8Array<ArrayBuffer> {
  const blocked = new Uint8Array(SIGSET_BYTES);
  libc.pthread_sigmask(SIG_SETMASK, null, blocked);
  return blocked;
}

export function withSignalsBlocked<T>(work: () => T): T {
  const usual = blockedSignals();
  libc.pthread_sigmask(SIG_SETMASK, allSignals(), null);
  try {
    return work();
  } finally {
    libc.pthread_sigmask(SIG_SETMASK, usual, null);
  }
}

/** A process that has gone needs no signal. */
export function sendSignal(pid: number, signal: number): void {
  libc.kill(pid, signal);
}

/** Returns a function that brings back the handling that was in force. */
export function setAction(signal: number, action: keyof typeof ACTIONS): () => void {
  const previous = new Uint8Array(SIGACTION_BYTES);
  libc.sigaction(signal, new Uint8Array(SIGACTION_BYTES).fill(ACTIONS[action], 0, 1), previous);
  return () => void libc.sigaction(signal, previous, null);
}

/** Stops as Ctrl-Z would have stopped us, and returns once we are continued. */
export function suspendSelf(): void {
  const restore = setAction(SIGNAL.SIGTSTP, "default");
  libc.raise(SIGNAL.SIGTSTP);
  restore();
}

/** Ends this process by a signal, without a core dump. Returns if the kernel spares us: as PID 1. */
export function dieBy(signal: number): void {
  libc.prctl(PR_SET_DUMPABLE, 0n);
  setAction(signal, "default");
  libc.raise(signal);
}
