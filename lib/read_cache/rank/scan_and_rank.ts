// One pass from the disk to a ranked inventory.
import type { Path } from "../../base/path.ts";
import { sleepSync } from "../../base/sleep.ts";
import type { Config } from "../../config/schema.ts";
import type { Warning } from "../../protocol/warning.ts";
import { type Disk, uselessLockWarning, whyLocksDoNothing } from "../scan/disks.ts";
import type { Inventory } from "../scan/inventory.ts";
import type { ScopeRules } from "../scan/scope.ts";
import { listedLibraries } from "../scan/steam.ts";
import { walkDisk } from "../scan/walk.ts";
import { followPriorities, type Priority, withSmallestFile } from "./priorities.ts";
import { markAliases, type Order, rank } from "./rank.ts";
import { assignTiers, type RankRules, rankRules } from "./tiers.ts";

/** A warm scan then reports its progress some 20 times a second. */
const FILES_PER_REPORT = 8192;

interface Cooldown {
  everyFiles: number;
  seconds: number;
}

/** Plain data, so that it can go to the scan process. */
export interface ScanRequest {
  scope: ScopeRules;
  /** The disks to walk. */
  disks: Disk[];
  /** What an earlier scan found on the other disks. */
  knownPriorities: Priority[];
  ranking: RankRules;
  cooldowns: { walk: Cooldown; rank: Cooldown };
}

export interface DiskReport {
  disk: Disk;
  problems: Warning[];
  /** Why locks would do nothing there. Its files are then not listed. */
  uselessBecause?: string;
  steamLibraries?: Path[];
}

export interface Scan {
  inventory: Inventory;
  order: Order;
  reports: DiskReport[];
  priorities: Priority[];
}

export function scanRequest(config: Config, scope: ScopeRules, disks: Disk[]): ScanRequest {
  return {
    scope,
    disks,
    knownPriorities: [],
    ranking: rankRules(config),
    cooldowns: {
      walk: { everyFiles: config.scan_cooldown_every, seconds: config.scan_cooldown_seconds },
      rank: { everyFiles: config.select_cooldown_every, seconds: config.select_cooldown_seconds },
    },
  };
}

/** Other disks that are mounted below a useless one stay in scope. */
export function withoutUselessDisks(rules: ScopeRules, reports: readonly DiskReport[]): ScopeRules {
  const useless = reports.flatMap(({ disk, uselessBecause: reason }) =>
    reason === undefined ? [] : disk.starts.map((path) => ({ path, reason, wasRoot: true }))
  );
  if (useless.length === 0) return rules;
  const isUseful = (start: Path) => !useless.some(({ path }) => path === start);
  return {
    ...rules,
    roots: [...rules.roots, ...rules.mounts ?? []].filter(isUseful),
    mounts: [],
    exclusions: [...useless, ...rules.exclusions],
  };
}

export function steamLibrariesIn(reports: readonly DiskReport[]): Path[] {
  return [...new Set(reports.flatMap(({ steamLibraries = [] }) => steamLibraries))].sort();
}

/** Counts files, and sleeps whenever a cooldown is due. */
function pacer({ everyFiles, seconds }: Cooldown): (files: number) => void {
  if (everyFiles === 0 || seconds === 0) return () => {};
  let sincePause = 0;
  return (files) => {
    for (sincePause += files; sincePause >= everyFiles; sincePause -= everyFiles) {
      sleepSync(seconds * 1000);
    }
  };
}

/** Adds to `inventory`, which holds what is known of the disks that need no walk. */
export function scan(
  request: ScanRequest,
  inventory: Inventory,
  onProgress: (files: number) => void,
): Scan {
  const { scope, ranking, knownPriorities } = request;
  const pace = pacer(request.cooldowns.walk);
  const onFile = (count: number) => {
    pace(1);
    if (count % FILES_PER_REPORT === 0) onProgress(count);
  };
  const reports = request.disks.map((disk): DiskReport => {
    const uselessBecause = whyLocksDoNothing(disk, scope);
    if (uselessBecause !== undefined) {
      return { disk, problems: [uselessLockWarning(disk, uselessBecause)], uselessBecause };
    }
    const problems = walkDisk(scope, disk, inventory, onFile);
    return { disk, problems, steamLibraries: listedLibraries(inventory, disk.id) };
  });
  const useful = withoutUselessDisks(scope, reports);
  const priorities = followPriorities(ranking.priorityPaths, useful, knownPriorities)
    .map((priority) => withSmallestFile(priority, inventory));
  const priorityPaths = priorities.flatMap(({ places }) => places);
  assignTiers(inventory, { ...ranking, priorityPaths }, scope.snaps);
  const order = rank(inventory, pacer(request.cooldowns.rank));
  markAliases(inventory);
  return { inventory, order, reports, priorities };
}
