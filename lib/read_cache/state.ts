// The parts of a running read cache. No part calls into the loop: a part with news wakes the loop,
// which then asks for the news.
import type { Path } from "../base/path.ts";
import type { Wakeup } from "../base/wakeup.ts";
import type { Config } from "../config/schema.ts";
import type { PageOwners } from "../linux/memory/page_owners.ts";
import type { Holdings } from "./budget/budget.ts";
import { LiveBudget, type MemorySource } from "./budget/live_budget.ts";
import { decide, type Decision, isCurrent, type Snapshot } from "./decision.ts";
import { DirectoryCache } from "./directories/directory_cache.ts";
import type { Guard } from "./guard/guard.ts";
import { ChargeReview } from "./lock/charge_review.ts";
import { Locker } from "./lock/locker.ts";
import { OwnPages } from "./lock/own_pages.ts";
import { Preload } from "./lock/preload.ts";
import { LiveCatalog } from "./rank/live_catalog.ts";
import { LiveRanking } from "./rank/live_ranking.ts";
import type { Scanner } from "./rank/rescanner.ts";
import { rankRules } from "./rank/tiers.ts";
import { LiveScope } from "./scan/live_scope.ts";
import { ReleasedPaths } from "./scan/released_paths.ts";
import { Learner } from "./usage/learner.ts";

/** What the read cache needs from the machine and from the controller. */
export interface Surroundings {
  guard: Guard;
  memory: MemorySource;
  pageOwners: PageOwners | undefined;
  scan: Scanner;
  isOnBattery(): boolean;
  /** Whatever happens between two turns of the loop wakes it with this. */
  wakeup: Wakeup;
}

export class ReadCacheState {
  readonly released = new ReleasedPaths();
  readonly scope: LiveScope;
  readonly catalog: LiveCatalog;
  readonly learner: Learner;
  readonly ranking: LiveRanking;
  readonly budget: LiveBudget;
  readonly locker: Locker;
  readonly charges: ChargeReview | undefined;
  readonly preload: Preload;
  readonly directories: DirectoryCache;
  isOnBattery = false;
  checks = 0;
  /** The decision that the locker is carrying out. */
  decision: Decision;

  constructor(public config: Config, stateDirectory: Path, surroundings: Surroundings) {
    const { guard: { workerTable }, memory, pageOwners, scan, wakeup } = surroundings;
    this.scope = new LiveScope(config, wakeup);
    this.catalog = new LiveCatalog(scan, wakeup);
    this.budget = new LiveBudget(config, memory);
    this.locker = new Locker(this.catalog.current, workerTable, pageOwners, wakeup);
    this.charges = pageOwners && new ChargeReview(pageOwners, this.locker);
    this.learner = new Learner(stateDirectory, new OwnPages(this.locker), this.released);
    this.learner.configure(config.selection_policy === "learned");
    this.ranking = new LiveRanking(this.catalog.current, this.learner, rankRules(config));
    this.preload = new Preload(this.ranking.waitingPaths, this.locker);
    this.directories = new DirectoryCache(this.released, workerTable, wakeup);
    this.directories.configure(config.directory_cache_paths);
    this.decision = decide(this.snapshot(), this.locker);
  }

  snapshot(): Snapshot {
    const { config, isOnBattery, checks, released, catalog: { current: catalog } } = this;
    return {
      inputs: {
        ...this.budget.allowance,
        config,
        catalog,
        directoryBytes: this.directories.reservedBytes,
        isOnBattery,
        isAllReleased: released.everything,
      },
      untouchable: released.untouchable,
      rankRevision: catalog.rankRevision,
      fileRevision: catalog.fileRevision,
      checks,
      atMs: performance.now(),
    };
  }

  /** What files and directories have locked together. */
  get holdings(): Holdings {
    const [files, directories] = [this.locker.totals, this.directories.ownUse];
    return {
      files: files.files,
      costBytes: files.costBytes + directories.costBytes,
      lockedBytes: files.lockedBytes + directories.lockedBytes,
      isLocking: !this.locker.isDone,
      unusedBytes: this.decision.selection.filledBytes,
    };
  }

  /** Whether the files that are locked are those that would be chosen now. */
  get areFilesSettled(): boolean {
    const { locker, budget, ranking } = this;
    return locker.isDone && !budget.awaitsFreshStart && !ranking.isBusy &&
      isCurrent(this.decision.snapshot, this.snapshot());
  }

  /** Keeps the learner away from what is released, unreachable or useless to lock. */
  updateLearnerScope(): void {
    this.learner.setScope(this.catalog.worthLocking(this.scope.rulesWithout(this.released.all)));
  }
}
