// What each check does about other cgroups' memory limits. charges.ts has the reason.
import { setTimeout as sleep } from "node:timers/promises";
import { quote } from "../../base/escape.ts";
import { log } from "../../base/output/log.ts";
import { tryReading } from "../../linux/files/reading.ts";
import { type ForeignLimit, OtherCgroups } from "../../linux/memory/other_cgroups.ts";
import type { PageOwners } from "../../linux/memory/page_owners.ts";
import type { Catalog } from "../rank/catalog.ts";
import { FLAG } from "../scan/inventory.ts";
import { SLICE_MS } from "../scan/slice.ts";
import { ChargeMover } from "./charges.ts";
import type { Locker } from "./locker.ts";

/** Looking at every locked page takes a while, so it waits until this share of a limit is locked. */
const SUSPICIOUS_RATIO = 1 / 128;
/** Each retry opens a file and may read 2 MiB, and the loop waits for them all. */
const RETRIES_PER_CHECK = 256;

export class ChargeReview {
  /** For each cgroup, how much of its locked memory has proved to be other programs' doing. */
  #notOurs = new Map<string, number>();

  constructor(private readonly owners: PageOwners, private readonly locker: Locker) {}

  async check(isReleased: (file: number) => boolean): Promise<void> {
    const cgroups = new OtherCgroups();
    await this.#giveBack(cgroups);
    this.#retry(this.locker.catalog, new ChargeMover(this.owners, cgroups), isReleased);
  }

  /** A limit may be set after we have locked, and a program may beat us to a page. */
  async #giveBack(cgroups: OtherCgroups): Promise<void> {
    const known = ({ directory, unevictableBytes }: ForeignLimit) =>
      Math.min(this.#notOurs.get(directory) ?? 0, unevictableBytes);
    const isSuspicious = cgroups.limits.some((limit) =>
      limit.unevictableBytes - known(limit) > limit.limitBytes * SUSPICIOUS_RATIO
    );
    const isCleared = isSuspicious && !await this.#relockUnderLimits(cgroups);
    this.#notOurs = new Map(
      cgroups.limits.map((one) => [one.directory, isCleared ? one.unevictableBytes : known(one)]),
    );
  }

  /** Has every worker with a page under another's limit replaced. Returns whether there was one. */
  async #relockUnderLimits(cgroups: OtherCgroups): Promise<boolean> {
    const found = new Set<ForeignLimit>();
    let deadline = performance.now() + SLICE_MS;
    for (const { slot, pid } of this.locker.workerTable.live()) {
      for (const owners of this.owners.ofMappedFiles(pid)) {
        const owner = owners.find((one) => cgroups.limitOver(one) !== undefined);
        if (owner !== undefined) {
          found.add(cgroups.limitOver(owner)!);
          this.locker.restart(slot);
          break;
        }
        if (performance.now() < deadline) continue;
        await sleep(0);
        deadline = performance.now() + SLICE_MS;
      }
    }
    for (const { directory } of found) {
      log.info(`Giving back pages that count against the memory limit of ${quote(directory)}`);
    }
    return found.size > 0;
  }

  /** Tries the pages that were stuck, so that no chunk is rebuilt for a file that would fail again. */
  #retry(catalog: Catalog, mover: ChargeMover, isReleased: (file: number) => boolean): void {
    for (const [file, { page }] of [...catalog.postponed].slice(0, RETRIES_PER_CHECK)) {
      const isVolatile = (catalog.inventory.files.flags[file]! & FLAG.volatile) !== 0;
      // Should the file fail to open, the locker will find that out, and say why.
      const stuck = isReleased(file) ? undefined : tryReading(
        catalog.inventory.pathOf(file),
        (handle, stat) => mover.moveWindow(handle, stat, isVolatile, page),
      );
      if (stuck === undefined) catalog.readmit(file);
      else catalog.postpone(file, stuck);
    }
  }
}
