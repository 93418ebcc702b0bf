import { dirname, isWithin, type Path } from "../../base/path.ts";
import { rateOf, type RateTotals } from "./rates.ts";

/**
 * The deepest directories that cover the hot writes, hottest first. None lies inside another.
 *
 * A directory is a spot if it takes `threshold` writes a second beyond those of the hot directories
 * below it. Spots are found by the recent rate, and confirmed by the average: while an average
 * climbs, a parent always crosses the threshold a moment before the child that is the cause.
 */
export function hotSpots(
  totals: RateTotals,
  threshold: number,
  isEligible: (directory: Path) => boolean,
): Path[] {
  const isHot = (rate: number) => rate > threshold;
  const childrenFirst = [...totals].filter(([, { recent }]) => isHot(recent))
    .sort(([a], [b]) => b.length - a.length);
  const explained = new Map<Path, number>();
  let spots: Path[] = [];
  for (const [directory, { recent }] of childrenFirst) {
    // Rounding must not leave a parent a crumb that passes a threshold of 0.
    const unexplained = recent * (1 - 1e-9) - (explained.get(directory) ?? 0);
    if (isHot(unexplained) && isEligible(directory)) {
      spots = [...spots.filter((spot) => !isWithin(spot, directory)), directory];
    }
    // The directory explains its parent's writes even if it cannot be pinned, or the parent would
    // be pinned instead.
    const parent = dirname(directory);
    explained.set(parent, (explained.get(parent) ?? 0) + recent);
  }
  const average = (directory: Path) => rateOf(directory, totals).average;
  return spots.filter((spot) => isHot(average(spot))).sort((a, b) => average(b) - average(a));
}
