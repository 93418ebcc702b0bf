// Why one path is locked, or is not.
import { quote } from "../base/escape.ts";
import { sum } from "../base/numbers.ts";
import { isWithin, type Path } from "../base/path.ts";
import { formatBytes, formatCount, plural } from "../base/units.ts";
import { O } from "../linux/fd.ts";
import { pagesWithin } from "../linux/files/page_cache.ts";
import type { Ranges } from "../linux/files/page_ranges.ts";
import { openExactly } from "../linux/files/resolve.ts";
import { fstat, type Stat } from "../linux/files/stat.ts";
import { PAGE_BYTES } from "../linux/libc.ts";
import { readMounts } from "../linux/mounts/mount_table.ts";
import { isRemote } from "../linux/mounts/remote.ts";
import type { Explanation } from "../protocol/messages.ts";
import { FILL_LIMITS, type FillLimit } from "../protocol/status_file.ts";
import type { Catalog } from "./rank/catalog.ts";
import { describeReason, DOUBTS } from "./rank/reasons.ts";
import type { RangesByFile, Selection, SelectionLimits } from "./rank/select.ts";
import { isUnusedTier, mayBePassedOver, type RankRules, TIER } from "./rank/tiers.ts";
import { FLAG } from "./scan/inventory.ts";
import { whyNotReached } from "./scan/left_out.ts";
import { imageHolding, inActiveDeployment, isRetiredImage } from "./scan/revisions.ts";
import { Scope, type ScopeRules } from "./scan/scope.ts";
import type { History } from "./usage/history.ts";

const RETIRED = "it belongs to a revision that is not in use";

/** A running read cache, or a plan of one. */
export interface Ranking {
  scope: ScopeRules;
  catalog: Catalog;
  selection: Selection;
  limits: SelectionLimits;
  policy: RankRules["policy"];
  /** What to blame if the selection is short of unused files. */
  fillLimit: FillLimit;
  history: History | undefined;
  /** The name under which the history knows a file. */
  pathOf(file: number): Path;
  /** `isLocked` and `lockedRanges` are undefined in a plan, which locks nothing. */
  isLocked?(file: number): boolean;
  lockedRanges?: RangesByFile;
}

/** Undefined for a file that is locked whole, or would be. */
function rangesOf(file: number, { lockedRanges, selection }: Ranking): Ranges | undefined {
  return (lockedRanges ?? selection.ranges).get(file);
}

function bytesOf(file: number, ranking: Ranking): number {
  const ranges = rangesOf(file, ranking);
  return ranges ? pagesWithin(ranges) * PAGE_BYTES : ranking.catalog.inventory.files.size[file]!;
}

/** The start of a reason, for a file of which only ranges are chosen. */
function describeRanges(file: number, ranking: Ranking): string {
  const ranges = rangesOf(file, ranking);
  if (ranges === undefined) return "";
  const [part, whole] = [bytesOf(file, ranking), ranking.catalog.inventory.files.size[file]!].map(
    formatBytes,
  );
  return `${part} of its ${whole}, in ${plural(ranges.length, "range")} that programs have read; `;
}

function explainDirectory(path: Path, ranking: Ranking): Explanation {
  const { catalog: { inventory }, selection, isLocked } = ranking;
  const isInside = inventory.within([path]);
  const chosen = selection.files.filter((file) => isInside(file) && (isLocked?.(file) ?? true));
  const bytes = sum(chosen.values().map((file) => bytesOf(file, ranking)));
  const reason = `${plural(chosen.length, "file")} below it, ${formatBytes(bytes)}`;
  return { verdict: "directory", reason: `${isLocked ? "locked" : "would lock"} ${reason}` };
}

function describeRank(file: number, { catalog, policy, history, pathOf }: Ranking): string {
  const { order, inventory } = catalog;
  const why = describeReason(inventory.files.tier[file]!, policy, history?.files.get(pathOf(file)));
  return `it ranks ${formatCount(order.indexOf(file) + 1)} of ${
    formatCount(order.length)
  }, because ${why}`;
}

function explainListed(file: number, ranking: Ranking): Explanation {
  const { catalog, selection, limits, isLocked } = ranking;
  const { size, flags, tier } = catalog.inventory.files;
  const rank = describeRank(file, ranking);
  const doubt = ranking.history?.doubts.get(ranking.pathOf(file));
  if (isLocked?.(file)) {
    const remark = doubt === "bypassed" ? `; but ${DOUBTS.bypassed}` : "";
    return { verdict: "locked", reason: describeRanges(file, ranking) + rank + remark };
  }
  if (doubt && tier[file] === TIER.last) return { verdict: "not locked", reason: DOUBTS[doubt] };
  const stuck = catalog.postponed.get(file);
  if (stuck !== undefined) {
    const reason = `a lock would count against the memory limit of ${quote(stuck.cgroup)}, ` +
      "for as long as a program maps or writes the file";
    return { verdict: "not locked", reason };
  }
  if (flags[file]! & FLAG.unlockable) {
    return {
      verdict: "skipped",
      reason: catalog.unlockableReasons.get(file) ?? "it is not readable",
    };
  }
  if (
    size[file]! > limits.maxFileBytes && tier[file] !== TIER.priority && !catalog.parts.has(file)
  ) {
    return {
      verdict: "skipped",
      reason: `it is larger than the ${formatBytes(limits.maxFileBytes)} limit on one file`,
    };
  }
  if (selection.files.length === limits.maxFiles && !selection.files.includes(file)) {
    return { verdict: "not locked", reason: `fs.file-max allows no more files, and ${rank}` };
  }
  if (!selection.files.includes(file)) {
    if (tier[file] === TIER.last) {
      if (isRetiredImage(catalog.inventory.pathOf(file), ranking.scope.snaps)) {
        return { verdict: "not locked", reason: RETIRED };
      }
      return {
        verdict: "not locked",
        reason: `its kind is locked only once used, or by priority: ${rank}`,
      };
    }
    if (isUnusedTier(tier[file]!) && selection.isFillLimited) {
      const reason = `${FILL_LIMITS[ranking.fillLimit]}, and ${rank}`;
      return { verdict: "not locked", reason };
    }
    const end = mayBePassedOver(tier[file]!, size[file]!)
      ? "has no room left for it"
      : `ends after ${plural(selection.files.length, "file")}`;
    const budget = `the ${formatBytes(limits.budgetBytes)} budget ${end}`;
    return { verdict: "not locked", reason: `${budget}, and ${rank}` };
  }
  if (isLocked === undefined) {
    return { verdict: "would be locked", reason: describeRanges(file, ranking) + rank };
  }
  return { verdict: "not locked", reason: `it is selected, and waits for its turn: ${rank}` };
}

function whyNotAFile(stat: Stat): string | undefined {
  if (stat.kind === "directory") return undefined;
  if (stat.kind !== "file") return "it is not a regular file";
  return stat.size === 0 ? "it is empty" : undefined;
}

/** `path` is canonical. */
export function explain(path: Path, ranking: Ranking): Explanation {
  const skipped = new Scope(ranking.scope).whySkipped(path);
  const image = skipped && imageHolding(path, ranking.scope.snaps);
  if (image && !imageHolding(image, ranking.scope.snaps)) {
    const { verdict, reason } = explain(image, ranking);
    return { verdict, reason: `as part of the snap ${quote(image)}, ${reason}` };
  }
  const holdsRoots = ranking.scope.roots.some((root) => isWithin(root, path));
  // A path on a server is not opened, because a server that is gone would block the open.
  if (skipped && isRemote(path, readMounts())) return { verdict: "skipped", reason: skipped };
  using handle = openExactly(path, O.PATH);
  const stat = fstat(handle);
  const { inventory, index } = ranking.catalog;
  const unfit = whyNotAFile(stat);
  const file = unfit ? undefined : index.find(stat);
  const listedAs = file === undefined ? undefined : inventory.pathOf(file);
  const barred = unfit ?? skipped ?? whyNotReached(path, ranking.scope.roots) ??
    (inActiveDeployment(path) && RETIRED);
  if (stat.kind === "directory" && (!barred || holdsRoots)) return explainDirectory(path, ranking);
  if (file === undefined || (barred && !ranking.selection.files.includes(file))) {
    if (barred) return { verdict: "skipped", reason: barred };
    return { verdict: "not locked", reason: "no scan has seen it yet" };
  }
  const { verdict, reason } = explainListed(file, ranking);
  return { verdict, reason: listedAs === path ? reason : `as ${quote(listedAs!)}, ${reason}` };
}
