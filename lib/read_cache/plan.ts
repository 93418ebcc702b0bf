// What a controller would choose, worked out here and now.
import { sum } from "../base/numbers.ts";
import { log } from "../base/output/log.ts";
import type { Path } from "../base/path.ts";
import { plural } from "../base/units.ts";
import type { Locations } from "../config/locations.ts";
import type { Config } from "../config/schema.ts";
import { type Size, sizeInBytes } from "../config/size.ts";
import { MemoryPools } from "../linux/memory/memory_pools.ts";
import { readMounts } from "../linux/mounts/mount_table.ts";
import { becomeIdle } from "../linux/process/priority.ts";
import { lockedDirectoryBytes, readLiveStatus } from "../protocol/status_file.ts";
import { logWarning } from "../protocol/warning.ts";
import { budgetBounds } from "./budget/budget.ts";
import { cachedUnusedBytes } from "./budget/cached_unused.ts";
import { lockableFiles } from "./budget/file_limit.ts";
import { lockableBytes } from "./budget/memlock.ts";
import type { Ranking } from "./explain.ts";
import { Catalog } from "./rank/catalog.ts";
import { priorityWarnings } from "./rank/priorities.ts";
import {
  type Scan,
  scan,
  type ScanRequest,
  scanRequest,
  steamLibrariesIn,
  withoutUselessDisks,
} from "./rank/scan_and_rank.ts";
import { select } from "./rank/select.ts";
import { UsageRanking } from "./rank/usage_ranking.ts";
import { disksInScope } from "./scan/disks.ts";
import { Inventory } from "./scan/inventory.ts";
import { behindPins, resolveScope } from "./scan/resolve_scope.ts";
import { SteamLibraries } from "./scan/steam.ts";
import { currentHistory } from "./usage/history_access.ts";
import { UsageScope } from "./usage/usage_scope.ts";

/** The roots, and then the Steam libraries that those turn out to list. */
function scanEverything(config: Config): { request: ScanRequest; found: Scan } {
  const mounts = readMounts();
  const requestWith = (libraries: readonly Path[]) => {
    const rules = resolveScope(config, () => true, mounts, libraries);
    return scanRequest(config, rules, disksInScope(rules, behindPins(mounts)));
  };
  const showProgress = (files: number) => log.progress(`Scanning: ${plural(files, "file")}`);
  const first = requestWith([]);
  let found = scan(first, new Inventory(), showProgress);
  const steam = new SteamLibraries();
  steam.setListed(steamLibrariesIn(found.reports));
  const request = requestWith(steam.find(mounts));
  const disks = request.disks
    .filter(({ starts }) =>
      !starts.every((at) => first.disks.some((one) => one.starts.includes(at)))
    );
  if (disks.length > 0) {
    const kept = found.reports.filter(({ disk }) => !disks.some(({ id }) => id === disk.id));
    const known = found.inventory.onDisks(kept.map(({ disk }) => disk.id));
    found = scan({ ...request, disks }, known, showProgress);
    found.reports.unshift(...kept);
  }
  log.endProgress();
  return { request, found };
}

export async function makePlan(
  config: Config,
  locations: Locations,
  budget?: Size,
): Promise<Ranking> {
  const running = readLiveStatus(locations);
  const own = {
    costBytes: running ? running.locked_cost_bytes + lockedDirectoryBytes(running) : 0,
    lockedBytes: running?.locked_bytes ?? 0,
  };
  const pools = new MemoryPools().read();
  const { goalBytes, maxFileBytes, roomForUnusedBytes: roomBytes } = budgetBounds(
    config,
    pools,
    own,
  );
  const budgetBytes = budget === undefined
    ? Math.min(
      goalBytes,
      running === undefined ? lockableBytes(config, pools[0].totalBytes) : Infinity,
    )
    : sizeInBytes(budget, pools[0].totalBytes);

  const history = config.selection_policy === "learned"
    ? await currentHistory(locations)
    : undefined;
  becomeIdle();
  const { request, found } = scanEverything(config);
  found.reports.flatMap(({ problems }) => problems).forEach(logWarning);
  const scope = withoutUselessDisks(request.scope, found.reports);
  const catalog = new Catalog(found.inventory, found.order);
  const usage = history &&
    new UsageRanking(catalog, { history, scope: new UsageScope(scope) }, request.ranking);
  usage?.unplacedPaths().forEach((path) => usage.place(path));
  const followsMemory = budget === undefined && config.selection_policy === "learned";
  // What a running controller has locked is cached too, and must not count twice.
  const heldBytes = () =>
    running ? own.costBytes : cachedUnusedBytes(catalog, () => true, { roomBytes, budgetBytes });
  const roomToFill = followsMemory ? heldBytes() + roomBytes : Infinity;
  const directories = budget === undefined ? running?.cached_directories ?? [] : [];
  const forDirectories = sum(directories.map((one) => one.cost_bytes));
  const limits = {
    budgetBytes: Math.max(budgetBytes - forDirectories, 0),
    maxFileBytes,
    maxFiles: lockableFiles(running?.locked_files ?? 0),
    fillBytes: config.fill_spare_memory ? roomToFill : 0,
  };
  const selection = select(catalog.inventory, catalog.order, limits, catalog.parts);
  priorityWarnings(found.priorities, catalog, selection).forEach(logWarning);
  return {
    scope,
    catalog,
    limits,
    selection,
    policy: config.selection_policy,
    fillLimit: config.fill_spare_memory ? "programs_cache" : "config",
    history,
    pathOf: (file) => (usage ?? catalog.inventory).pathOf(file),
  };
}
