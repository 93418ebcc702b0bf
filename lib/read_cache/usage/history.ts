import { sum } from "../../base/numbers.ts";
import { isWithin, type Path } from "../../base/path.ts";
import { MiB } from "../../base/units.ts";
import type { Stat } from "../../linux/files/stat.ts";
import {
  bestScore,
  faded,
  MAX_RANGES_PER_FILE,
  type RangeScores,
  strongest,
} from "./range_scores.ts";
import { fading, HALF_LIFE_SECONDS, MAX_SCORE, type Use } from "./score.ts";

/** `MAX_FILES` and `MAX_NAME_BYTES` keep the history to a few MiB, in our heap and at each save. */
export const MAX_FILES = 16384;
export const MAX_NAME_BYTES = 2 * MiB;
/** Each locked range takes one of a process's 65,530 mappings. */
export const MAX_RANGES = 16384;
/** Trimming leaves this share of the limits, so that it is not needed again at once. */
const TRIMMED_RATIO = 0.9;
/** One open has faded to this score after two weeks. */
const FORGOTTEN_BELOW = 0.04;
/** Scores fade in steps, so that ranks do not shift at every check. */
const AGE_STEP_SECONDS = 3600;

/** Ranges are good only for the very file in which they were seen. */
interface RangeUse {
  identity: string;
  scores: RangeScores;
}

/** Tells a file from its replacement, also after a boot, when device numbers may differ. */
export function lastingIdentity(stat: Stat): string {
  return `${stat.inode}:${stat.birthNs ?? ""}`;
}

/**
 * Why a file's opens do not count. Programs have `bypassed` the cache, as with O_DIRECT, or our own
 * lock has `hidden` whether they do.
 */
export type Doubt = "bypassed" | "hidden";

/** How much each file has been used. It goes by path, so a file's replacement inherits its score. */
export class History {
  readonly files = new Map<Path, Use>();
  /** Which parts have been read of the large ones among `files`. */
  readonly ranges = new Map<Path, RangeUse>();
  /** Large files that are not worth a lock until programs are seen to read them. It is not stored. */
  readonly doubts = new Map<Path, Doubt>();
  /** Goes up whenever files may have to be ranked anew though nobody has used them. */
  revision = 0;
  /** Whether the history differs from the stored one by more than fading. */
  changed = false;
  #nameBytes = 0;

  constructor(public agedEpoch: number) {}

  add(path: Path, { reads, writes }: Use): void {
    let use = this.files.get(path);
    if (use === undefined) {
      if (reads + writes < FORGOTTEN_BELOW) return;
      this.files.set(path, use = { reads: 0, writes: 0 });
      this.#nameBytes += path.length;
    }
    // At the highest score, reads and writes shrink together, which keeps their proportion.
    const scale = Math.min(1, MAX_SCORE / Math.max(use.reads + reads, use.writes + writes));
    use.reads = (use.reads + reads) * scale;
    use.writes = (use.writes + writes) * scale;
    this.changed = true;
  }

  raiseTo(path: Path, reads: number): void {
    const lacking = reads - (this.files.get(path)?.reads ?? 0);
    if (lacking > 0) this.add(path, { reads: lacking, writes: 0 });
  }

  setRanges(path: Path, { identity, scores }: RangeUse): void {
    if (scores.length === 0 || !this.files.has(path)) return this.dropRanges(path);
    this.ranges.set(path, { identity, scores: strongest(scores, MAX_RANGES_PER_FILE) });
    this.changed = true;
  }

  clearDoubt(path: Path): void {
    if (this.doubts.delete(path)) this.revision++;
  }

  dropRanges(path: Path): void {
    if (this.ranges.delete(path)) this.changed = true;
  }

  move(from: Path, to: Path): void {
    const use = this.files.get(from);
    if (use === undefined) return;
    this.#remove(from);
    this.add(to, use);
  }

  #remove(path: Path): void {
    this.files.delete(path);
    this.ranges.delete(path);
    this.#nameBytes -= path.length;
    this.revision++;
    this.changed = true;
  }

  /** Returns how many files it knew at or below `top`. */
  forget(top: Path): number {
    const paths = [...this.files.keys()].filter((path) => isWithin(path, top));
    for (const path of paths) this.#remove(path);
    for (const path of this.doubts.keys()) if (isWithin(path, top)) this.clearDoubt(path);
    return paths.length;
  }

  /**
   * Lets the scores fade, and returns whether they have changed. One call at most halves them, so
   * that neither a holiday nor a jump of the clock erases the history.
   */
  age(nowEpoch: number): boolean {
    const seconds = nowEpoch - this.agedEpoch;
    if (seconds < 0) this.agedEpoch = nowEpoch;
    if (seconds < AGE_STEP_SECONDS) return false;
    this.agedEpoch = nowEpoch;
    this.revision++;
    const factor = fading(Math.min(seconds, HALF_LIFE_SECONDS));
    for (const [path, use] of this.files) {
      use.reads *= factor;
      use.writes *= factor;
      if (use.reads + use.writes < FORGOTTEN_BELOW) this.#remove(path);
    }
    for (const [path, use] of this.ranges) {
      use.scores = faded(use.scores, factor, FORGOTTEN_BELOW);
      if (use.scores.length === 0) this.dropRanges(path);
    }
    return true;
  }

  /** Drops the least read files and ranges, if it is over its limits. */
  trim(): void {
    this.#trimFiles();
    this.#trimRanges();
  }

  #trimRanges(): void {
    let count = sum(this.ranges.values().map(({ scores }) => scores.length));
    if (count <= MAX_RANGES) return;
    this.revision++;
    const leastReadFirst = Array.from(
      this.ranges,
      ([path, use]) => ({ path, use, best: bestScore(use.scores) }),
    )
      .sort((a, b) => a.best - b.best);
    for (const { path, use } of leastReadFirst) {
      const excess = Math.min(count - Math.floor(MAX_RANGES * TRIMMED_RATIO), use.scores.length);
      if (excess <= 0) break;
      count -= excess;
      this.setRanges(path, { ...use, scores: strongest(use.scores, use.scores.length - excess) });
    }
  }

  #trimFiles(): void {
    const isOver = (ratio: number) =>
      this.files.size > MAX_FILES * ratio || this.#nameBytes > MAX_NAME_BYTES * ratio;
    if (!isOver(1)) return;
    for (const paths = this.#mostReadFirst(); isOver(TRIMMED_RATIO);) this.#remove(paths.pop()!);
  }

  /**
   * Of two files with equal scores the newer comes first. Otherwise a full history would drop each
   * new file at once.
   */
  #mostReadFirst(): Path[] {
    return [...this.files].reverse().sort(([, a], [, b]) => b.reads - a.reads)
      .map(([path]) => path);
  }
}
