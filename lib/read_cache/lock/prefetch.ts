import { KiB } from "../../base/units.ts";
import type { Fd } from "../../linux/fd.ts";
import { pagesIn, readAhead } from "../../linux/files/page_cache.ts";
import { overlap, type Ranges } from "../../linux/files/page_ranges.ts";
import { openToRead } from "../../linux/files/reading.ts";
import { fstat } from "../../linux/files/stat.ts";
import { hasErrno, PAGE_BYTES, SystemError } from "../../linux/libc.ts";
import { inBackground } from "../../linux/process/priority.ts";
import type { Catalog } from "../rank/catalog.ts";
import type { RangesByFile } from "../rank/select.ts";
import { FLAG } from "../scan/inventory.ts";
import type { ChargeMover } from "./charges.ts";

const scratch = new Uint8Array(128 * KiB);

function* readThrough(file: Fd, from: number, to: number): Generator<void> {
  for (let offset = from; offset < to; offset += scratch.length) {
    file.readAt(scratch.subarray(0, to - offset), offset);
    yield;
  }
}

interface PrefetchOptions {
  /** Read every byte and wait for it, to find the file that made a worker crash. */
  verify: boolean;
  /** Undefined where the kernel does not tell us whom a page is charged to. */
  mover: ChargeMover | undefined;
  selectedRanges: RangesByFile;
  /** The files that are locked already, just as they are selected. */
  alreadyLocked: ReadonlySet<number>;
}

/**
 * Opens a chunk's files and starts reading them, in the order of their inodes, which is roughly
 * their order on the disk. The work comes in small steps, so that its caller stays responsive.
 * What it finds out about a file, it tells the catalog.
 */
export class Prefetch implements Disposable {
  /** The files that are ready to be locked. */
  readonly opened = new Map<number, Fd>();
  /**
   * The ranges to lock of the opened files. Either every file of a chunk has ranges, or none has.
   */
  readonly ranges = new Map<number, Ranges>();
  readonly #steps: Generator<void>;

  constructor(
    private readonly catalog: Catalog,
    files: Uint32Array,
    readonly options: PrefetchOptions,
  ) {
    const { device, inodeLow } = catalog.inventory.files;
    this.#steps = this.#all(
      files.toSorted((a, b) => device[a]! - device[b]! || inodeLow[a]! - inodeLow[b]!),
    );
  }

  *#all(files: Uint32Array): Generator<void> {
    for (const file of files) yield* this.#orLeaveOut(file, this.#read(file));
    // A program under a limit may have been reading the same files meanwhile.
    if (!this.options.mover?.seesLimits) return;
    for (const [file, handle] of this.opened) {
      yield* this.#orLeaveOut(file, this.#moveCharges(file, handle));
    }
  }

  *#orLeaveOut(file: number, steps: Generator<void>): Generator<void> {
    try {
      yield* steps;
    } catch (error) {
      if (!(error instanceof SystemError) || hasErrno(error, "EMFILE", "ENFILE", "ENOMEM")) {
        throw error;
      }
      this.#drop(file);
      if (hasErrno(error, "ENOENT", "ENOTDIR", "ELOOP")) this.catalog.observe(file, undefined);
      else this.catalog.markUnlockable(file, error.message);
    }
  }

  *#read(file: number): Generator<void> {
    const plannedBytes = this.catalog.inventory.files.size[file]!;
    const handle = openToRead(this.catalog.inventory.pathOf(file));
    this.opened.set(file, handle);
    this.catalog.observe(file, fstat(handle));
    if (!this.catalog.isSelectable(file)) return this.#drop(file);
    const selected = this.options.selectedRanges.get(file);
    const ranges = selected &&
      overlap(selected, [[0, pagesIn(this.catalog.inventory.files.size[file]!)]]);
    if (ranges?.length === 0) return this.#drop(file);
    if (ranges) this.ranges.set(file, ranges);
    yield* this.#moveCharges(file, handle);
    if (!this.opened.has(file)) return;
    const read = this.options.verify ? readThrough : readAhead;
    for (const [first, end] of ranges ?? [[0, pagesIn(plannedBytes)]]) {
      yield* read(handle, first * PAGE_BYTES, end * PAGE_BYTES);
    }
  }

  *#moveCharges(file: number, handle: Fd): Generator<void> {
    const { mover, alreadyLocked } = this.options;
    const flags = this.catalog.inventory.files.flags[file]!;
    if (mover === undefined || (alreadyLocked.has(file) && !(flags & FLAG.changed))) return;
    const stat = fstat(handle);
    const ranges = this.ranges.get(file) ?? [[0, pagesIn(stat.size)]];
    const stuck = yield* mover.moveFile(handle, stat, (flags & FLAG.volatile) !== 0, ranges);
    if (stuck === undefined) return;
    this.#drop(file);
    this.catalog.postpone(file, stuck);
  }

  #drop(file: number): void {
    this.opened.get(file)?.close();
    this.opened.delete(file);
    this.ranges.delete(file);
  }

  /** Works for about this long; returns whether all is done. */
  work(milliseconds: number): boolean {
    const deadline = performance.now() + milliseconds;
    return inBackground(() => {
      while (!this.#steps.next().done) if (performance.now() > deadline) return false;
      return true;
    });
  }

  [Symbol.dispose](): void {
    for (const handle of this.opened.values()) handle.close();
  }
}
