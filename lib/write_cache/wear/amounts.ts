// Arithmetic on bytes and flushes.
import { KiB } from "../../base/units.ts";
import type { DirectoryWear, Wear } from "../../protocol/wear.ts";

export const DAY_SECONDS = 86_400;
/** ext4 commits its journal this often, so more writes within a turn cost no more commits. */
export const TURN_SECONDS = 5;
/**
 * What a flush counts as, where one figure has to rank both. It makes a card program a partly filled
 * page and its own tables. No card says what that costs, so this figure is never shown.
 */
const FLUSH_AS_BYTES = 128 * KiB;
/** A shorter measurement says nothing of a day. */
export const LEAST_SECONDS = 10;
/** How many writers and files are named for each directory: enough for one line of a report. */
export const MOST_NAMES = 4;

export const NO_WEAR: Readonly<Wear> = { bytes: 0, flushes: 0 };

export function plus(...parts: readonly Wear[]): Wear {
  return parts.reduce(
    (sum, { bytes, flushes }) => ({ bytes: sum.bytes + bytes, flushes: sum.flushes + flushes }),
    NO_WEAR,
  );
}

export function times({ bytes, flushes }: Wear, factor: number): Wear {
  return { bytes: bytes * factor, flushes: flushes * factor };
}

export function minus(whole: Wear, part: Wear): Wear {
  return plus(whole, times(part, -1));
}

export function atLeastNothing({ bytes, flushes }: Wear): Wear {
  return { bytes: Math.max(bytes, 0), flushes: Math.max(flushes, 0) };
}

export function perDay(wear: Wear, seconds: number): Wear {
  return times(wear, seconds > 0 ? DAY_SECONDS / seconds : 0);
}

export function weightOf({ bytes, flushes }: Wear): number {
  return bytes + flushes * FLUSH_AS_BYTES;
}

export function heaviestFirst<T extends Wear>(items: Iterable<T>): T[] {
  return [...items].sort((a, b) => weightOf(b) - weightOf(a));
}

/** Adds up two directories' wear under the path of `a`. */
export function combine(a: DirectoryWear, b: DirectoryWear): DirectoryWear {
  const writers = new Map([...a.writers, ...b.writers].map((writer) => [writer.name, writer]));
  return {
    path: a.path,
    ...plus(a, b),
    newBytes: a.newBytes + b.newBytes,
    syncs: a.syncs + b.syncs,
    turns: a.turns + b.turns,
    firstSecond: Math.min(a.firstSecond, b.firstSecond),
    lastSecond: Math.max(a.lastSecond, b.lastSecond),
    writers: [...writers.values()].slice(0, MOST_NAMES),
    files: [...new Set([...a.files, ...b.files])].slice(0, MOST_NAMES),
  };
}

/** One entry for each path. */
export function combineAll(directories: Iterable<DirectoryWear>): DirectoryWear[] {
  return [...Map.groupBy(directories, ({ path }) => path).values()]
    .map((alike) => alike.reduce(combine));
}
