// Asking the kernel what the page cache holds of a file, and telling it what to hold.
import { ignoring } from "../../base/errors.ts";
import { sum } from "../../base/numbers.ts";
import type { Path } from "../../base/path.ts";
import { type Fd, O, openAt } from "../fd.ts";
import { bind, check, checkBlocking, PAGE_BYTES, syscall, SystemError, unless } from "../libc.ts";
import { backingOf } from "./backing.ts";
import { Mapping } from "./mapping.ts";
import { fstat, type Stat } from "./stat.ts";

const libc = bind({
  posix_fadvise: { parameters: ["i32", "i64", "i64", "i32"], result: "i32" },
  sync_file_range: { parameters: ["i32", "i64", "i64", "u32"], result: "i32" },
  lseek: { parameters: ["i32", "i64", "i32"], result: "i64" },
  mincore: { parameters: ["usize", "usize", "buffer"], result: "i32" },
  cachestat: syscall("i32", "buffer", "buffer", "u32"),
});

const ADVICE = { normal: 0, random: 1, sequential: 2, willNeed: 3, dontNeed: 4, noReuse: 5 };
type Advice = keyof typeof ADVICE;

const SYNC = { waitBefore: 1, write: 2, waitAfter: 4 };
const SEEK_END = 2;
const SYS_CACHESTAT = 451;
/**
 * mincore gives a byte for each page, so one call covers 256 MiB of a file with a buffer of 64 KiB.
 */
const MINCORE_WINDOW_PAGES = 65536;
/**
 * The kernel cuts a request to read ahead down to the device's limit. That is seldom less than
 * `leastBytes`, and often `mostBytes`.
 */
const READ_AHEAD = { leastBytes: 128 * 1024, mostBytes: 1024 * 1024 };
/** Further than any folio reaches beyond the end of its file. */
const FAR_BEYOND_BYTES = 2 ** 30;

/** Page numbers, from `first` up to but not including `end`. */
export type PageRange = readonly [first: number, end: number];

const cachestatRange = new Uint32Array(4);
const cachestatResult = new Uint32Array(10);
let mincoreResult: Uint8Array<ArrayBuffer> | undefined;

export function pagesIn(bytes: number): number {
  return Math.ceil(bytes / PAGE_BYTES);
}

/** The kinds of file whose content goes through the page cache. */
export function isCacheable(stat: Stat | undefined): boolean {
  return stat?.kind === "file" || stat?.kind === "block";
}

/** `fstat`, which by itself gives a block device a size of 0. It moves a device's file position. */
export function statContent(file: Fd, into?: Stat): Stat {
  const stat = fstat(file, into);
  if (stat.kind !== "block") return stat;
  stat.size = Number(check(libc.lseek(file.fd, 0n, SEEK_END), "measure", file.path));
  return stat;
}

/** Opens a file to read: never waits, and leaves its access time alone where it may. */
export function quietly(openWith: (flags: number) => Fd): Fd {
  const flags = O.RDONLY | O.NONBLOCK | O.NOCTTY;
  return unless(["EPERM"], () => openWith(flags | O.NOATIME)) ?? openWith(flags);
}

export function openQuietly(directory: Fd | null, name: Path, flags: number = 0): Fd {
  return quietly((quiet) => openAt(directory, name, flags | quiet));
}

/** A `length` of 0 means to the end. "dontNeed" spares dirty, mapped and locked pages. */
export function advise(file: Fd, advice: Advice, offset: number = 0, length: number = 0): void {
  const code = libc.posix_fadvise(file.fd, BigInt(offset), BigInt(length), ADVICE[advice]);
  if (code !== 0) throw new SystemError(code, "advise the kernel about", file.path);
}

/** Starts reading part of a file into the cache, a step at a time, and does not wait for it. */
export function* readAhead(file: Fd, from: number, to: number): Generator<void> {
  const { leastBytes, mostBytes } = READ_AHEAD;
  for (let offset = from; offset < to; offset += leastBytes) {
    // The small requests cost nothing where the large one before them was granted.
    const length = (offset - from) % mostBytes === 0 ? mostBytes : leastBytes;
    yield advise(file, "willNeed", offset, Math.min(length, to - offset));
  }
}

/** Sends dirty pages on their way to the disk, without waiting for them to arrive. */
export function startWriteBack(file: Fd): void {
  check(libc.sync_file_range(file.fd, 0n, 0n, SYNC.write), "write back", file.path);
}

/** Makes pages clean, so that they can be dropped. It promises nothing about durability. */
export function writeBack(file: Fd, stat: Stat): void {
  // sync_file_range does not reach through to the file that holds the pages.
  if (backingOf(file, stat) === "stacked") return file.sync();
  const flags = SYNC.waitBefore | SYNC.write | SYNC.waitAfter;
  // Only up to the size in `stat`: a file that keeps growing would keep us waiting.
  const call = () => libc.sync_file_range(file.fd, 0n, BigInt(stat.size), flags);
  checkBlocking(call, "write back", file.path);
}

interface PageCounts {
  cached: number;
  /** Not yet on the disk. Only cachestat(2), from Linux 6.5, tells. */
  dirty: number | undefined;
}

function cachestat(
  file: Fd,
  stat: Stat,
  offset: number = 0,
  length: number = stat.size,
): PageCounts | undefined {
  // For a stacked file it would count the pages of the upper inode, which has none.
  if (backingOf(file, stat) === "stacked") return undefined;
  cachestatRange[0] = offset % 2 ** 32;
  cachestatRange[1] = offset / 2 ** 32;
  cachestatRange[2] = length % 2 ** 32;
  cachestatRange[3] = length / 2 ** 32;
  if (libc.cachestat(SYS_CACHESTAT, file.fd, cachestatRange, cachestatResult, 0) < 0) return;
  const count = (field: number) =>
    cachestatResult[2 * field]! + cachestatResult[2 * field + 1]! * 2 ** 32;
  return { cached: count(0), dirty: Math.min(count(0), count(1) + count(2)) };
}

function mincore(file: Fd, first: number, count: number): Uint8Array {
  mincoreResult ??= new Uint8Array(MINCORE_WINDOW_PAGES);
  using mapping = new Mapping(file, first * PAGE_BYTES, count * PAGE_BYTES, "none");
  check(libc.mincore(mapping.address, BigInt(mapping.length), mincoreResult), "examine", file.path);
  return mincoreResult.subarray(0, count);
}

function rangesByMincore(file: Fd, stat: Stat, [from, to]: PageRange): PageRange[] | undefined {
  const ranges: [number, number][] = [];
  for (let first = from; first < to; first += MINCORE_WINDOW_PAGES) {
    const end = Math.min(first + MINCORE_WINDOW_PAGES, to);
    // A disk has a billion pages, and next to none of them are cached.
    if (stat.kind === "block" && !mayBeCached(file, stat, [first, end])) continue;
    const states = mincore(file, first, end - first);
    for (let i = 0; i < states.length; i++) {
      if ((states[i]! & 1) === 0) continue;
      const last = ranges.at(-1);
      if (last?.[1] === first + i) last[1]++;
      else ranges.push([first + i, first + i + 1]);
    }
  }
  // To a caller who neither owns the file nor may write it, mincore claims that every page is
  // cached, even one that cannot exist.
  const hidden = pagesWithin(ranges) === to - from &&
    (mincore(file, pagesIn(stat.size + FAR_BEYOND_BYTES), 1)[0]! & 1) === 1;
  return hidden ? undefined : ranges;
}

/** `cachedRanges` for part of a file. */
export function cachedWithin(file: Fd, stat: Stat, part: PageRange): PageRange[] | undefined {
  const unmappable = ["ENODEV", "EACCES", "EPERM", "EINVAL", "EIO", "EOVERFLOW"] as const;
  return unless(unmappable, () => rangesByMincore(file, stat, part));
}

/** False only if the kernel can tell at a glance that nothing of this part is cached. */
export function mayBeCached(file: Fd, stat: Stat, [first, end]: PageRange): boolean {
  return cachestat(file, stat, first * PAGE_BYTES, (end - first) * PAGE_BYTES)?.cached !== 0;
}

export function pagesWithin(ranges: readonly PageRange[]): number {
  return sum(ranges.map(([first, end]) => end - first));
}

/** How much of a file is cached. Undefined where the kernel will not tell. */
export function countPages(file: Fd, stat: Stat): PageCounts | undefined {
  if (stat.size === 0) return { cached: 0, dirty: 0 };
  const counts = cachestat(file, stat);
  if (counts !== undefined) return counts;
  const ranges = cachedWithin(file, stat, [0, pagesIn(stat.size)]);
  return ranges && { cached: pagesWithin(ranges), dirty: undefined };
}

/** Which pages of a file are cached, in order. Undefined where the kernel will not tell. */
export function cachedRanges(file: Fd, stat: Stat): PageRange[] | undefined {
  const cached = stat.size === 0 ? 0 : cachestat(file, stat)?.cached;
  if (cached === 0) return [];
  return cached === pagesIn(stat.size)
    ? [[0, cached]]
    : cachedWithin(file, stat, [0, pagesIn(stat.size)]);
}

/**
 * Whether a page that was read is still cached after the next open of its file, found by trying.
 * Returns true if the trial fails.
 */
export function keepsCacheOnOpen(path: Path): boolean {
  const isCachedAfterOpen = () => {
    using reader = openQuietly(null, path);
    reader.readAt(new Uint8Array(1), 0);
    using other = openQuietly(null, path);
    // Files that bypass the cache cannot be mapped.
    return unless(["ENODEV"], () => (mincore(other, 0, 1)[0]! & 1) === 1) ?? false;
  };
  // The kernel may reclaim a page at any time, and some filesystems keep only what they saw before.
  return ignoring(SystemError, () => isCachedAfterOpen() || isCachedAfterOpen()) ?? true;
}
