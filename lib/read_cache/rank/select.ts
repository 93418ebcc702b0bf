import { pagesIn, pagesWithin } from "../../linux/files/page_cache.ts";
import { type Ranges, union, without } from "../../linux/files/page_ranges.ts";
import { PAGE_BYTES } from "../../linux/libc.ts";
import { type Inventory, NOT_SELECTABLE } from "../scan/inventory.ts";
import { LEAST_RANGED_BYTES, STEP_PAGES } from "../usage/range_scores.ts";
import { costBytes, rangesCostBytes } from "./cost.ts";
import { cutToFit, type Part, type RankedPart, rankParts } from "./parts.ts";
import type { Order } from "./rank.ts";
import { isUnusedTier, mayBePassedOver, TIER } from "./tiers.ts";

/** The ranges of the files that are selected or locked in part. A whole file has no entry. */
export type RangesByFile = ReadonlyMap<number, Ranges>;

export interface SelectionLimits {
  budgetBytes: number;
  /** For a file that is locked in part, the limit is on those parts. */
  maxFileBytes: number;
  maxFiles?: number;
  /** A lower budget, for as far as unused files may fill it. */
  fillBytes?: number;
  /** If given, only these of the unused files are eligible. */
  mayFill?(file: number): boolean;
  isReleased?(file: number): boolean;
  lockedPages?(file: number): Ranges;
}

export interface Selection {
  files: Order;
  /** The ranges of those files that are not selected whole. */
  ranges: RangesByFile;
  /** The sizes of the files, or of their ranges. */
  fileBytes: number;
  /** The RAM that they take. */
  costBytes: number;
  /** The part of that RAM which unused files take. */
  filledBytes: number;
  /** Whether the budget was enough for every eligible file. */
  complete: boolean;
  /** Whether `fillBytes` or `mayFill` kept out a file that the budget had room for. */
  isFillLimited: boolean;
}

export const NO_SELECTION: Selection = {
  files: new Uint32Array(),
  ranges: new Map(),
  fileBytes: 0,
  costBytes: 0,
  filledBytes: 0,
  complete: true,
  isFillLimited: false,
};

class Selector {
  readonly #files: Order;
  readonly #ranges = new Map<number, Ranges>();
  /** The files with parts that are selected whole. */
  readonly #whole = new Set<number>();
  readonly #totals = { ...NO_SELECTION };
  #count = 0;

  constructor(private readonly inventory: Inventory, private readonly limits: SelectionLimits) {
    this.#files = new Uint32Array(inventory.fileCount);
  }

  get selection(): Selection {
    return { ...this.#totals, files: this.#files.subarray(0, this.#count), ranges: this.#ranges };
  }

  get isOutOfFiles(): boolean {
    return this.#count === this.limits.maxFiles;
  }

  #isEligible(file: number): boolean {
    return !(this.inventory.files.flags[file]! & NOT_SELECTABLE) && !this.limits.isReleased?.(file);
  }

  #roomBytes(isUnused: boolean): number {
    const { budgetBytes, fillBytes = Infinity } = this.limits;
    return Math.min(budgetBytes, isUnused ? fillBytes : Infinity) - this.#totals.costBytes;
  }

  /** Notes which limit keeps out something of this cost. */
  #refuse(cost: number): void {
    if (cost > this.#roomBytes(false)) this.#totals.complete = false;
    else this.#totals.isFillLimited = true;
  }

  #spend(bytes: number, cost: number, isUnused: boolean): void {
    this.#totals.fileBytes += bytes;
    this.#totals.costBytes += cost;
    if (isUnused) this.#totals.filledBytes += cost;
  }

  /** Returns whether the selection may go on. */
  offerFile(file: number, hasParts: boolean): boolean {
    const [size, tier] = [this.inventory.files.size[file]!, this.inventory.files.tier[file]!];
    if (tier !== TIER.priority && (hasParts || size > this.limits.maxFileBytes)) return true;
    if (!this.#isEligible(file)) return true;
    const [isUnused, cost] = [isUnusedTier(tier), costBytes(size)];
    if (isUnused && this.limits.mayFill?.(file) === false) {
      this.#totals.isFillLimited ||= cost <= this.#roomBytes(false);
    } else if (cost > this.#roomBytes(isUnused)) {
      this.#refuse(cost);
      return mayBePassedOver(tier, size);
    } else {
      this.#files[this.#count++] = file;
      if (hasParts) this.#whole.add(file);
      this.#spend(size, cost, isUnused);
    }
    return true;
  }

  offerPart({ file, kind, ranges }: RankedPart): void {
    const before = this.#ranges.get(file) ?? [];
    if (this.#whole.has(file) || !this.#isEligible(file)) return;
    if (before.length === 0 && this.isOutOfFiles) return;
    const { maxFileBytes, mayFill, lockedPages } = this.limits;
    const [isUnused, all] = [kind !== "used", union(before, ranges)];
    const spent = this.#costOf(file, before);
    const cost = this.#costOf(file, all) - spent;
    const mayNotRead = isUnused && mayFill && without(all, lockedPages?.(file) ?? []).length > 0;
    const roomInFile = costBytes(maxFileBytes) - spent;
    const room = Math.min(mayNotRead ? 0 : this.#roomBytes(isUnused), roomInFile);
    if (cost <= room) return this.#grow(file, before, all, isUnused);
    if (cost <= roomInFile) this.#refuse(cost);
    const cut = kind === "rest" ? [] : cutToFit(without(ranges, before), room, STEP_PAGES);
    if (cut.length > 0) this.#grow(file, before, union(before, cut), isUnused);
  }

  #isWhole(file: number, ranges: Ranges): boolean {
    return pagesWithin(ranges) === pagesIn(this.inventory.files.size[file]!);
  }

  #costOf(file: number, ranges: Ranges): number {
    if (ranges.length === 0) return 0;
    const size = this.inventory.files.size[file]!;
    return this.#isWhole(file, ranges) ? costBytes(size) : rangesCostBytes(ranges);
  }

  #grow(file: number, before: Ranges, after: Ranges, isUnused: boolean): void {
    if (before.length === 0) this.#files[this.#count++] = file;
    const isWhole = this.#isWhole(file, after);
    const bytes = isWhole ? this.inventory.files.size[file]! : pagesWithin(after) * PAGE_BYTES;
    const cost = this.#costOf(file, after) - this.#costOf(file, before);
    this.#spend(bytes - pagesWithin(before) * PAGE_BYTES, cost, isUnused);
    if (!isWhole) return void this.#ranges.set(file, after);
    this.#ranges.delete(file);
    this.#whole.add(file);
  }
}

/**
 * The longest prefix of the eligible files whose cost fits, but for those that may be passed over.
 * The last class is never eligible: its files have to earn a better tier. A file that has `parts`
 * is ranked by those, and the part that meets the end of the budget is cut.
 */
export function select(
  inventory: Inventory,
  order: Order,
  limits: SelectionLimits,
  parts: ReadonlyMap<number, readonly Part[]> = new Map(),
): Selection {
  const { size, tier } = inventory.files;
  const selector = new Selector(inventory, limits);
  const waiting = rankParts(parts, size, limits.lockedPages ?? (() => [])).reverse();
  for (let at = 0; !selector.isOutOfFiles; at++) {
    const file = order[at];
    const reached = file === undefined ? TIER.last : tier[file]!;
    while (waiting.length > 0 && waiting.at(-1)!.tier < reached) selector.offerPart(waiting.pop()!);
    if (file === undefined || reached === TIER.last || selector.isOutOfFiles) break;
    if (!selector.offerFile(file, size[file]! >= LEAST_RANGED_BYTES && parts.has(file))) break;
  }
  return selector.selection;
}
