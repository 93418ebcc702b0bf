// A list of C library calls that a thread or a process makes without any JavaScript. Each call is a
// makecontext(3) context that links to the next. What a call returns is lost, but its errno is not.
import { toPath } from "../../base/path.ts";
import { Fd, O } from "../fd.ts";
import { bind, check, cString } from "../libc.ts";
import { pollAsync } from "../poll.ts";
import { withSignalsBlocked } from "./signals.ts";

const libc = bind({
  dlsym: { parameters: ["usize", "buffer"], result: "usize" },
  getcontext: { parameters: ["usize"], result: "i32" },
  makecontext: {
    parameters: ["usize", "usize", "i32", "u64", "u64", "u64", "u64", "u64", "u64"],
    result: "void",
  },
  socketpair: { parameters: ["i32", "i32", "i32", "buffer"], result: "i32" },
});

const [AF_UNIX, SOCK_STREAM] = [1, 1];
/** A frame begins with a `ucontext_t`, which is larger on arm64. The rest is the call's stack. */
const CONTEXT_BYTES = 5120;
/** Places in a `ucontext_t`, in 64-bit words. They are the same on both architectures. */
const CONTEXT = { link: 1, stack: 2, stackBytes: 4 };
const STACK_ALIGNMENT = 16;

export type Argument = number | bigint | ArrayBufferView<ArrayBuffer>;
/** A function of the C library, and up to six arguments. */
export type Call = readonly [name: string, ...Argument[]];

export function addressOf(bytes: ArrayBufferView<ArrayBuffer>): number {
  return Number(Deno.UnsafePointer.value(Deno.UnsafePointer.of(bytes)));
}

export function functionAt(name: string): bigint {
  return libc.dlsym(0n, cString(toPath(name)));
}

function fillFrame([name, ...given]: Call, frame: Uint8Array<ArrayBuffer>, next: number): void {
  const base = addressOf(frame);
  let free = CONTEXT_BYTES;
  const [a = 0n, b = 0n, c = 0n, d = 0n, e = 0n, f = 0n] = given.map((argument) => {
    if (typeof argument !== "object") return BigInt(argument);
    frame.set(new Uint8Array(argument.buffer, argument.byteOffset, argument.byteLength), free);
    const address = base + free;
    free += Math.ceil(argument.byteLength / STACK_ALIGNMENT) * STACK_ALIGNMENT;
    return BigInt(address);
  });
  libc.getcontext(BigInt(base));
  const context = new BigUint64Array(frame.buffer, frame.byteOffset);
  context[CONTEXT.link] = BigInt(next);
  context[CONTEXT.stack] = BigInt(base + free);
  context[CONTEXT.stackBytes] = BigInt(frame.length - free);
  libc.makecontext(BigInt(base), functionAt(name), 6, a, b, c, d, e, f);
}

/**
 * Lays out the calls in `memory`, one to a frame, each with a copy of its buffers. `setcontext` on
 * that memory makes them, with all signals blocked. The last leads to the frame at `afterwards`.
 */
export function linkCalls(
  calls: readonly Call[],
  memory: Uint8Array<ArrayBuffer>,
  frameBytes: number,
  afterwards: number = 0,
): void {
  const base = addressOf(memory);
  withSignalsBlocked(() =>
    calls.forEach((call, i) => {
      const end = (i + 1) * frameBytes;
      const next = i === calls.length - 1 ? afterwards : base + end;
      fillFrame(call, memory.subarray(end - frameBytes, end), next);
    })
  );
}

/** A chain reports its errno by writing it to `theirs`. */
export function reportingSockets(): { ours: Fd; theirs: Fd } {
  const ends = new Int32Array(2);
  check(libc.socketpair(AF_UNIX, SOCK_STREAM | O.CLOEXEC, 0, ends), "make a socket");
  return { ours: new Fd(ends[0]!), theirs: new Fd(ends[1]!) };
}

/** Undefined if the chain's process has died. */
export function readErrno(socket: Fd): number | undefined {
  const word = new Int32Array(1);
  return socket.read(new Uint8Array(word.buffer)) === word.byteLength ? word[0] : undefined;
}

export async function awaitErrno(socket: Fd): Promise<number | undefined> {
  while (await pollAsync([socket], -1) === "nothing");
  return readErrno(socket);
}
