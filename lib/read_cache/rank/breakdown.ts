// What a set of files is made of: by the reason for their rank, and by where they are.
import { isWithin, type Path } from "../../base/path.ts";
import { pagesWithin } from "../../linux/files/page_cache.ts";
import { PAGE_BYTES } from "../../linux/libc.ts";
import type { DirectoryPortion, Portion } from "../../protocol/messages.ts";
import { type ByReason, type RangeTotals, REASONS } from "../../protocol/status_file.ts";
import type { Inventory } from "../scan/inventory.ts";
import { lockCostBytes } from "./cost.ts";
import type { RangesByFile } from "./select.ts";
import { reasonOf, TIER } from "./tiers.ts";

/** With this many, `status` still fits one screen. */
const TOP_DIRECTORIES = 8;
/** How many names below its root a directory of the breakdown lies; from "/", one more. */
const DEPTH = 2;

type Includes = (file: number) => boolean;

export function rangeTotals(ranges: RangesByFile): RangeTotals {
  const all = [...ranges.values()].flat();
  return { files: ranges.size, ranges: all.length, bytes: pagesWithin(all) * PAGE_BYTES };
}

/** Totals for each value of a column that has fewer than `limit` values. */
function totalBy(
  inventory: Inventory,
  column: ArrayLike<number>,
  limit: number,
  has: Includes,
  ranges: RangesByFile,
) {
  const { size } = inventory.files;
  const [files, bytes] = [new Uint32Array(limit), new Float64Array(limit)];
  for (let file = 0; file < inventory.fileCount; file++) {
    if (!has(file)) continue;
    files[column[file]!]!++;
    bytes[column[file]!]! += lockCostBytes(size[file]!, ranges.get(file));
  }
  const addTo = (portion: Portion, value: number): void => {
    portion.files += files[value]!;
    portion.cost_bytes += bytes[value]!;
  };
  return { files, addTo };
}

export function byReason(
  inventory: Inventory,
  includes: Includes,
  ranges: RangesByFile = new Map(),
): ByReason {
  const { files, addTo } = totalBy(
    inventory,
    inventory.files.tier,
    TIER.last + 1,
    includes,
    ranges,
  );
  const portions = Object.fromEntries(
    REASONS.map((reason) => [reason, { files: 0, cost_bytes: 0 }]),
  ) as ByReason;
  files.forEach((count, tier) => count > 0 && addTo(portions[reasonOf(tier)], tier));
  return portions;
}

function groupOf(directory: Path, roots: readonly Path[]): Path {
  const root = roots.find((one) => isWithin(directory, one)) ?? directory;
  const names = root.split("/").length + DEPTH;
  return directory.split("/", names).join("/") as Path;
}

/** The directories that hold most, largest first. No file counts for two. */
export function byDirectory(
  inventory: Inventory,
  includes: Includes,
  roots: readonly Path[],
  ranges: RangesByFile = new Map(),
): DirectoryPortion[] {
  const { directory } = inventory.files;
  const { files, addTo } = totalBy(
    inventory,
    directory,
    inventory.directoryCount,
    includes,
    ranges,
  );
  const outermostFirst = roots.toSorted((a, b) => a.length - b.length);
  const groups = new Map<Path, DirectoryPortion>();
  inventory.forEachDirectory((number, fullPath) => {
    if (files[number] === 0) return;
    const path = groupOf(fullPath, outermostFirst);
    if (!groups.has(path)) groups.set(path, { path, files: 0, cost_bytes: 0 });
    addTo(groups.get(path)!, number);
  });
  return [...groups.values()].sort((a, b) => b.cost_bytes - a.cost_bytes).slice(0, TOP_DIRECTORIES);
}
