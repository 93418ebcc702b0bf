// Unused files that are cached already take nothing from anyone when they are locked. After a restart
// or a release, those are the ones that we had locked, and they are why little memory is free.
import type { Path } from "../../base/path.ts";
import { countPages, pagesIn } from "../../linux/files/page_cache.ts";
import { tryReading } from "../../linux/files/reading.ts";
import type { Catalog } from "../rank/catalog.ts";
import { costBytes } from "../rank/cost.ts";
import { isUnusedTier, TIER } from "../rank/tiers.ts";

/** This many files are opened for an estimate, which takes about a slice of the loop. */
const SAMPLES = 256;

function cachedShare(path: Path): number {
  return tryReading(
    path,
    (file, stat) => (countPages(file, stat)?.cached ?? 0) / pagesIn(stat.size),
  ) || 0;
}

/**
 * Estimates how much is cached of the best unused files among the `candidates`: of as many as fit
 * `budgetBytes`, and need no more than `roomBytes` to be read.
 */
export function cachedUnusedBytes(
  catalog: Catalog,
  isCandidate: (file: number) => boolean,
  { roomBytes, budgetBytes }: { roomBytes: number; budgetBytes: number },
): number {
  const { tier, size } = catalog.inventory.files;
  const strideBytes = budgetBytes / SAMPLES;
  let [bytes, sampledBytes, cachedBytes] = [0, 0, 0];
  for (const file of roomBytes < budgetBytes ? catalog.order : []) {
    if (tier[file] === TIER.last || bytes > budgetBytes) break;
    if (!isUnusedTier(tier[file]!) || !catalog.isSelectable(file) || !isCandidate(file)) continue;
    bytes += costBytes(size[file]!);
    if (bytes - sampledBytes < strideBytes) continue;
    const found = (bytes - sampledBytes) * cachedShare(catalog.inventory.pathOf(file));
    if (bytes - cachedBytes - found > roomBytes + strideBytes) break;
    [sampledBytes, cachedBytes] = [bytes, cachedBytes + found];
  }
  return Math.floor(cachedBytes);
}
