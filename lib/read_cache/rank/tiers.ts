import { isWithin, type Path } from "../../base/path.ts";
import { MiB } from "../../base/units.ts";
import type { Config } from "../../config/schema.ts";
import type { Stat } from "../../linux/files/stat.ts";
import { type Reason, REASONS } from "../../protocol/status_file.ts";
import { type Inventory, isExecutable } from "../scan/inventory.ts";
import { canonical } from "../scan/resolve_scope.ts";
import { isRetiredImage, type Snap } from "../scan/revisions.ts";
import { Classifier } from "./classify.ts";

/** A lower tier ranks first. Files seen in use spread over all from `used` up to `programs`. */
export const TIER = {
  priority: 0,
  used: 1,
  programs: 64,
  runtimes: 65,
  desktop: 66,
  other: 67,
  last: 68,
} as const;

/** Few programs are larger than this, and each would cost hundreds of runtime files their place. */
const LARGE_PROGRAM_BYTES = 16 * MiB;

export function isUsedTier(tier: number): boolean {
  return tier >= TIER.used && tier < TIER.programs;
}

/** Whether nothing but a guess speaks for locking a file: it has neither priority nor history. */
export function isUnusedTier(tier: number): boolean {
  return tier >= TIER.programs;
}

/** Whether the selection goes on after a file that does not fit, since smaller ones rank behind it. */
export function mayBePassedOver(tier: number, size: number): boolean {
  return tier === TIER.priority || isUsedTier(tier) ||
    (tier === TIER.programs && size > LARGE_PROGRAM_BYTES);
}

export function reasonOf(tier: number): Reason {
  return REASONS.findLast((reason) => TIER[reason] <= tier)!;
}

/** Plain data, so that it can go to the scan process. */
export interface RankRules {
  policy: Config["selection_policy"];
  priorityPaths: Path[];
}

export function rankRules(config: Config): RankRules {
  return {
    policy: config.selection_policy,
    priorityPaths: config.priority_paths.map((path) => canonical(path)),
  };
}

let classifier: Classifier | undefined;

/** The tiers that need no history. The images of all snaps but `snaps` are retired. */
export function assignTiers(inventory: Inventory, rules: RankRules, snaps?: readonly Snap[]): void {
  const hasPriority = inventory.within(rules.priorityPaths);
  const classOf = rules.policy === "learned"
    ? (classifier ??= new Classifier(TIER)).forInventory(inventory)
    : () => TIER.other;
  const { tier, directory } = inventory.files;
  const holdsImages = inventory.directories.name.subarray(0, inventory.directoryCount)
    .map((name) => Number(inventory.nameAt(name).endsWith("snaps")));
  for (let file = 0; file < inventory.fileCount; file++) {
    tier[file] = hasPriority(file) ? TIER.priority : classOf(file);
    const mayBeImage = tier[file] === TIER.runtimes && holdsImages[directory[file]!];
    if (mayBeImage && isRetiredImage(inventory.pathOf(file), snaps)) tier[file] = TIER.last;
  }
}

/** What `assignTiers` would give a file that is in use, under the learned policy. */
export function tierOfPath(path: Path, stat: Stat, rules: RankRules): number {
  if (rules.priorityPaths.some((one) => isWithin(path, one))) return TIER.priority;
  return (classifier ??= new Classifier(TIER)).classOf(path, isExecutable(stat));
}
