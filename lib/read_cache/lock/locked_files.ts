import { sum } from "../../base/numbers.ts";
import { resized } from "../../base/table.ts";
import { pagesIn, pagesWithin } from "../../linux/files/page_cache.ts";
import { areEqual, overlap, type Ranges } from "../../linux/files/page_ranges.ts";
import { PAGE_BYTES } from "../../linux/libc.ts";
import type { FileChange } from "../rank/catalog.ts";
import { costBytes, lockCostBytes, pagedBytes } from "../rank/cost.ts";
import type { RangesByFile } from "../rank/select.ts";
import { FLAG, type Inventory } from "../scan/inventory.ts";
import type { Ownership } from "./chunk_plan.ts";

/** A worker whose locks the kernel has confirmed. */
export interface ActiveWorker {
  readonly slot: number;
  /** All files that the worker maps, including those that newer workers have taken over. */
  files: Uint32Array;
  ownedFiles: number;
  /** What would be unlocked if it ended, deleted files included. */
  lockedBytes: number;
  costBytes: number;
  /** Whether the worker maps a file that has changed or gone. */
  outdated: boolean;
}

export interface Totals {
  files: number;
  lockedBytes: number;
  costBytes: number;
}

/**
 * Which worker locks which file. A file that two workers map is counted once, for the newer worker.
 */
export class LockedFiles implements Ownership {
  readonly workers = new Map<number, ActiveWorker>();
  #owners = new Uint16Array();
  /** For a file that has been resized since, the size that is locked. */
  #lockedSizes = new Map<number, number>();
  #lockedRanges = new Map<number, Ranges>();
  #selectedRanges: RangesByFile = new Map();
  /** Locked files of which other pages are selected now. */
  #reshaped = new Set<number>();

  constructor(public inventory: Inventory) {}

  ownerOf(file: number): number {
    return this.#owners[file] ?? 0;
  }

  get lockedRanges(): RangesByFile {
    return this.#lockedRanges;
  }

  get selectedRanges(): RangesByFile {
    return this.#selectedRanges;
  }

  selectRanges(ranges: RangesByFile): void {
    this.#selectedRanges = ranges;
    const partial = [...ranges.keys(), ...this.#lockedRanges.keys()];
    this.#reshaped = new Set(partial.filter((file) =>
      this.ownerOf(file) !== 0 &&
      !areEqual(ranges.get(file) ?? [], this.#lockedRanges.get(file) ?? [])
    ));
  }

  isPartial(file: number): boolean {
    return this.#selectedRanges.has(file);
  }

  isReshaped(file: number): boolean {
    return this.#reshaped.has(file);
  }

  lockedPages(file: number): Ranges {
    if (this.ownerOf(file) === 0) return [];
    return this.#lockedRanges.get(file) ?? [[0, pagesIn(this.#lockedSize(file))]];
  }

  intactFiles(slot: number): number {
    const { outdated, ownedFiles, files } = this.workers.get(slot)!;
    const isReshaped = this.#reshaped.values().some((file) => this.ownerOf(file) === slot);
    return outdated || isReshaped || ownedFiles < files.length ? 0 : ownedFiles;
  }

  costOf(file: number): number {
    return lockCostBytes(this.inventory.files.size[file]!, this.#selectedRanges.get(file));
  }

  isVolatile(file: number): boolean {
    return (this.inventory.files.flags[file]! & FLAG.volatile) !== 0;
  }

  #lockedSize(file: number): number {
    return this.#lockedSizes.get(file) ?? this.inventory.files.size[file]!;
  }

  /** How much of a locked file's lock a new one on `wanted` would share. */
  #shared(file: number, wanted: Ranges | undefined): Omit<Totals, "files"> {
    const [size, locked] = [this.#lockedSize(file), this.#lockedRanges.get(file)];
    if (!locked && !wanted) return { lockedBytes: pagedBytes(size), costBytes: costBytes(size) };
    const both = overlap(this.lockedPages(file), wanted ?? [[0, Infinity]]);
    const costs = [both, locked, wanted].map((ranges) => lockCostBytes(size, ranges));
    return { lockedBytes: pagesWithin(both) * PAGE_BYTES, costBytes: Math.min(...costs) };
  }

  /** The present cost of those pages of `files` that are both locked and still selected. */
  lockedCost(files: Iterable<number>): number {
    let sum = 0;
    for (const file of files) {
      if (this.ownerOf(file) !== 0) {
        sum += this.#shared(file, this.#selectedRanges.get(file)).costBytes;
      }
    }
    return sum;
  }

  /** The RAM that locking these files would add. */
  freshCost(files: Uint32Array): number {
    return sum(files.values().map((file) => this.costOf(file))) - this.lockedCost(files);
  }

  ownedBy(worker: ActiveWorker): Uint32Array {
    return worker.files.filter((file) => this.#owners[file] === worker.slot);
  }

  get totals(): Totals {
    const totals = { files: 0, lockedBytes: 0, costBytes: 0 };
    for (const worker of this.workers.values()) {
      totals.files += worker.ownedFiles;
      totals.lockedBytes += Math.max(worker.lockedBytes, 0);
      totals.costBytes += Math.max(worker.costBytes, 0);
    }
    return totals;
  }

  #disown(file: number): ActiveWorker | undefined {
    const worker = this.workers.get(this.ownerOf(file));
    if (worker !== undefined) worker.ownedFiles--;
    this.#owners[file] = 0;
    this.#lockedSizes.delete(file);
    this.#lockedRanges.delete(file);
    this.#reshaped.delete(file);
    return worker;
  }

  /** Enters a confirmed worker, and returns those that it took files from. */
  enter(
    slot: number,
    files: Uint32Array,
    lockedBytes: number,
    outdated: boolean,
    ranges: RangesByFile = new Map(),
  ): Set<ActiveWorker> {
    if (this.#owners.length < this.inventory.fileCount) {
      this.#owners = resized(this.#owners, this.inventory.fileCount);
    }
    const worker = { slot, files, ownedFiles: files.length, lockedBytes, costBytes: 0, outdated };
    const previousOwners = new Set<ActiveWorker>();
    for (const file of files) {
      const previous = this.workers.get(this.ownerOf(file));
      if (previous !== undefined) {
        const shared = this.#shared(file, ranges.get(file));
        previous.lockedBytes -= shared.lockedBytes;
        previous.costBytes -= shared.costBytes;
        previousOwners.add(previous);
        this.#disown(file);
      }
      this.#owners[file] = slot;
      if (ranges.has(file)) this.#lockedRanges.set(file, ranges.get(file)!);
      worker.costBytes += lockCostBytes(this.inventory.files.size[file]!, ranges.get(file));
    }
    this.selectRanges(this.#selectedRanges);
    this.workers.set(slot, worker);
    return previousOwners;
  }

  remove(worker: ActiveWorker): void {
    for (const file of this.ownedBy(worker)) this.#disown(file);
    this.workers.delete(worker.slot);
  }

  /** A replaced file's lock is on the old copy, so the file no longer counts as locked. */
  noteChange({ file, isReplaced, formerSize }: FileChange): void {
    const worker = this.workers.get(this.ownerOf(file));
    if (worker === undefined) return;
    worker.outdated = true;
    if (isReplaced) this.#disown(file);
    else if (!this.#lockedSizes.has(file)) this.#lockedSizes.set(file, formerSize);
  }

  /** Moves to a newer inventory. `translate` gives a file's new number, if it still has one. */
  migrate(inventory: Inventory, translate: (file: number) => number | undefined): void {
    const owners = new Uint16Array(inventory.fileCount);
    const lockedSizes = new Map<number, number>();
    const lockedRanges = new Map<number, Ranges>();
    for (const worker of this.workers.values()) {
      const kept: number[] = [];
      for (const old of this.ownedBy(worker)) {
        const file = translate(old);
        if (file === undefined || owners[file] !== 0) continue;
        kept.push(file);
        owners[file] = worker.slot;
        if (this.#lockedRanges.has(old)) lockedRanges.set(file, this.#lockedRanges.get(old)!);
        if (this.inventory.files.stamp[old] !== inventory.files.stamp[file]) worker.outdated = true;
        if (this.#lockedSize(old) !== inventory.files.size[file]) {
          lockedSizes.set(file, this.#lockedSize(old));
        }
      }
      worker.outdated ||= kept.length < worker.files.length;
      worker.files = Uint32Array.from(kept);
      worker.ownedFiles = kept.length;
    }
    [this.inventory, this.#owners, this.#lockedSizes] = [inventory, owners, lockedSizes];
    this.#lockedRanges = lockedRanges;
    this.selectRanges(lockedRanges);
  }
}
