// Moving averages of writes per directory, in bounded memory.
import { dirname, type Path, ROOT } from "../../base/path.ts";

const MAX_DIRECTORIES = 1024;
/**
 * The recent average forgets this much sooner, so it has settled by the time the main average gets
 * hot.
 */
const RECENT_SPEEDUP = 6;
const NEGLIGIBLE_PER_SECOND = 0.001;

/** Writes a second. */
interface Rate {
  /** With the configured half-life: says whether a directory is hot. */
  average: number;
  /** Says where the writes are now. */
  recent: number;
}

/** Each directory with all that is below it. Every ancestor of an entry has an entry. */
export type RateTotals = ReadonlyMap<Path, Rate>;

function addTo(table: Map<Path, Rate>, directory: Path, { average, recent }: Rate): void {
  const rate = table.get(directory);
  if (rate === undefined) return void table.set(directory, { average, recent });
  rate.average += average;
  rate.recent += recent;
}

export class Rates {
  readonly #own = new Map<Path, Rate>();

  constructor(readonly capacity: number = MAX_DIRECTORIES) {}

  get size(): number {
    return this.#own.size;
  }

  /** Moves on by `seconds`, during which each directory took so many writes. */
  advance(writes: Iterable<[Path, number]>, seconds: number, halfLifeSeconds: number): void {
    const kept = 2 ** (-seconds / halfLifeSeconds);
    const keptRecent = kept ** RECENT_SPEEDUP;
    for (const [directory, rate] of this.#own) {
      rate.average *= kept;
      rate.recent *= keptRecent;
      if (rate.average < NEGLIGIBLE_PER_SECOND) this.#own.delete(directory);
    }
    for (const [directory, count] of writes) {
      const rate = count / seconds;
      addTo(this.#own, directory, { average: rate * (1 - kept), recent: rate * (1 - keptRecent) });
    }
    while (this.#own.size > this.capacity) this.#foldColdest();
  }

  /** Detail is lost, but no write: the parent takes over what its child had. */
  #foldColdest(): void {
    const coldestFirst = [...this.#own].filter(([directory]) => directory !== ROOT)
      .sort(([, a], [, b]) => a.recent - b.recent);
    const excess = this.#own.size - Math.floor(this.capacity * 0.75);
    for (const [directory, rate] of coldestFirst.slice(0, excess)) {
      this.#own.delete(directory);
      addTo(this.#own, dirname(directory), rate);
    }
  }

  totals(): RateTotals {
    const totals = new Map<Path, Rate>();
    for (const [directory, rate] of this.#own) {
      for (let at = directory; at !== ROOT; at = dirname(at)) addTo(totals, at, rate);
      addTo(totals, ROOT, rate);
    }
    return totals;
  }
}

export function rateOf(directory: Path, totals: RateTotals): Rate {
  return totals.get(directory) ?? { average: 0, recent: 0 };
}
