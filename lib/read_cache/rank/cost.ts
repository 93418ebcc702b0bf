import { pagesWithin } from "../../linux/files/page_cache.ts";
import type { Ranges } from "../../linux/files/page_ranges.ts";
import { PAGE_BYTES } from "../../linux/libc.ts";

/** What a lock keeps in the kernel for each file: its inode, name, open file and mapping. */
const BOOKKEEPING_BYTES_PER_FILE = 1536;
/** For each page it keeps an entry in a page table, and one in the page cache's index. */
const BOOKKEEPING_BYTES_PER_PAGE = 16;
/** For each range it keeps a mapping. */
const BOOKKEEPING_BYTES_PER_RANGE = 256;

/** A file's size, rounded up to whole pages. */
export function pagedBytes(size: number): number {
  return Math.ceil(size / PAGE_BYTES) * PAGE_BYTES;
}

/** The RAM that locking a file of this size takes. */
export function costBytes(size: number): number {
  return Math.ceil(size / PAGE_BYTES) * (PAGE_BYTES + BOOKKEEPING_BYTES_PER_PAGE) +
    BOOKKEEPING_BYTES_PER_FILE;
}

export function rangesCostBytes(ranges: Ranges): number {
  return costBytes(pagesWithin(ranges) * PAGE_BYTES) + ranges.length * BOOKKEEPING_BYTES_PER_RANGE;
}

/** The cost of a file's ranges, or of the whole file if it has none. */
export function lockCostBytes(size: number, ranges: Ranges | undefined): number {
  return ranges === undefined ? costBytes(size) : rangesCostBytes(ranges);
}
