// Workers that lock pages of a block device. They have no file open, and keep no mount busy.
import { Failure } from "../../base/errors.ts";
import type { Ranges } from "../../linux/files/page_ranges.ts";
import { openBlockDevice } from "../../linux/mounts/block_device.ts";
import { DIRECTORY_WORKER, startRangeWorker } from "../../linux/process/range_worker.ts";
import type { LockingProcess } from "../../linux/process/vmtouch.ts";
import type { WorkerTable } from "../lock/worker_table.ts";
import { rangesCostBytes } from "../rank/cost.ts";

/** Each range takes one of a process's 65,530 mappings. */
const RANGES_PER_WORKER = 16384;
/** These workers rank beside the best files, so the guard ends them last. */
const POSITION = 0;

export class DeviceLock {
  /** What the kernel confirms as locked. It is 0 until `ready`. */
  lockedBytes = 0;
  /** Settles with why it has failed, if it has. */
  readonly ready: Promise<string | undefined>;
  readonly #slots = new Set<number>();
  readonly #exits: Promise<void>[] = [];
  #isEnding = false;

  /** `onLoss`: a worker has ended unasked, and the others are being ended. */
  constructor(
    device: number,
    readonly ranges: Ranges,
    private readonly table: WorkerTable,
    private readonly onLoss: (wasGuard: boolean) => void,
  ) {
    this.ready = this.#start(device).catch((error) => {
      if (!(error instanceof Failure)) throw error;
      return error.publicMessage;
    });
  }

  async #start(device: number): Promise<string | undefined> {
    let lockedBytes = 0;
    for (let at = 0; at < this.ranges.length && !this.#isEnding; at += RANGES_PER_WORKER) {
      const report = await this.#startWorker(device, this.ranges.slice(at, at + RANGES_PER_WORKER));
      if ("errorLine" in report) return report.errorLine || "A worker ended";
      for (const reason of report.skipped.values()) return reason;
      lockedBytes += report.lockedBytes;
    }
    this.lockedBytes = lockedBytes;
    return undefined;
  }

  #startWorker(device: number, ranges: Ranges): LockingProcess["report"] {
    using file = openBlockDevice(device);
    if (file === undefined) throw new Failure("Its device cannot be opened");
    const { pid, report, exit } = startRangeWorker([[file, ranges]], DIRECTORY_WORKER);
    const slot = this.table.enter(pid, POSITION, rangesCostBytes(ranges));
    this.#slots.add(slot);
    this.#exits.push(exit.then(() => {
      const wasGuard = this.table.wasKilledByGuard(slot);
      this.table.remove(slot);
      this.#slots.delete(slot);
      if (this.#isEnding) return;
      this.end();
      this.onLoss(wasGuard);
    }));
    return report;
  }

  /** Settles once the pages are unlocked and the device is closed. */
  async end(): Promise<void> {
    this.#isEnding = true;
    for (const slot of this.#slots) this.table.kill(slot);
    await Promise.all(this.#exits);
  }
}
