// Shows each file that a command or any of its descendants is about to open. It needs no privilege
// and no preloaded library.
import { setImmediate } from "node:timers/promises";
import { messageOf } from "../../base/errors.ts";
import { log } from "../../base/output/log.ts";
import { Fd, fileInMemory } from "../fd.ts";
import { Mapping } from "../files/mapping.ts";
import { poll, pollAsync } from "../poll.ts";
import { BareThread } from "./bare_thread.ts";
import { decodeFileCall, type FileCall, fileTraps } from "./file_calls.ts";
import { FIRST_GIVEN_FD, type HelperProcess, startStandby } from "./helper_process.ts";
import { posixSpawnFrom } from "./posix_spawn.ts";
import { childCommand } from "./process.ts";
import { Listener, NOTIFICATION_BYTES, trapCalls } from "./seccomp.ts";
import { gainsPrivileges, startCommand, type UserCommand } from "./user_command.ts";

/** How long a stream of calls may keep timers and signals waiting. */
const TIME_SLICE_MS = 4;
/** An idle watch looks this often whether it has been stopped. A call wakes it at once. */
const IDLE_POLL_MS = 200;
/** The kernel lets go of a filter a moment after its last process. */
const HANG_UP_TIMEOUT_MS = 50;

/** The caller waits until this returns, or until its promise settles. */
export type Observer = (call: FileCall) => void | Promise<void>;

/** The call being looked at is kept in a file, so that a standby can still answer it. */
function listenerOn(file: Fd, sharedFile: Fd): Listener {
  return new Listener(
    file,
    new Mapping(sharedFile, 0, NOTIFICATION_BYTES, "readWrite").bytes.buffer,
  );
}

export class FileWatch {
  /** Calls that could be read, and calls that could not. */
  readonly counts = { seen: 0, hidden: 0 };
  readonly #listener: Listener;
  /**
   * With no listener, every open of the command would fail. So this process takes over if we die.
   */
  readonly #standby: HelperProcess;
  #serving = false;

  /** Throws a Failure where the kernel will not have it. Nothing has been run then. */
  static prepare(command: UserCommand): FileWatch {
    // This thread is to answer the filter, so another one takes it on and starts the command.
    const thread = new BareThread();
    try {
      const listener = trapCalls(thread, fileTraps(), !gainsPrivileges(command));
      return new FileWatch(thread, command, listener);
    } catch (error) {
      thread[Symbol.dispose]();
      throw error;
    }
  }

  private constructor(readonly thread: BareThread, readonly command: UserCommand, listener: Fd) {
    using sharedFile = fileInMemory("notification");
    sharedFile.writeAll(new Uint8Array(NOTIFICATION_BYTES));
    this.#listener = listenerOn(listener, sharedFile);
    // A program that is asked to stop still opens files, to clean up. The standby ends after it.
    const options = { give: [listener, sharedFile], survivesStop: true };
    this.#standby = startStandby(childCommand("answer-file-calls"), options);
  }

  /** Starts the command, and returns its pid. */
  async start(observer: Observer): Promise<number> {
    this.#serving = true;
    this.#serve(observer);
    using thread = this.thread;
    return await startCommand(this.command, (request) => posixSpawnFrom(thread, request));
  }

  /** Stops watching. Descendants that outlive the command go on unwatched. */
  stop(): void {
    if (this.#serving) this.#listener.proceed();
    this.#serving = false;
    if (poll(this.#listener.file, HANG_UP_TIMEOUT_MS) === "hungUp") {
      this.#standby[Symbol.dispose]();
    } else this.#standby.detach();
  }

  async #serve(observer: Observer): Promise<void> {
    const listener = this.#listener;
    while (this.#serving && await pollAsync([listener.file], IDLE_POLL_MS) !== "hungUp") {
      let sliceEnds = performance.now() + TIME_SLICE_MS;
      while (this.#serving && poll(listener.file, 1) === "readable" && listener.receive()) {
        try {
          const call = decodeFileCall(listener);
          this.counts[call ? "seen" : "hidden"]++;
          const held = call && observer(call);
          if (held) await held;
        } catch (error) {
          log.warn(`${messageOf(error)}. The command goes on, and its files are not watched`);
          observer = () => {};
        }
        if (this.#serving) listener.proceed();
        if (performance.now() < sliceEnds) continue;
        await setImmediate(); // far quicker than `pollAsync`
        sliceEnds = performance.now() + TIME_SLICE_MS;
      }
    }
  }
}

/** What the standby runs: lets every call through, for as long as anyone can make one. */
export function answerUntilAllHaveGone(): void {
  const listener = listenerOn(new Fd(FIRST_GIVEN_FD), new Fd(FIRST_GIVEN_FD + 1));
  listener.proceed();
  for (let state; (state = poll(listener.file, -1)) !== "hungUp";) {
    if (state === "readable" && listener.receive()) listener.proceed();
  }
}
