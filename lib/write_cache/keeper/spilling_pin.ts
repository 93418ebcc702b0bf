// Moving batches of one pin's pages from zram to its disk.
import { Failure } from "../../base/errors.ts";
import { log } from "../../base/output/log.ts";
import type { Locations } from "../../config/locations.ts";
import { O, open } from "../../linux/fd.ts";
import { waitForWriteBack } from "../../linux/files/extents.ts";
import { exists } from "../../linux/files/fs.ts";
import { advise } from "../../linux/files/page_cache.ts";
import type { Zram, ZramUse } from "../../linux/mounts/zram.ts";
import { readDiskUse, spillCapacity } from "../ram_disk/limits.ts";
import { noteWriteError } from "../ram_disk/write_errors.ts";
import { type RamPaths, ramPaths } from "../store/ram_area.ts";

/** The wait after a batch that moved nothing, so that a full disk is not tried without a pause. */
const RETRY_MS = 2000;

export class SpillingPin {
  use: ZramUse;
  /** The batch that is under way. */
  batch: Promise<void> | undefined;
  readonly #paths: RamPaths;
  #retryAtMs: number | undefined;

  constructor(readonly locations: Locations, readonly id: string, readonly zram: Zram) {
    this.#paths = ramPaths(locations, id);
    this.use = zram.read();
  }

  /** Whether the pin's disk is full or failing. Its writers then get a limit instead of a wait. */
  get isStuck(): boolean {
    return this.#retryAtMs !== undefined;
  }

  get canSpill(): boolean {
    return this.use.hasBacking && performance.now() >= (this.#retryAtMs ?? 0);
  }

  /** Called when the pin no longer needs to spill. */
  forgetFailure(): void {
    this.#retryAtMs = undefined;
  }

  /** Does nothing while another batch is under way. */
  startBatch(bytes: number): void {
    this.batch ??= this.#spill(bytes).catch((error) => {
      if (!(error instanceof Failure)) throw error;
      return false;
    }).then((hasMoved) => {
      this.#retryAtMs = hasMoved ? undefined : performance.now() + RETRY_MS;
      this.batch = undefined;
    });
  }

  /** Returns whether any page has reached the disk. */
  async #spill(wantedBytes: number): Promise<boolean> {
    using file = open(this.#paths.spill);
    // While this is open, the zram device cannot be removed and its number given to another.
    using _device = open(this.zram.path, O.RDONLY);
    if (!this.zram.exists() || [this.#paths.failed, this.#paths.leaving].some(exists)) return false;
    const { backedBytes, writtenBackBytes } = this.use;
    const disk = readDiskUse(this.locations, this.id);
    const bytes = Math.min(wantedBytes, disk ? spillCapacity(disk) - backedBytes : 0);
    if (bytes <= 0) return false;
    // zram writes single pages, which the file's cache turns into one large write.
    await this.zram.writeBack(bytes);
    if (!await waitForWriteBack(file)) {
      noteWriteError(this.#paths); // the cache has the only copy now, and the kernel may drop it
      log.error("Cannot spill a pin: its disk fails, and the pin may be damaged");
      return false;
    }
    advise(file, "dontNeed");
    return this.zram.read().writtenBackBytes > writtenBackBytes;
  }
}
