// The memory guard. It has a thread to itself and ends workers by itself, so that nothing else the
// controller does can delay it.
import { formatBytes } from "../../base/units.ts";
import { MemoryPools } from "../../linux/memory/memory_pools.ts";
import type { Pressure } from "../../linux/memory/pressure.ts";
import { setNice } from "../../linux/process/priority.ts";
import { requiredBytes } from "../budget/budget.ts";
import { WorkerTable } from "../lock/worker_table.ts";
import { GuardChannel, type GuardMessage, type GuardSettings, type GuardSetup } from "./channel.ts";
import {
  findShortage,
  isStalling,
  OOM_DAEMON_RATIO,
  REACTION_MS,
  ROUND_MS,
  sleepMs,
} from "./policy.ts";

const thread = globalThis as unknown as {
  onmessage(event: MessageEvent<GuardSetup>): void;
  postMessage(message: GuardMessage): void;
};

class GuardLoop {
  readonly #memory = new MemoryPools();
  #pressure: Pressure | undefined;
  #pressureReadAtMs = 0;

  constructor(readonly workerTable: WorkerTable, readonly channel: GuardChannel) {}

  run(): never {
    for (;;) {
      const settings = this.channel.read();
      this.#memory.refresh();
      this.#checkPressure(settings);
      this.#poll(settings);
    }
  }

  #checkPressure({ stallReliefBytes }: GuardSettings): void {
    const elapsedMs = performance.now() - this.#pressureReadAtMs;
    const before = this.#pressure;
    const after = stallReliefBytes > 0 ? this.#memory.pressure() : undefined;
    if (before && after && isStalling(before, after, Math.max(elapsedMs, ROUND_MS))) {
      this.#release(stallReliefBytes, "programs are waiting for memory");
    }
    this.#pressure = after;
    this.#pressureReadAtMs += elapsedMs;
  }

  /** For one round, or until the settings change, reads each pool as often as its headroom needs. */
  #poll(settings: GuardSettings): void {
    const { gauges } = this.#memory;
    const required = gauges.map((gauge) => requiredBytes(gauge, settings));
    // The fatal level is at most half of what must stay available. Otherwise a ceiling close to the
    // level at which OOM daemons kill would have the guard poll at its highest rate.
    const fatal = gauges.map((gauge, i) =>
      gauge === gauges.at(-1) ? Math.min(gauge.totalBytes * OOM_DAEMON_RATIO, required[i]! / 2) : 0
    );
    const dueMs = gauges.map(() => 0);
    for (let nowMs = 0;;) {
      let nextMs = ROUND_MS;
      for (let i = 0; i < gauges.length; i++) {
        // A gauge that is nearly due is read now, which saves a wake-up.
        if (dueMs[i]! <= nowMs + REACTION_MS) {
          const available = gauges[i]!.availableBytes(required[i]!);
          if (available < required[i]!) this.#relieve(settings);
          dueMs[i] = nowMs + sleepMs(available, required[i]!, fatal[i]!);
        }
        nextMs = Math.min(nextMs, dueMs[i]!);
      }
      if (nowMs === ROUND_MS || this.channel.waitForUpdate(nextMs - nowMs)) return;
      nowMs = nextMs;
    }
  }

  #relieve(settings: GuardSettings): void {
    const shortage = findShortage(this.#memory.read(), settings);
    if (shortage === undefined) return;
    const [available, required] = [shortage.availableBytes, shortage.requiredBytes].map(
      formatBytes,
    );
    this.#release(shortage.neededBytes, `${available} available, ${required} required`);
  }

  #release(neededBytes: number, why: string): void {
    const bytes = this.workerTable.killLowestRanked(neededBytes);
    if (bytes > 0) thread.postMessage({ released: `Released ${formatBytes(bytes)}: ${why}` });
  }
}

thread.onmessage = ({ data }) => {
  const channel = new GuardChannel(data.channel);
  const loop = new GuardLoop(new WorkerTable(data.workerTable), channel);
  setNice(-10);
  thread.postMessage({ ready: true });
  loop.run();
};
