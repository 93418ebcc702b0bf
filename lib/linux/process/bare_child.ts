// A child that has no program: it makes a fixed list of C library calls, and takes about 200 KiB.
// Another copy of the runtime would take fifty times that.
//
// It is a fork of this process that never returns to JavaScript. Its first calls unmap all that
// the others do not need.
import { toPath } from "../../base/path.ts";
import { MiB } from "../../base/units.ts";
import { bind, check, cString, PAGE_BYTES, syscall } from "../libc.ts";
import {
  addressOf,
  awaitErrno,
  type Call,
  functionAt,
  linkCalls,
  readErrno,
  reportingSockets,
} from "./call_chain.ts";
import { type Ending, endingOf } from "./posix_spawn.ts";
import { readAbout } from "./process_tree.ts";
import { SIGNAL, signalMask, withSignalsBlocked } from "./signals.ts";

const libc = bind({
  clone: { parameters: ["usize", "usize", "i32", "usize"], result: "i32" },
  close_range: syscall("u32", "u32", "u32"),
  pthread_self: { parameters: [], result: "usize" },
  waitpid: { parameters: ["i32", "buffer", "i32"], result: "i32" },
  __errno_location: { parameters: [], result: "usize" },
});

const SYS_CLOSE_RANGE = 436;
const LAST_FD = 2 ** 31 - 1;
const PR = { SET_PDEATHSIG: 1, SET_NAME: 15 };
const [POLLIN, WNOHANG] = [1, 1];
/** Room for a context, and for the stack of a function that only makes a system call. */
const FRAME_BYTES = 8192;
/** The C library, its loader, and what the kernel maps by itself. */
const NEEDED = /(\/(libc[.-]|ld-)[^/]*|\[(vdso|vvar\w*|uprobes)\])$/;
/**
 * A library's zeroed data follows its last mapping, without a name. glibc has about 50 KiB of it.
 */
const ZEROED_DATA_BYTES = MiB / 8;

/** Addresses, from `start` up to but not including `end`. */
type Area = readonly [start: number, end: number];

interface BareChild {
  pid: number;
  /** The `errno` that its calls have left: 0 if none failed. Undefined if it has died. */
  done: Promise<number | undefined>;
  exit: Promise<Ending>;
}

/** A bare child has to close all our files with one call, which takes Linux 5.9. */
export function canStartBareChild(): boolean {
  return libc.close_range(SYS_CLOSE_RANGE, LAST_FD, LAST_FD, 0) === 0;
}

/** The calls that leave nothing mapped but `kept`, the C library and this thread's variables. */
function unmapAllBut(kept: readonly Area[]): Call[] {
  const areas = [libc.pthread_self(), libc.__errno_location()].map(Number)
    .map((at): Area => [at - 2 * PAGE_BYTES, at + 2 * PAGE_BYTES]).concat(kept);
  let top = 0;
  for (const [line, from, to] of readAbout(Deno.pid, "maps").matchAll(/^(\w+)-(\w+) .*/gm)) {
    if (line.endsWith("[vsyscall]")) continue;
    top = parseInt(to!, 16);
    if (NEEDED.test(line)) areas.push([parseInt(from!, 16), top + ZEROED_DATA_BYTES]);
  }
  const calls: Call[] = [];
  let at = 0;
  for (const [start, end] of [...areas.sort((a, b) => a[0] - b[0]), [top, top] as const]) {
    const length = Math.floor(start / PAGE_BYTES) * PAGE_BYTES - at;
    if (length > 0) calls.push(["munmap", at, length]);
    at = Math.max(at, Math.ceil(end / PAGE_BYTES) * PAGE_BYTES);
  }
  return calls;
}

/** `makeCalls` is told which memory holds the calls themselves. Returns the child's pid. */
function fork(makeCalls: (own: Area) => Call[]): number {
  // Keeping this memory splits one area to unmap in two, which takes one more frame. The other
  // spare frames are the stack that `clone` begins on.
  const room = (makeCalls([0, 0]).length + 3) * FRAME_BYTES;
  const memory = new Uint8Array(room);
  const base = addressOf(memory);
  linkCalls(makeCalls([base, base + room]), memory, FRAME_BYTES);
  const start = functionAt("setcontext");
  // The child must never run one of our signal handlers, which it is about to unmap.
  return withSignalsBlocked(() => {
    const pid = libc.clone(start, BigInt(base + room), SIGNAL.SIGCHLD, BigInt(addressOf(memory)));
    return check(pid, "start a worker");
  });
}

const waiters = new Map<number, (ending: Ending) => void>();

function reapEnded(): void {
  const status = new Int32Array(1);
  for (const [pid, resolve] of waiters) {
    if (libc.waitpid(pid, status, WNOHANG) === 0) continue;
    resolve(endingOf(status[0]!));
    waiters.delete(pid);
  }
  if (waiters.size === 0) Deno.removeSignalListener("SIGCHLD", reapEnded);
}

function endOf(pid: number): Promise<Ending> {
  if (waiters.size === 0) Deno.addSignalListener("SIGCHLD", reapEnded);
  const ended = new Promise<Ending>((resolve) => waiters.set(pid, resolve));
  reapEnded();
  return ended;
}

/**
 * The child has a session of its own and none of our files. Of our memory it has only `kept`. After
 * its calls it waits, until it is killed or we end.
 */
export function startBareChild(name: string, kept: Area, calls: readonly Call[]): BareChild {
  const sockets = reportingSockets();
  const { ours } = sockets;
  const errnoAt = libc.__errno_location();
  const report: Call = ["write", sockets.theirs.fd, errnoAt, 4];
  let pid: number;
  try {
    using theirs = sockets.theirs;
    pid = fork((own) => [
      ["prctl", PR.SET_PDEATHSIG, SIGNAL.SIGKILL],
      ["prctl", PR.SET_NAME, cString(toPath(name))],
      ["setsid"],
      ["syscall", SYS_CLOSE_RANGE, 0, theirs.fd - 1, 0],
      ["syscall", SYS_CLOSE_RANGE, theirs.fd + 1, LAST_FD, 0],
      ["sigaction", SIGNAL.SIGTERM, new Uint8Array(160), 0], // all zeros is the default action
      ...unmapAllBut([kept, own]),
      ["memset", errnoAt, 0, 4],
      report,
      ...calls,
      report,
      [
        "ppoll",
        Int32Array.of(theirs.fd, POLLIN),
        1,
        0,
        BigInt64Array.of(~signalMask(SIGNAL.SIGTERM)),
      ],
      ["_exit", 0],
    ]);
  } catch (error) {
    ours.close();
    throw error;
  }
  readErrno(ours); // until then, a change to its session's priority would change ours
  const done = awaitErrno(ours);
  const exit = endOf(pid);
  Promise.all([done, exit]).then(() => ours.close());
  return { pid, done, exit };
}
