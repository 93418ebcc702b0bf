// Telling the writes that a pin would help from those that it would only repeat.
//
// A pin saves writes where a program rewrites the same pages, and time where it waits for fsync. A
// download or a recording does neither, and a pin writes it twice: in a checkpoint, and in the merge.
// So this looks at a few of the files that are written, for new data that nobody has flushed.
import { ignoring } from "../../base/errors.ts";
import { sum } from "../../base/numbers.ts";
import { isWithin, join, type Path } from "../../base/path.ts";
import { type Fd, O, open } from "../../linux/fd.ts";
import { readExtents } from "../../linux/files/extent_map.ts";
import { dataRanges } from "../../linux/files/extents.ts";
import { openExactly } from "../../linux/files/resolve.ts";
import { fstat } from "../../linux/files/stat.ts";
import { SystemError } from "../../linux/libc.ts";

/** How many files are looked at in one period. */
const SAMPLE = { inAll: 64, perDirectory: 8 };
const REMEMBERED = { files: 1024, ms: 600_000 };
/**
 * A file that is this young when it is first seen is new as a whole. The meter's longest pause is
 * 15 s.
 */
const YOUNG_MS = 20_000;
/** Looking at so many ranges of one file takes a few milliseconds. */
const MAX_RANGES = 1024;

interface Seen {
  diskBytes: number;
  /** The most that this name has held: a file that is emptied and filled again is no new data. */
  mostDataBytes: number;
  /** The file has no gap before this offset, so new data can come only after it. */
  firstGap: number;
  atMs: number;
}

export interface Growth {
  bytes: number;
  /** The part that nobody has flushed. */
  unflushedBytes: number;
}

interface Range {
  start: number;
  end: number;
}

function totalOf(ranges: readonly Range[]): number {
  return sum(ranges.map(({ start, end }) => end - start));
}

/** How much of `data`, which is in order, has not reached the disk once. */
function unflushedBytes(file: Fd, data: readonly Range[]): number {
  const extents = readExtents(file, data[0]?.start) ?? [];
  let bytes = 0;
  for (const { offset, length } of extents.filter((it) => it.isUnwritten).slice(0, MAX_RANGES)) {
    for (const { start, end } of data) {
      bytes += Math.max(Math.min(end, offset + length) - Math.max(start, offset), 0);
    }
  }
  return bytes;
}

export class NewData {
  /** By directory and name: the writes of this period. */
  readonly #sample = new Map<Path, Map<Path, number>>();
  #sampledFiles = 0;
  /** Least recently written first. */
  readonly #seen = new Map<Path, Seen>();

  noteWrite(directory: Path, name: Path): void {
    const files = this.#sample.get(directory) ?? new Map<Path, number>();
    if (!files.has(name)) {
      // Each directory gets at least one file, so that a crowded directory cannot hide the others.
      const room = this.#sampledFiles < SAMPLE.inAll ? SAMPLE.perDirectory : 1;
      if (files.size >= room) return;
      this.#sampledFiles++;
    }
    this.#sample.set(directory, files.set(name, (files.get(name) ?? 0) + 1));
  }

  /** A copy is often written under a temporary name, which has gone by the end of the period. */
  noteRename(directory: Path, name: Path): void {
    const files = this.#sample.get(directory);
    if (files === undefined || files.has(name)) return;
    const renamed = files.values().filter((writes) => writes === 0).toArray().length;
    if (renamed < files.size - renamed) files.set(name, 0);
  }

  /** Ends a period. Estimates the bytes of new data from how many writes each directory took. */
  take(writes: readonly [Path, number][]): [Path, Growth][] {
    const busiest = writes.toSorted(([, a], [, b]) => b - a).slice(0, SAMPLE.inAll);
    const estimates = busiest.map(([directory, count]): [Path, Growth] => {
      let [bytes, unflushed, sampledWrites] = [0, 0, 0];
      for (const [name, fileWrites] of this.#sample.get(directory) ?? []) {
        const growth = ignoring(SystemError, () => this.#measure(join(directory, name)));
        bytes += growth?.bytes ?? 0;
        unflushed += growth?.unflushedBytes ?? 0;
        sampledWrites += fileWrites;
      }
      const scale = bytes && count / sampledWrites;
      return [directory, { bytes: bytes * scale, unflushedBytes: unflushed * scale }];
    });
    this.#sample.clear();
    this.#sampledFiles = 0;
    for (const [file, { atMs }] of this.#seen) {
      if (this.#seen.size <= REMEMBERED.files && performance.now() - atMs < REMEMBERED.ms) break;
      this.#seen.delete(file);
    }
    return estimates;
  }

  /** The size of the largest file below `directory` that has been written lately. */
  largestIn(directory: Path): number {
    return this.#seen.entries().filter(([file]) => isWithin(file, directory))
      .reduce((largest, [, { diskBytes }]) => Math.max(largest, diskBytes), 0);
  }

  /** The new data of a file since it was last measured, if it has any. */
  #measure(path: Path): Growth | undefined {
    using found = openExactly(path, O.PATH);
    const { kind, size, allocatedBytes, birthNs = 0n } = fstat(found);
    if (kind !== "file") return undefined;
    const earlier = this.#seen.get(path);
    const seen = {
      diskBytes: Math.min(size, allocatedBytes),
      mostDataBytes: earlier?.mostDataBytes ?? 0,
      firstGap: Math.min(earlier?.firstGap ?? 0, size),
      atMs: performance.now(),
    };
    this.#seen.delete(path);
    this.#seen.set(path, seen);
    if (seen.diskBytes <= seen.mostDataBytes) return undefined;

    using file = open(found.procPath, O.RDONLY | O.NONBLOCK);
    const data = dataRanges(file, seen.firstGap).take(MAX_RANGES).toArray();
    // A file with more gaps than that is taken to go on as it began.
    const examined = data.length < MAX_RANGES
      ? 1
      : (data.at(-1)!.end - seen.firstGap) / (size - seen.firstGap);
    const dataBytes = Math.min(seen.firstGap + totalOf(data) / examined, seen.diskBytes);
    const growth = dataBytes - seen.mostDataBytes;
    if (data[0]?.start === seen.firstGap) seen.firstGap = data[0].end;
    if (growth <= 0) return undefined;
    seen.mostDataBytes = dataBytes;
    const isYoung = Date.now() - Number(birthNs / 1_000_000n) < YOUNG_MS;
    if (!earlier && !isYoung) return undefined;
    return { bytes: growth, unflushedBytes: Math.min(unflushedBytes(file, data), growth) };
  }
}
