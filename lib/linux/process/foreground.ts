// Standing in for a child: signals go down to it, and its way of ending comes back up.
import { Failure, ignoring } from "../../base/errors.ts";
import { HelperProcess } from "./helper_process.ts";
import { type Ending, waitFor } from "./posix_spawn.ts";
import { describeProcess, readAbout } from "./process_tree.ts";
import {
  dieBy,
  readSignalMask,
  sendSignal,
  setAction,
  SIGNAL,
  signalMask,
  type SignalName,
  suspendSelf,
} from "./signals.ts";

const RELAYED = (Object.keys(SIGNAL) as SignalName[])
  .filter((name) => !["SIGKILL", "SIGPIPE", "SIGCHLD"].includes(name));
/**
 * An editor tidies the terminal before it stops. A child that has not stopped by now never will.
 */
const STOP_TIMEOUT_MS = 5000;
/** After Ctrl-Z the shell's prompt waits for us, and nobody notices a delay this short. */
const STOP_POLL_MS = 10;
/** `timeout` and systemd send a signal twice. The second must not cut our clean-up short. */
const LISTEN_AFTER_EXIT_MS = 1000;

/**
 * Tells a signal that was sent to our whole process group, as Ctrl-C is, from a signal sent to us
 * alone. The runtime does not say who sent a signal. So we keep a member in the group that blocks
 * everything: a signal for the group stays pending there.
 */
class GroupSignalDetector implements Disposable {
  #member = GroupSignalDetector.#startMember();
  #seen = 0n;

  static #startMember(): HelperProcess | undefined {
    // If this member cannot be started, the worst result is that the child gets a signal twice.
    return ignoring(Failure, () => new HelperProcess(["cat"], { inOurGroup: true }));
  }

  saw(signal: number): boolean {
    const pending = this.#member ? readSignalMask(this.#member.pid, "ShdPnd") : 0n;
    if (pending !== 0n) {
      using _previous = this.#member;
      this.#member = GroupSignalDetector.#startMember();
    }
    const seen = this.#seen | pending;
    this.#seen = seen & ~signalMask(signal);
    return seen !== this.#seen;
  }

  [Symbol.dispose](): void {
    this.#member?.[Symbol.dispose]();
  }
}

/** Whether a signal that reached all those around us has reached the child too. */
function sharesOurSignals(pid: number): boolean {
  const self = describeProcess(Deno.pid)!;
  // systemd signals each process in a service's cgroup, which looks just like a signal to the group.
  const unit = (pid: number) => /^0::.*/m.exec(readAbout(pid, "cgroup"))?.[0];
  return describeProcess(pid)?.group === self.group &&
    (self.hasTerminal || unit(pid) === unit(Deno.pid));
}

export interface ForegroundChild {
  /** Returns its pid. */
  start(): number | Promise<number>;
  /** We are about to stop with it, after Ctrl-Z. */
  suspending?(): void;
}

class Relay implements Disposable {
  readonly #listeners = new Map<SignalName, () => void>();
  readonly #early: number[] = [];
  #target: { pid: number; detector: GroupSignalDetector } | undefined;
  #stopPoll: ReturnType<typeof setTimeout> | undefined;

  constructor(readonly child: ForegroundChild) {
    for (const name of RELAYED) {
      this.#listeners.set(name, () => this.#pass(SIGNAL[name]));
      Deno.addSignalListener(name as Deno.Signal, this.#listeners.get(name)!);
    }
  }

  connect(pid: number): void {
    this.#target = { pid, detector: new GroupSignalDetector() };
    for (const signal of this.#early) this.#pass(signal);
  }

  #pass(signal: number): void {
    if (this.#target === undefined) return void this.#early.push(signal);
    const { pid, detector } = this.#target;
    if (!detector.saw(signal) || !sharesOurSignals(pid)) sendSignal(pid, signal);
    if (signal === SIGNAL.SIGTSTP || signal === SIGNAL.SIGCONT) clearInterval(this.#stopPoll);
    if (signal === SIGNAL.SIGTSTP) this.#stopWith(pid);
  }

  #stopWith(pid: number): void {
    const deadline = performance.now() + STOP_TIMEOUT_MS;
    this.#stopPoll = setInterval(() => {
      const stopped = describeProcess(pid)?.state === "T";
      if (stopped || performance.now() > deadline) clearInterval(this.#stopPoll);
      if (!stopped) return;
      this.child.suspending?.();
      suspendSelf();
    }, STOP_POLL_MS);
  }

  [Symbol.dispose](): void {
    clearInterval(this.#stopPoll);
    this.#target?.detector[Symbol.dispose]();
    this.#target = undefined;
    Deno.unrefTimer(setTimeout(() => {
      for (const [name, listener] of this.#listeners) {
        Deno.removeSignalListener(name as Deno.Signal, listener);
      }
    }, LISTEN_AFTER_EXIT_MS));
  }
}

let ignoredByCaller: bigint | undefined;

/** Runs a child to its end. No Deno.Command may run meanwhile: its status would be taken too. */
export async function runInForeground(child: ForegroundChild): Promise<Ending> {
  const ignored = ignoredByCaller ??= readSignalMask(Deno.pid, "SigIgn");
  const wasIgnored = (name: SignalName) => (ignored & signalMask(SIGNAL[name])) !== 0n;
  // While it is ignored, the kernel discards exit statuses.
  if (wasIgnored("SIGCHLD")) setAction(SIGNAL.SIGCHLD, "default");
  using relay = new Relay(child);
  // A child inherits only what we ignore as it starts, and nohup depends on that.
  const resumes = RELAYED.filter(wasIgnored).map((name) => setAction(SIGNAL[name], "ignore"));
  const pid = await child.start();
  for (const resume of resumes) resume();
  relay.connect(pid);
  return await waitFor(pid);
}

/** Dies by the signal that the child died by, or returns the exit code to end with. */
export function endAs(ending: Ending): number {
  if ("code" in ending) return ending.code;
  dieBy(ending.signal);
  return 128 + ending.signal;
}
