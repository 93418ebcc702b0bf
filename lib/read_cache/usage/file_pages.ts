// Asking the kernel which pages of a file programs have read.
import type { Path } from "../../base/path.ts";
import { MiB } from "../../base/units.ts";
import type { Fd } from "../../linux/fd.ts";
import {
  cachedWithin,
  countPages,
  mayBeCached,
  type PageRange,
  pagesIn,
  pagesWithin,
} from "../../linux/files/page_cache.ts";
import { overlap, type Ranges, union, widened, without } from "../../linux/files/page_ranges.ts";
import { tryReading } from "../../linux/files/reading.ts";
import type { Stat } from "../../linux/files/stat.ts";
import { readCachedTouches } from "../../linux/memory/page_touches.ts";
import { MAX_RANGES_PER_FILE, STEP_PAGES } from "./range_scores.ts";
import type { UsageScope } from "./usage_scope.ts";

/**
 * One slice of work lists the cached pages among `listedPages`, or reads the marks of
 * `markedPages`.
 */
const SLICE = { listedPages: pagesIn(1024 * MiB), markedPages: pagesIn(32 * MiB) };
/** If this many evenly spaced pages of a slice have all been read, so has the slice. */
const SAMPLES = 16;
/** Of a file that is cached in more pieces than this, the shortest are overlooked. */
const MAX_PIECES = 4 * MAX_RANGES_PER_FILE;

/** What learning has to know of our own locks, so that it does not take them for use. */
export interface OwnLocks {
  isLocked(stat: Stat): boolean;
  /** Undefined while workers are starting or ending that may map the file, and so mark its pages. */
  pagesOf(stat: Stat): { selected: Ranges; locked: Ranges } | undefined;
  /** The locked pages of a file that programs have read. */
  touched(stat: Stat): Generator<void, Ranges>;
  /**
   * Clears the marks of read pages. That affects all files of a worker, so call it only after every
   * file that is due has been looked at.
   */
  forgetTouches(): void;
}

function longest(ranges: PageRange[]): PageRange[] {
  if (ranges.length <= MAX_PIECES) return ranges;
  return union(ranges.sort((a, b) => (b[1] - b[0]) - (a[1] - a[0])).slice(0, MAX_PIECES));
}

/** Widens ranges to the steps in which they are scored, within a file of `pages` pages. */
export function inSteps(ranges: Ranges, pages: number): PageRange[] {
  return longest(overlap(widened(ranges, STEP_PAGES), [[0, pages]]));
}

function marksWithin(file: Fd, cached: Ranges): Ranges | undefined {
  if (pagesWithin(cached) < SLICE.markedPages) return readCachedTouches(file, cached);
  const samples = Array.from({ length: SAMPLES }, (_, i): PageRange => {
    const page = cached[0]![0] + i * SLICE.markedPages / SAMPLES;
    return [page, page + 1];
  });
  const marked = readCachedTouches(file, samples);
  return marked && (marked.length === SAMPLES ? cached : readCachedTouches(file, cached));
}

/**
 * Each step opens the file anew, so that the file can be released between two steps. A method
 * returns undefined if the file cannot be opened or the kernel does not tell.
 */
export class FilePages {
  constructor(private readonly path: Path, private readonly usage: { scope: UsageScope }) {}

  #ask<T>(question: (file: Fd, stat: Stat) => T): T | undefined {
    return this.usage.scope.covers(this.path) ? tryReading(this.path, question) : undefined;
  }

  isAnyCached(): boolean | undefined {
    const counts = this.#ask(countPages);
    return counts && counts.cached > 0;
  }

  /** Which of the first `pages` pages are cached. */
  *cached(pages: number): Generator<void, Ranges | undefined> {
    let cached: Ranges = [];
    for (let first = 0; first < pages; first += SLICE.listedPages) {
      const part: PageRange = [first, Math.min(first + SLICE.listedPages, pages)];
      const found = this.#ask((file, stat) =>
        mayBeCached(file, stat, part) ? cachedWithin(file, stat, part) : []
      );
      if (found === undefined) return undefined;
      if (found.length === 0) continue;
      cached = longest(union(cached, found));
      yield;
    }
    return cached;
  }

  /**
   * Returns the `cached` pages that the kernel has marked as read. Pages in `known` are taken to be
   * marked without a new look.
   */
  *marked(cached: Ranges, known: Ranges): Generator<void, Ranges | undefined> {
    const found: Ranges[] = [overlap(cached, known)];
    const unknown = without(cached, known);
    for (const [from, to] of widened(unknown, SLICE.markedPages)) {
      for (let first = from; first < to; first += SLICE.markedPages) {
        const slice = overlap(unknown, [[first, first + SLICE.markedPages]]);
        const marks = this.#ask((file) => marksWithin(file, slice));
        if (marks === undefined) return undefined;
        found.push(marks);
        yield;
      }
    }
    return union(...found);
  }
}
