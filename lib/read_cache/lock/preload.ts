// After a start, the history's files are read in one sweep over the disk, before anything is scanned
// or locked. Whenever a program reads from that disk, the sweep waits.
import { log } from "../../base/output/log.ts";
import { dirname, type Path } from "../../base/path.ts";
import { formatBytes, formatDuration } from "../../base/units.ts";
import type { Fd } from "../../linux/fd.ts";
import { readExtents } from "../../linux/files/extent_map.ts";
import { cachedWithin, pagesIn, pagesWithin, readAhead } from "../../linux/files/page_cache.ts";
import { overlap, type Ranges, union, without } from "../../linux/files/page_ranges.ts";
import { tryReading } from "../../linux/files/reading.ts";
import { fstat, type Stat } from "../../linux/files/stat.ts";
import { PAGE_BYTES } from "../../linux/libc.ts";
import { DiskTraffic } from "../../linux/mounts/disk_traffic.ts";
import { mountHolding, readMounts } from "../../linux/mounts/mount_table.ts";
import { disksOf } from "../../linux/mounts/storage.ts";
import { inBackground } from "../../linux/process/priority.ts";
import type { Selection } from "../rank/select.ts";
import { SLICE_MS } from "../scan/slice.ts";
import { inBatches, type Read, readsOf } from "./disk_order.ts";
import type { Locker } from "./locker.ts";

/**
 * A starting program computes between its reads, so the disk has to be quiet for `quietMs`. A disk
 * that is never quiet is shared after `atMostMs`.
 */
const GIVE_WAY = { quietMs: 200, atMostMs: 60_000 };
/** We wait for each batch to arrive, but not for ever: a page that cannot be read never does. */
const ARRIVAL = { pollMs: 2, atMostMs: 2000 };
/** The first scan waits for the locks, but no longer than this: they may be paced, or keep failing. */
const SCAN_WAITS_AT_MOST_MS = 10_000;

function disksHolding(paths: readonly Path[]): Path[] {
  const mounts = readMounts();
  const holding = [...new Set(paths.map(dirname))].flatMap((one) =>
    mountHolding(one, mounts) ?? []
  );
  return [...new Set([...new Set(holding)].flatMap(disksOf))];
}

export class Preload {
  isDone: boolean;
  readonly #traffic: DiskTraffic;
  /** Each step says how long to wait before the next. No file is open between two. */
  #steps: Generator<number, undefined> | undefined;
  readonly #startedAtMs = performance.now();
  #isReading = false;
  #quietAtMs = 0;
  #scanAtMs = 0;

  constructor(historyPaths: readonly Path[], private readonly locker: Locker) {
    this.isDone = historyPaths.length === 0;
    this.#traffic = new DiskTraffic(disksHolding(historyPaths));
  }

  /** For how long the disks are to be left to other programs. */
  giveWayMs(): number {
    const now = performance.now();
    if (this.isDone || this.#isReading || now > this.#startedAtMs + GIVE_WAY.atMostMs) return 0;
    if (now >= this.#quietAtMs && this.#traffic.haveOthersRead()) {
      this.#quietAtMs = now + GIVE_WAY.quietMs;
    }
    return Math.max(this.#quietAtMs - now, 0);
  }

  /** For how long the first scan is to wait. It would take the disk while these files are locked. */
  scanWaitMs(): number {
    if (!this.isDone) return Infinity;
    if (this.locker.isDone) this.#scanAtMs = 0;
    return Math.max(this.#scanAtMs - performance.now(), 0);
  }

  /** Call once the history's files are ranked and selected. No scan replaces the catalog meanwhile. */
  begin(selection: Selection): void {
    this.#steps ??= this.#sweep(selection);
  }

  /** Does a slice of work. Returns how many milliseconds may pass before the next call. */
  advance(): number {
    const deadline = performance.now() + SLICE_MS;
    return inBackground(() => {
      let waitMs = 0;
      while (waitMs === 0 && !this.isDone && performance.now() < deadline) {
        waitMs = this.giveWayMs() || this.#step();
      }
      return waitMs;
    });
  }

  #step(): number {
    if (this.#steps === undefined) return Infinity;
    const { done = false, value } = this.#steps.next();
    this.isDone = done;
    return value ?? 0;
  }

  *#sweep(selection: Selection): Generator<number, undefined> {
    const reads: Read[][] = [];
    const { inodeLow } = this.locker.catalog.inventory.files;
    for (const file of selection.files.toSorted((a, b) => inodeLow[a]! - inodeLow[b]!)) {
      const wanted = this.#usedPages(file, selection);
      reads.push(this.#withFile(file, (handle) => this.#locate(file, handle, wanted)) ?? []);
      yield 0;
    }
    let bytes = 0;
    for (const batch of inBatches(reads.flat())) {
      yield* this.#fetch(batch);
      bytes += pagesWithin(batch.map(({ pages }) => pages)) * PAGE_BYTES;
      yield 0;
    }
    this.#scanAtMs = performance.now() + SCAN_WAITS_AT_MOST_MS;
    const took = formatDuration((performance.now() - this.#startedAtMs) / 1000);
    if (bytes > 0) log.info(`Read ${formatBytes(bytes)} of files in use, in ${took}`);
  }

  /** The unread rest of a large file can wait. */
  #usedPages(file: number, selection: Selection): Ranges {
    const { inventory, parts } = this.locker.catalog;
    const selected = selection.ranges.get(file) ?? [[0, pagesIn(inventory.files.size[file]!)]];
    const read = parts.get(file)?.filter(({ kind }) => kind === "used" || kind === "guess");
    return read ? overlap(selected, union(...read.map(({ ranges }) => ranges))) : selected;
  }

  /** Where the filesystem does not tell, inode numbers are the best guess. */
  #locate(file: number, handle: Fd, wanted: Ranges): Read[] {
    const stat = fstat(handle);
    const lacking = without(wanted, wanted.flatMap((one) => cachedWithin(handle, stat, one) ?? []));
    if (lacking.length === 0) return [];
    const extents = readExtents(handle) ??
      [{ offset: 0, length: stat.size, physical: stat.inodeLow * 2 ** 20 }];
    return readsOf(file, stat.device, lacking, extents);
  }

  *#fetch(batch: readonly Read[]): Generator<number> {
    this.#isReading = true;
    for (const { file, pages: [first, end] } of batch) {
      this.#withFile(
        file,
        (handle) => [...readAhead(handle, first * PAGE_BYTES, end * PAGE_BYTES)],
      );
    }
    const deadline = performance.now() + ARRIVAL.atMostMs;
    for (const read of batch) {
      while (!this.#hasArrived(read) && performance.now() < deadline) yield ARRIVAL.pollMs;
    }
    this.#isReading = false;
  }

  #hasArrived({ file, pages }: Read): boolean {
    const cached = this.#withFile(file, (handle, stat) => cachedWithin(handle, stat, pages));
    return cached === undefined || pagesWithin(cached) === pagesWithin([pages]);
  }

  /** Undefined for a file that has been released meanwhile, or fails: the locker will say why. */
  #withFile<T>(file: number, action: (handle: Fd, stat: Stat) => T): T | undefined {
    if (!this.locker.isSelected(file)) return undefined;
    return tryReading(this.locker.catalog.inventory.pathOf(file), action);
  }
}
