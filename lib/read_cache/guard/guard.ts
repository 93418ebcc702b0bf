import { log } from "../../base/output/log.ts";
import type { Wakeup } from "../../base/wakeup.ts";
import { startThread } from "../../linux/thread.ts";
import { WorkerTable } from "../lock/worker_table.ts";
import { GuardChannel, type GuardMessage, type GuardSettings, type GuardSetup } from "./channel.ts";

/** The controller's end of the memory guard. An error on the guard's thread ends the process. */
export class Guard {
  readonly workerTable = new WorkerTable();
  readonly #channel = new GuardChannel();

  /** Goes up every few seconds, for as long as the guard is alive. */
  get heartbeat(): number {
    return this.#channel.heartbeat;
  }

  configure(settings: GuardSettings): void {
    this.#channel.update(settings);
  }

  /** Nothing may be locked until this has settled. The guard wakes the loop when it has ended workers. */
  start(wakeup: Wakeup): Promise<void> {
    const thread = startThread(import.meta.resolve("./guard_thread.ts"));
    const setup: GuardSetup = {
      workerTable: this.workerTable.memory,
      channel: this.#channel.memory,
    };
    thread.postMessage(setup);
    return new Promise((resolve) => {
      thread.onmessage = ({ data }: MessageEvent<GuardMessage>) => {
        if ("ready" in data) return resolve();
        log.info(data.released);
        wakeup.wake();
      };
    });
  }
}
