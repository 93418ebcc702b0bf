// A thread that only makes the C library calls that it is handed, one at a time. It is for calls that
// change the thread that makes them. A thread of the runtime would take 40 ms and 15 MiB to start.
import { KiB } from "../../base/units.ts";
import { bind, perArch, SystemError } from "../libc.ts";
import {
  addressOf,
  awaitErrno,
  type Call,
  functionAt,
  linkCalls,
  readErrno,
  reportingSockets,
} from "./call_chain.ts";

const libc = bind({
  pthread_create: { parameters: ["buffer", "usize", "usize", "usize"], result: "i32" },
  pthread_join: { parameters: ["usize", "usize"], result: "i32" },
  pthread_self: { parameters: [], result: "usize" },
  __errno_location: { parameters: [], result: "usize" },
});

const SYS_EXIT = perArch(60, 93);
/** Far more than the deepest of the calls, `posix_spawn`, needs for its stack. */
const FRAME_BYTES = 32 * KiB;
/** A step clears errno, makes the call, reports errno, and waits for the next step. */
const STEP_BYTES = 4 * FRAME_BYTES;

export class BareThread implements Disposable {
  readonly #sockets = reportingSockets();
  /** All that the thread may use. None of it must be collected while the thread lives. */
  readonly #inUse: unknown[] = [];
  readonly #id: bigint;
  readonly #errnoAt: bigint;
  #nextStep = new Uint8Array(STEP_BYTES);

  constructor() {
    const id = new BigUint64Array(1);
    const first = BigInt(this.#linkStep([this.#waiting]));
    const code = libc.pthread_create(id, 0n, functionAt("setcontext"), first);
    if (code !== 0) throw new SystemError(code, "start a thread");
    this.#id = id[0]!;
    // Every thread has its errno at the same distance from its id, which is an address.
    this.#errnoAt = this.#id + libc.__errno_location() - libc.pthread_self();
  }

  /**
   * Makes the call, and returns its errno, which is 0 if it did not fail. Buffers are not copied,
   * so the call can write to them.
   */
  call(call: Call): number {
    this.#begin(call);
    return readErrno(this.#sockets.ours)!;
  }

  /** Like `call`, for a call that cannot end unless the calling thread goes on working. */
  async callAsync(call: Call): Promise<number> {
    this.#begin(call);
    return (await awaitErrno(this.#sockets.ours))!;
  }

  /** No call may be under way. */
  [Symbol.dispose](): void {
    const { ours, theirs } = this.#sockets;
    if (ours.fd < 0) return;
    this.#run([["syscall", SYS_EXIT, 0]]);
    libc.pthread_join(this.#id, 0n);
    ours.close();
    theirs.close();
  }

  get #waiting(): Call {
    return ["read", this.#sockets.theirs.fd, new Uint8Array(1), 1];
  }

  #begin([name, ...given]: Call): void {
    this.#inUse.push(given);
    this.#run([
      ["memset", this.#errnoAt, 0, 4],
      [name, ...given.map((one) => typeof one === "object" ? addressOf(one) : one)],
      ["write", this.#sockets.theirs.fd, this.#errnoAt, 4],
      this.#waiting,
    ]);
  }

  #run(calls: readonly Call[]): void {
    this.#linkStep(calls);
    this.#sockets.ours.writeAll(new Uint8Array(1));
  }

  /** Fills the memory that the last step leads to, and returns its address. */
  #linkStep(calls: readonly Call[]): number {
    const step = this.#nextStep;
    this.#inUse.push(step);
    this.#nextStep = new Uint8Array(STEP_BYTES);
    linkCalls(calls, step, FRAME_BYTES, addressOf(this.#nextStep));
    return addressOf(step);
  }
}
