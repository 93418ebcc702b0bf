// A cached page is charged to the cgroup that first read it. Once we lock it, that cgroup cannot
// reclaim it, and under a memory limit its programs are killed instead. So before a file is locked,
// others' pages are dropped and read again, which charges them to us.
import { MiB } from "../../base/units.ts";
import type { Fd } from "../../linux/fd.ts";
import {
  advise,
  cachedWithin,
  type PageRange,
  pagesIn,
  readAhead,
} from "../../linux/files/page_cache.ts";
import { type Ranges, widened } from "../../linux/files/page_ranges.ts";
import type { Stat } from "../../linux/files/stat.ts";
import { PAGE_BYTES } from "../../linux/libc.ts";
import { OtherCgroups } from "../../linux/memory/other_cgroups.ts";
import { WINDOW_PAGES } from "../../linux/memory/page_frames.ts";
import type { PageOwners } from "../../linux/memory/page_owners.ts";
import type { StuckPages } from "../rank/catalog.ts";

/**
 * A cgroup without a limit may be given one, so its pages are moved too. But not those of files
 * under this size: each would cost a seek, for little memory.
 */
const WORTH_MOVING_BYTES = MiB;
/** Dropping dirty pages only hurries them to the disk, so a busy file is left until it has rested. */
const REST_SECONDS = 60;

/**
 * Moves the charge for cached pages to our own cgroup. An instance remembers which cgroups have a
 * limit, so use it only for a few seconds.
 */
export class ChargeMover {
  #cgroups: OtherCgroups;
  /** Owners that were still unknown after a fresh look: outside our cgroup namespace, or none. */
  readonly #unknownOwners = new Set([0]);

  constructor(private readonly owners: PageOwners, cgroups: OtherCgroups = new OtherCgroups()) {
    this.#cgroups = cgroups;
  }

  get seesLimits(): boolean {
    return this.#cgroups.limits.length > 0;
  }

  /**
   * Goes through ranges of a file, as far as the first pages that are stuck. Each step takes a
   * whole window, since the kernel drops no part of a large folio.
   */
  *moveFile(
    file: Fd,
    stat: Stat,
    isVolatile: boolean,
    ranges: Ranges,
  ): Generator<void, StuckPages | undefined> {
    if (!this.seesLimits && !isWorthMoving(stat, isVolatile)) return undefined;
    for (const [first, end] of widened(ranges, WINDOW_PAGES)) {
      for (let page = first; page < Math.min(end, pagesIn(stat.size)); page += WINDOW_PAGES) {
        const stuck = this.moveWindow(file, stat, isVolatile, page);
        if (stuck !== undefined) return stuck;
        yield;
      }
    }
    return undefined;
  }

  moveWindow(file: Fd, stat: Stat, isVolatile: boolean, page: number): StuckPages | undefined {
    const window: PageRange = [page, Math.min(page + WINDOW_PAGES, pagesIn(stat.size))];
    const movesAll = isWorthMoving(stat, isVolatile);
    const toMove = (owner: number) =>
      movesAll ? this.#cgroups.isForeign(owner) : this.#cgroups.limitOver(owner) !== undefined;
    let runs = this.#runs(file, stat, window).filter(({ owner }) => toMove(owner));
    if (runs.length > 0 && !isBusy(stat, isVolatile)) {
      for (const { range } of runs) readAgain(file, range);
      // Whoever wants these pages now waits for the disk, so no more are dropped until they are back.
      file.readAt(new Uint8Array(1), (runs.at(-1)!.range[1] - 1) * PAGE_BYTES);
      runs = this.#runs(file, stat, window);
    }
    const limit = runs.map(({ owner }) => this.#cgroups.limitOver(owner)).find(Boolean);
    return limit && { page, cgroup: limit.directory };
  }

  /** The cached pages of a window, in stretches that have one owner. */
  #runs(file: Fd, stat: Stat, window: PageRange): { owner: number; range: PageRange }[] {
    const runs: { owner: number; range: PageRange }[] = [];
    for (const [first, last] of cachedWithin(file, stat, window) ?? []) {
      const owners = this.owners.ofFile(file, [first, last]);
      for (let start = 0, end = 0; start < owners.length; start = end) {
        const owner = owners[start]!;
        while (owners[end] === owner) end++;
        this.#lookUpOwner(owner);
        runs.push({ owner, range: [first + start, first + end] });
      }
    }
    return runs;
  }

  #lookUpOwner(owner: number): void {
    if (this.#cgroups.knows(owner) || this.#unknownOwners.has(owner)) return;
    this.#cgroups = new OtherCgroups();
    if (!this.#cgroups.knows(owner)) this.#unknownOwners.add(owner);
  }
}

function isBusy(stat: Stat, isVolatile: boolean): boolean {
  return isVolatile && Math.abs(Date.now() / 1000 - stat.mtimeSeconds) < REST_SECONDS;
}

function isWorthMoving(stat: Stat, isVolatile: boolean): boolean {
  return stat.size >= WORTH_MOVING_BYTES && !isBusy(stat, isVolatile);
}

function readAgain(file: Fd, [first, end]: PageRange): void {
  const [offset, endOffset] = [first * PAGE_BYTES, end * PAGE_BYTES];
  advise(file, "dontNeed", offset, endOffset - offset);
  Array.from(readAhead(file, offset, endOffset));
}
