// Making another thread repeat a system call that fails with ESTALE. The kernel does that by itself
// for most calls that take a path, but not for those listed here.
import { sleepSync } from "../../base/sleep.ts";
import { readKernelFile } from "../files/fs.ts";
import { bind, ERRNO, perArch, unless } from "../libc.ts";
import { GONE_OR_FORBIDDEN } from "./process_tree.ts";
import { interruptThread, releaseThreads } from "./ptrace.ts";

const libc = bind({
  ptraceRegisters: { name: "ptrace", parameters: ["i32", "i32", "usize", "buffer"], result: "i32" },
});

const NOT_RETRIED = {
  inotify_add_watch: perArch(254, 27),
  fanotify_mark: perArch(301, 263),
  bind: perArch(49, 200),
  connect: perArch(42, 203),
  sendto: perArch(44, 206),
  sendmsg: perArch(46, 211),
  sendmmsg: perArch(307, 269),
  name_to_handle_at: perArch(303, 264),
  mount: perArch(165, 40),
  open_tree: 428,
};
const PTRACE = { getRegs: 0x4204, setRegs: 0x4205 };
const NT_PRSTATUS = 1n;
/** Indexes into `struct user_regs_struct`. */
const REGISTER = perArch({ count: 27, result: 10, next: 16 }, { count: 34, result: 0, next: 32 });
const CALL_INSTRUCTION_BYTES = perArch(2n, 4n);
/**
 * How long to wait for a thread to stop. Only one that gets no processor takes more than a moment.
 */
const PATIENCE_MS = 5000;
/**
 * Other callers wait for as long as we wait for a thread to stop. So we wait only `first`, and then
 * look at a slow thread every `between`, while the others are answered.
 */
const STOP_WAIT_MS = { first: 20, between: 10 };

interface BlockedCall {
  thread: number;
  number: number;
  firstArgument: bigint;
}

function pollFor<T>(probe: () => T | undefined): T | undefined {
  for (const deadline = performance.now() + PATIENCE_MS; performance.now() < deadline;) {
    const found = probe();
    if (found !== undefined) return found;
    sleepSync(1);
  }
  return undefined;
}

/** The call in which `thread` waits for us, if it is one that the kernel does not retry. */
export function callNotRetried(thread: number): BlockedCall | undefined {
  const line = pollFor(() => {
    const text = unless(GONE_OR_FORBIDDEN, () => readKernelFile(`/proc/${thread}/syscall`)) ?? "";
    return text.startsWith("running") ? undefined : text;
  });
  const [number, argument = "0"] = (line ?? "").split(" ");
  if (!Object.values(NOT_RETRIED).includes(Number(number))) return undefined;
  return { thread, number: Number(number), firstArgument: BigInt(argument) };
}

/** One write of the registers, so that the thread is sound whenever we are killed. */
function rewind({ thread, number, firstArgument }: BlockedCall): void {
  const registers = new BigInt64Array(new ArrayBuffer(8 * REGISTER.count));
  const address = Deno.UnsafePointer.value(Deno.UnsafePointer.of(registers));
  const iovec = BigUint64Array.of(address, BigInt(registers.byteLength));
  if (libc.ptraceRegisters(PTRACE.getRegs, thread, NT_PRSTATUS, iovec) < 0) return;
  const is32Bit = Number(iovec[1]) !== registers.byteLength;
  if (is32Bit || registers[REGISTER.result] !== BigInt(-ERRNO.ESTALE)) return;
  registers[REGISTER.result] = perArch(BigInt(number), firstArgument); // what the result replaced
  registers[REGISTER.next]! -= CALL_INSTRUCTION_BYTES;
  libc.ptraceRegisters(PTRACE.setRegs, thread, NT_PRSTATUS, iovec);
}

function releaseWhenStopped(patienceMs: number): void {
  if (!releaseThreads(patienceMs)) setTimeout(() => releaseWhenStopped(0), STOP_WAIT_MS.between);
}

/**
 * `fail` ends the call with ESTALE. Returns false, with nothing done, where ptrace is refused. A
 * timer lets go of a thread that is slow to stop, so call `finishRestarts` before other long work.
 */
export function restartCall(call: BlockedCall, fail: () => void): boolean {
  if (!interruptThread(call.thread, () => rewind(call))) return false;
  try {
    fail();
  } finally {
    releaseWhenStopped(STOP_WAIT_MS.first);
  }
  return true;
}

/** None of the threads may need an answer from this process to get out of its call. */
export function finishRestarts(): void {
  releaseThreads(Infinity);
}
