import { isLiveChild, killChild } from "../../linux/process/child.ts";

/** The table then takes 128 KiB. A machine needs about 50 workers, unless chunks are set smaller. */
export const MAX_WORKERS = 8191;

const STATE = { free: 0, live: 1, killed: 2, killedByGuard: 3 };
const FIELD = { state: 0, pid: 1, position: 2, costKiB: 3 };
const FIELDS = 4;

/**
 * The workers, in memory shared with the guard's thread, so that it can end them without asking.
 * Slots count from 1. Only the locker enters and removes workers.
 */
export class WorkerTable {
  readonly #cells: Int32Array;

  constructor(
    readonly memory: SharedArrayBuffer = new SharedArrayBuffer((MAX_WORKERS + 1) * FIELDS * 4),
  ) {
    this.#cells = new Int32Array(memory);
  }

  #get(slot: number, field: keyof typeof FIELD): number {
    return Atomics.load(this.#cells, slot * FIELDS + FIELD[field]);
  }

  #set(slot: number, field: keyof typeof FIELD, value: number): void {
    Atomics.store(this.#cells, slot * FIELDS + FIELD[field], value);
  }

  /** Returns the worker's slot. */
  enter(pid: number, position: number, costBytes: number): number {
    let slot = 1;
    while (this.#get(slot, "state") !== STATE.free) slot++;
    this.#set(slot, "pid", pid);
    this.setPosition(slot, position);
    this.setCost(slot, costBytes);
    this.#set(slot, "state", STATE.live);
    return slot;
  }

  pidOf(slot: number): number {
    return this.#get(slot, "pid");
  }

  /** Records where a worker's files stand in the ranking. The highest position is killed first. */
  setPosition(slot: number, position: number): void {
    this.#set(slot, "position", position);
  }

  /** Records how much memory the end of a worker would give back. */
  setCost(slot: number, costBytes: number): void {
    this.#set(slot, "costKiB", Math.ceil(costBytes / 1024));
  }

  remove(slot: number): void {
    this.#set(slot, "state", STATE.free);
  }

  #end(slot: number, state: number): boolean {
    const pid = this.#get(slot, "pid");
    if (Atomics.compareExchange(this.#cells, slot * FIELDS, STATE.live, state) !== STATE.live) {
      return false;
    }
    killChild(pid);
    return true;
  }

  /** Ends a worker that is no longer needed. */
  kill(slot: number): void {
    this.#end(slot, STATE.killed);
  }

  wasKilledByGuard(slot: number): boolean {
    return this.#get(slot, "state") === STATE.killedByGuard;
  }

  live(): { slot: number; pid: number }[] {
    return Array.from({ length: MAX_WORKERS }, (_, i) => i + 1)
      .filter((slot) => this.#get(slot, "state") === STATE.live)
      .map((slot) => ({ slot, pid: this.#get(slot, "pid") }));
  }

  /** Ends workers from the tail until `neededBytes` are on their way back. Returns how many. */
  killLowestRanked(neededBytes: number): number {
    const live: { slot: number; position: number }[] = [];
    for (let slot = 1; slot <= MAX_WORKERS; slot++) {
      if (this.#cells[slot * FIELDS] === STATE.free) continue;
      if (this.#get(slot, "state") === STATE.live) {
        live.push({ slot, position: this.#get(slot, "position") });
      } else if (isLiveChild(this.#get(slot, "pid"))) {
        neededBytes -= this.#get(slot, "costKiB") * 1024; // still unlocking
      }
    }
    let freedBytes = 0;
    for (const { slot } of live.sort((a, b) => b.position - a.position)) {
      if (freedBytes >= neededBytes) break;
      if (this.#end(slot, STATE.killedByGuard)) freedBytes += this.#get(slot, "costKiB") * 1024;
    }
    return freedBytes;
  }
}
