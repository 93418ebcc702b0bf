// Which cached pages programs have read, as opposed to those that read-ahead or a lock brought in.
//
// The kernel marks a page as referenced when a program reads it, or unmaps it after use, and the
// process that locks it can have those marks cleared. Only root can see the marks.
import { toPath } from "../../base/path.ts";
import { type Fd, open } from "../fd.ts";
import { readKernelFile, writeKernelFile } from "../files/fs.ts";
import { Mapping } from "../files/mapping.ts";
import type { PageRange } from "../files/page_cache.ts";
import { overlap, type Ranges, widened } from "../files/page_ranges.ts";
import { PAGE_BYTES, unless } from "../libc.ts";
import type { FileMapping } from "../process/process_files.ts";
import { GONE_OR_FORBIDDEN } from "../process/process_tree.ts";
import { lookUpPages, openPagemap, WINDOW_PAGES } from "./page_frames.ts";

const KPF_REFERENCED = 1 << 2;
/** The classic LRU turns the mark into this one at a page's second read. */
const KPF_ACTIVE = 1 << 6;
const CLEAR_REFS_MAPPED = 3;
/** A look at this many pages takes about 10 ms. */
const SLICE_PAGES = 16 * WINDOW_PAGES;

function openPageFlags(): Fd | undefined {
  return unless(GONE_OR_FORBIDDEN, () => open(toPath("/proc/kpageflags")));
}

/**
 * Whether reads of locked pages leave marks that we can see. The multi-generational LRU does not
 * mark locked pages: there, only what programs have mapped at the moment shows.
 */
export function showsReadsOfLockedPages(): boolean {
  using flags = openPageFlags();
  const features = unless(["ENOENT"], () => readKernelFile("/sys/kernel/mm/lru_gen/enabled"));
  return flags !== undefined && (Number(features ?? 0) & 1) === 0;
}

export function clearTouches(pid: number): void {
  unless(GONE_OR_FORBIDDEN, () => writeKernelFile(`/proc/${pid}/clear_refs`, CLEAR_REFS_MAPPED));
}

/** Adds to `touched` the pages, from number `first` on, whose flags have one of `marks`. */
function collect(
  touched: [number, number][],
  first: number,
  flags: Uint32Array,
  marks: number,
): void {
  for (let i = 0, page = first; i < flags.length; i++, page++) {
    if (!(flags[i]! & marks)) continue;
    if (touched.at(-1)?.[1] === page) touched.at(-1)![1]++;
    else touched.push([page, page + 1]);
  }
}

/** The pages that `pid` locks, and that were read since `clearTouches` or that others map. */
export function* readLockedTouches(
  pid: number,
  mappings: readonly FileMapping[],
): Generator<void, PageRange[]> {
  using table = openPageFlags();
  using pagemap = table && openPagemap(pid);
  const touched: [number, number][] = [];
  if (table === undefined || pagemap === undefined) return touched;
  let sinceYield = 0;
  for (const { address, length, offset } of mappings) {
    for (let done = 0; done < length / PAGE_BYTES; done += WINDOW_PAGES) {
      const count = Math.min(WINDOW_PAGES, length / PAGE_BYTES - done);
      const flags = lookUpPages(table, pagemap, address / PAGE_BYTES + done, count, KPF_REFERENCED);
      collect(touched, offset / PAGE_BYTES + done, flags, KPF_REFERENCED);
      if ((sinceYield += count) < SLICE_PAGES) continue;
      sinceYield = 0;
      yield;
    }
  }
  return touched;
}

/**
 * Those of a file's cached, unlocked pages that have been read, or that others map. Undefined
 * where the kernel does not tell.
 */
export function readCachedTouches(file: Fd, cached: Ranges): PageRange[] | undefined {
  using table = openPageFlags();
  using pagemap = table && openPagemap(Deno.pid);
  if (table === undefined || pagemap === undefined) return undefined;
  const touched: [number, number][] = [];
  for (const [from, to] of widened(cached, WINDOW_PAGES)) {
    for (let first = from; first < to; first += WINDOW_PAGES) {
      using mapping = new Mapping(file, first * PAGE_BYTES, WINDOW_PAGES * PAGE_BYTES, "read");
      mapping.mapUnmarked(overlap(cached, [[first, first + WINDOW_PAGES]]));
      const at = Number(mapping.address) / PAGE_BYTES;
      const flags = lookUpPages(table, pagemap, at, WINDOW_PAGES, KPF_REFERENCED);
      collect(touched, first, flags, KPF_REFERENCED | KPF_ACTIVE);
    }
  }
  return overlap(touched, cached);
}
