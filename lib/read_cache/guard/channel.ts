import type { Thresholds } from "../budget/budget.ts";

/** What the guard's thread is started with. */
export interface GuardSetup {
  workerTable: SharedArrayBuffer;
  channel: SharedArrayBuffer;
}

/** What the thread sends: that it is running, or a line for the log once it has killed workers. */
export type GuardMessage = { ready: true } | { released: string };

export interface GuardSettings extends Thresholds {
  /** How much to release when programs stall. 0 while our own reading could be the cause. */
  stallReliefBytes: number;
}

const KEYS = [
  "maxUsedRatio",
  "minAvailableRatio",
  "keepAvailableBytes",
  "stallReliefBytes",
] as const;
const FLAG = { heartbeat: 0, updated: 1 };

/** Shared memory between the controller and the guard, whose thread never reads messages. */
export class GuardChannel {
  readonly #flags: Int32Array;
  readonly #settings: Float64Array;

  constructor(readonly memory: SharedArrayBuffer = new SharedArrayBuffer(8 + KEYS.length * 8)) {
    this.#flags = new Int32Array(memory, 0, 2);
    this.#settings = new Float64Array(memory, 8);
  }

  /** Stores new settings and wakes the guard, so that it acts on them at once. */
  update(settings: GuardSettings): void {
    if (KEYS.every((key, i) => this.#settings[i] === settings[key])) return;
    this.#settings.set(KEYS.map((key) => settings[key]));
    Atomics.store(this.#flags, FLAG.updated, 1);
    Atomics.notify(this.#flags, FLAG.updated);
  }

  /** For the guard, at the start of each round. */
  read(): GuardSettings {
    Atomics.add(this.#flags, FLAG.heartbeat, 1);
    Atomics.store(this.#flags, FLAG.updated, 0);
    const entries = KEYS.map((key, i) => [key, this.#settings[i]]);
    return Object.fromEntries(entries);
  }

  /** Blocks the guard's thread. Returns whether there are new settings to read. */
  waitForUpdate(timeoutMs: number): boolean {
    return Atomics.wait(this.#flags, FLAG.updated, 0, timeoutMs) !== "timed-out";
  }

  get heartbeat(): number {
    return Atomics.load(this.#flags, FLAG.heartbeat);
  }
}
