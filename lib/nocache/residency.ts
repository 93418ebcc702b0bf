// What `cachestats` counts and `cachedel` drops.
import type { Failure } from "../base/errors.ts";
import type { Path } from "../base/path.ts";
import type { Fd } from "../linux/fd.ts";
import { backingOf } from "../linux/files/backing.ts";
import { countPages, pagesIn, writeBack } from "../linux/files/page_cache.ts";
import type { Stat } from "../linux/files/stat.ts";
import { dropPages } from "./eviction.ts";
import { FileSet, walk } from "./walk.ts";

export class Residency {
  files = 0;
  bytes = 0;
  pages = 0;
  cachedPages = 0;
  /** Undefined unless the kernel told for every file that it told about at all. */
  dirtyPages: number | undefined = 0;
  /**
   * The files whose residency the kernel hides. They count in `pages`, but never in `cachedPages`.
   */
  unknownFiles = 0;
  unknownPages = 0;

  add(stat: Stat, counts: ReturnType<typeof countPages>): void {
    const pages = pagesIn(stat.size);
    this.files++;
    this.bytes += stat.size;
    this.pages += pages;
    if (counts === undefined) {
      this.unknownFiles++;
      this.unknownPages += pages;
      return;
    }
    this.cachedPages += counts.cached;
    const known = counts.dirty !== undefined && this.dirtyPages !== undefined;
    this.dirtyPages = known ? this.dirtyPages! + counts.dirty! : undefined;
  }

  get whollyUnknown(): boolean {
    return this.unknownFiles > 0 && this.unknownPages === this.pages;
  }
}

export interface ResidencyReport {
  rows: { path: Path; residency: Residency }[];
  /** Each file once, even if several of the paths lead to it. */
  total: Residency;
}

/** One row for each of `paths`, or with `eachFile` one for each file below them. */
export function measureResidency(
  paths: readonly Path[],
  eachFile: boolean,
  problem: (failure: Failure) => void,
): ResidencyReport {
  const result: ResidencyReport = { rows: [], total: new Residency() };
  const counted = new FileSet();
  for (const path of paths) {
    let residency = new Residency();
    const file = (file: Fd, stat: Stat) => {
      const counts = countPages(file, stat);
      if (eachFile) result.rows.push({ path: file.path!, residency: residency = new Residency() });
      residency.add(stat, counts);
      if (paths.length === 1 || counted.add(stat)) result.total.add(stat, counts);
    };
    if (walk(path, { file, problem }) && !eachFile) result.rows.push({ path, residency });
  }
  return result;
}

export interface Leftover {
  path: Path;
  pages: number;
  /** A tmpfs has nowhere else to keep them. Otherwise they are locked or mapped. */
  onlyCopy: boolean;
}

/** Writes back and drops all of a file's pages. Tells of those that stay, where the kernel does. */
export function dropFile(file: Fd, stat: Stat, repeats: number): Leftover | undefined {
  const drop = () => dropPages(file, [[0, Infinity]], repeats);
  drop();
  if (repeats === 0 || countPages(file, stat)?.cached === 0) return undefined;
  writeBack(file, stat);
  drop();
  const pages = countPages(file, stat)?.cached ?? 0;
  const onlyCopy = backingOf(file, stat) === "memory";
  return pages > 0 ? { path: file.path!, pages, onlyCopy } : undefined;
}
