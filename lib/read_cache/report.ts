// What the read cache says about itself. Nothing here changes what is locked.
import { quote } from "../base/escape.ts";
import type { Path } from "../base/path.ts";
import type { DirectoryPortion, Explanation } from "../protocol/messages.ts";
import type { ByReason, FillLimit, State, Status } from "../protocol/status_file.ts";
import type { Warning } from "../protocol/warning.ts";
import { usedBytes } from "./budget/budget.ts";
import { explain } from "./explain.ts";
import { byDirectory, byReason, rangeTotals } from "./rank/breakdown.ts";
import type { Order } from "./rank/rank.ts";
import type { Selection } from "./rank/select.ts";
import type { ReadCacheState } from "./state.ts";

type ReadCacheStatus = Omit<
  Status,
  "version" | "pid" | "timestamp" | "warnings" | "pins" | `ram_area_${string}` | `${string}_gib`
>;

export class ReadCacheReport {
  #breakdown: { order: Order; of: Selection; costBytes: number; portions: ByReason } | undefined;

  constructor(private readonly cache: ReadCacheState) {}

  get state(): State {
    const { released, catalog, directories, areFilesSettled } = this.cache;
    if (released.everything) return "released";
    if (catalog.isScanning) return "scanning";
    return areFilesSettled && directories.isSettled ? "steady" : "locking";
  }

  get lockedBytes(): number {
    return this.cache.locker.totals.lockedBytes;
  }

  /** What is locked of directories, which `lockedBytes` leaves out. */
  get directoryBytes(): number {
    return this.cache.directories.ownUse.lockedBytes;
  }

  /** The sizes of the selected files. */
  get selectedBytes(): number {
    return this.cache.decision.selection.fileBytes;
  }

  get warnings(): Warning[] {
    const { scope, catalog, learner, locker, directories, budget, released } = this.cache;
    const { selection } = this.cache.decision;
    return [
      ...[scope, catalog, learner, locker, directories].flatMap(({ warnings }) => warnings),
      ...budget.fileLimit.warningsFor(selection.files.length),
      ...selection.complete || released.everything ? [] : budget.memlockWarnings,
    ];
  }

  /** What holds unused files back, if something does. */
  get #fillLimit(): FillLimit {
    if (!this.cache.config.fill_spare_memory) return "config";
    return this.cache.isOnBattery ? "battery" : "programs_cache";
  }

  status(): ReadCacheStatus {
    const { config, released, catalog, learner, budget, locker, directories } = this.cache;
    const { snapshot, limits, selection } = this.cache.decision;
    const locked = locker.totals;
    const pool = budget.tightestPool();
    return {
      check_interval_seconds: config.check_interval_seconds,
      state: this.state,
      ...catalog.progress,
      budget_bytes: limits.budgetBytes + snapshot.inputs.directoryBytes,
      fill_limited_by: selection.isFillLimited ? this.#fillLimit : null,
      selected_files: selection.files.length,
      locked_files: locked.files,
      locked_bytes: locked.lockedBytes,
      locked_cost_bytes: locked.costBytes,
      locked_by_reason: this.#lockedByReason(locked.costBytes),
      locked_in_part: rangeTotals(locker.lockedRanges),
      recent_hit_ratio: learner.hits.ratio,
      cached_directories: directories.status,
      workers: locker.workerCount,
      released_paths: released.byUser.length,
      total_bytes: pool.totalBytes,
      available_bytes: pool.availableBytes,
      programs_bytes: usedBytes(pool, this.cache.holdings),
      swapped_bytes: pool.swappedBytes,
    };
  }

  /** The breakdown takes a pass over every file, so it is kept until locks or ranks change. */
  #lockedByReason(costBytes: number): ByReason {
    const { inventory, order } = this.cache.catalog.current;
    const { locker, decision: { selection: current } } = this.cache;
    const kept = this.#breakdown;
    if (kept?.order === order && kept.of === current && kept.costBytes === costBytes) {
      return kept.portions;
    }
    const portions = byReason(inventory, locker.isLocked, locker.lockedRanges);
    const isSteady = this.state === "steady";
    this.#breakdown = isSteady ? { order, of: current, costBytes, portions } : undefined;
    return portions;
  }

  lockedDirectories(): DirectoryPortion[] {
    const { catalog, learner, locker } = this.cache;
    return byDirectory(
      catalog.current.inventory,
      locker.isLocked,
      learner.scope.scopeRules.roots,
      locker.lockedRanges,
    );
  }

  explain(path: Path): Explanation {
    const { config, scope, released, catalog, learner, ranking, locker, decision } = this.cache;
    const covering = released.covering(path);
    if (covering !== undefined) {
      const reason = `${quote(covering)} is released until \`ramcache resume\``;
      return { verdict: "not locked", reason };
    }
    return explain(path, {
      scope: catalog.worthLocking(scope.rulesWithout([])),
      catalog: catalog.current,
      selection: decision.selection,
      limits: decision.limits,
      policy: config.selection_policy,
      fillLimit: this.#fillLimit,
      history: learner.history,
      pathOf: (file) => ranking.pathOf(file),
      isLocked: locker.isLocked,
      lockedRanges: locker.lockedRanges,
    });
  }
}
