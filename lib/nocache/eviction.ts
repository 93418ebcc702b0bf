import { Failure } from "../base/errors.ts";
import { sleepSync } from "../base/sleep.ts";
import { MiB } from "../base/units.ts";
import { Fd } from "../linux/fd.ts";
import {
  advise,
  cachedWithin,
  countPages,
  openQuietly,
  type PageRange,
  pagesIn,
  pagesWithin,
  startWriteBack,
  statContent,
  writeBack,
} from "../linux/files/page_cache.ts";
import { gapsAround, without } from "../linux/files/page_ranges.ts";
import { Stat } from "../linux/files/stat.ts";
import { PAGE_BYTES } from "../linux/libc.ts";
import { type FileMapping, pageOut } from "../linux/process/process_files.ts";

/** Pages that are still being read ahead when a file is closed can go only once they arrive. */
const RETRY_DELAYS_MS = [1, 8, 40];
/**
 * The search for a reader's position covers at most 1 GiB in one eviction, so that a huge file
 * holds up no other. The next eviction goes on from there.
 */
const SEARCH_STEP_PAGES = 128 * MiB / PAGE_BYTES;
const SEARCH_STEPS = 8;

export interface Eviction {
  fd: number;
  /** For a device, `fd` is an O_PATH descriptor, and the device is opened for each step. */
  isDevice: boolean;
  /** What was cached before the command came. */
  keep: readonly PageRange[];
  written: boolean;
  /** For a file still in use. Without it, this eviction is the file's last. */
  inUse?: { readAheadPages: number; mappings: readonly FileMapping[] };
}

export interface Batch {
  evictions: Eviction[];
  repeats: number;
}

export function dropPages(file: Fd, ranges: readonly PageRange[], repeats: number): void {
  for (let round = 0; round < repeats; round++) {
    for (const [first, end] of ranges) {
      advise(
        file,
        "dontNeed",
        first * PAGE_BYTES,
        end === Infinity ? 0 : (end - first) * PAGE_BYTES,
      );
    }
  }
}

const scratch = new Stat();

/** By descriptor: the page up to which the file had been read at its last eviction. */
const readPositions = new Map<number, number>();

/**
 * The pages just before the furthest new one: the kernel has read them ahead, and the command has
 * yet to see them. The file position would not tell, for mmap, pread or one long copy_file_range.
 */
function pagesReadAhead(file: Fd, { fd, keep }: Eviction, pages: number): PageRange[] {
  const stat = statContent(file, scratch);
  const size = pagesIn(stat.size);
  let from = readPositions.get(fd) ?? 0;
  for (let step = 0; step < SEARCH_STEPS && from < size; step++) {
    const to = Math.min(size, from + SEARCH_STEP_PAGES);
    const position = without(cachedWithin(file, stat, [from, to]) ?? [], keep).at(-1)?.[1];
    if (position !== undefined) {
      const first = Math.max(0, position - pages);
      readPositions.set(fd, first);
      return [[first, position + pages]]; // it moves on while we work
    }
    from = to;
  }
  readPositions.set(fd, from < size ? from : 0);
  return [];
}

function evict(eviction: Eviction, file: Fd, repeats: number): void {
  const { fd, keep, written, inUse } = eviction;
  if (written) writeBack(file, statContent(file, scratch));
  const spared = inUse?.readAheadPages ? pagesReadAhead(file, eviction, inUse.readAheadPages) : [];
  const unwanted = gapsAround([...keep, ...spared]);
  for (const mapping of inUse?.mappings ?? []) {
    for (const [first, end] of unwanted) pageOut(mapping, first * PAGE_BYTES, end * PAGE_BYTES);
  }
  dropPages(file, unwanted, repeats);
  if (inUse === undefined) readPositions.delete(fd);
}

function isStillCached({ keep }: Eviction, file: Fd): boolean {
  return (countPages(file, statContent(file, scratch))?.cached ?? 0) > pagesWithin(keep);
}

/** Blocks until the disk has taken the dirty pages. Returns what went wrong, by descriptor. */
export function evictBatch({ evictions, repeats }: Batch): Map<number, string> {
  const problems = new Map<number, string>();
  const each = (list: Eviction[], step: (eviction: Eviction, file: Fd) => boolean | void) =>
    list.filter((eviction) => {
      try {
        const file = new Fd(eviction.fd);
        if (!eviction.isDevice) return step(eviction, file) !== false;
        using device = openQuietly(null, file.procPath);
        return step(eviction, device) !== false;
      } catch (error) {
        if (!(error instanceof Failure)) throw error;
        problems.set(eviction.fd, error.message);
        return false;
      }
    });
  const drop = (eviction: Eviction, file: Fd) => evict(eviction, file, repeats);
  const written = evictions.filter(({ written }) => written);
  // Clean files first, as they need no wait. Then the disk gets all of the writes at once.
  each(evictions.filter(({ written }) => !written), drop);
  each(written, ({ inUse }, file) => inUse ? undefined : startWriteBack(file));
  each(written, drop);
  let left = evictions.filter(({ inUse }) => inUse === undefined);
  for (const delayMs of RETRY_DELAYS_MS) {
    if ((left = each(left, isStillCached)).length === 0) break;
    sleepSync(delayMs);
    each(left, drop);
  }
  return problems;
}
