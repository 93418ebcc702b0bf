// The read cache's loop. A program's open reaches its lock in these steps:
//
// 1. Observer.listen reads the open from fanotify, and OpenCounter.note counts it.
// 2. At the next check, Learner.check queues a task, which Learner.advance runs in slices. The task
//    gets the counts from Observer.take, raises scores with History.add, and yields each path.
//    RangeLearner.look first finds out which parts of a large file were read.
// 3. LiveRanking.advance hands those paths to UsageRanking.place, which calls Catalog.setTier.
// 4. That raises Catalog.rankRevision, so isDecisionDue holds, and decide makes a new selection.
// 5. Locker.select takes the selection, and Locker.advance locks it through WorkerPool.start.
import { log } from "../base/output/log.ts";
import { type Path, ROOT } from "../base/path.ts";
import type { Config } from "../config/schema.ts";
import type { StoredHistory } from "../protocol/messages.ts";
import { decide, type Decision, isDecisionDue } from "./decision.ts";
import { lockerLimits } from "./lock/limits.ts";
import { type ScanRequest, scanRequest, steamLibrariesIn } from "./rank/scan_and_rank.ts";
import { rankRules } from "./rank/tiers.ts";
import { Releases } from "./releases.ts";
import { ReadCacheReport } from "./report.ts";
import { scopeSettings } from "./scan/live_scope.ts";
import { imagesThatDiffer } from "./scan/revisions.ts";
import { ReadCacheState, type Surroundings } from "./state.ts";
import { historyPage } from "./usage/history_access.ts";

/** On battery no timer starts a scan. A disk that is mounted, or a change of the config, still does. */
const NO_RESCANS = {
  dirty_rescan_interval_seconds: Infinity,
  full_rescan_interval_seconds: Infinity,
};

/** The controller calls `check` and `advance` one at a time, and all work is done in those two. */
export class ReadCache {
  readonly releases: Releases;
  readonly report: ReadCacheReport;
  readonly #state: ReadCacheState;

  constructor(config: Config, stateDirectory: Path, private readonly surroundings: Surroundings) {
    this.#state = new ReadCacheState(config, stateDirectory, surroundings);
    this.releases = new Releases(this.#state, surroundings.wakeup);
    this.report = new ReadCacheReport(this.#state);
    this.#state.updateLearnerScope();
    this.#configureGuard();
  }

  start(): Promise<void> {
    return this.surroundings.guard.start(this.surroundings.wakeup);
  }

  async stop(): Promise<void> {
    const { locker, directories, catalog, learner, scope } = this.#state;
    await Promise.all([locker.stop(), directories.stop(), catalog.stop()]);
    learner.stop();
    scope[Symbol.dispose]();
  }

  configure(config: Config): void {
    const state = this.#state;
    const [before, after] = [state.config, config].map((one) =>
      JSON.stringify([scopeSettings(one), rankRules(one)])
    );
    if (before !== after) state.catalog.scans.restart([ROOT]);
    state.config = config;
    state.scope.configure(config);
    state.learner.configure(config.selection_policy === "learned");
    state.updateLearnerScope();
    state.ranking.configure(rankRules(config));
    state.budget.configure(config, state.holdings);
    state.directories.configure(config.directory_cache_paths);
  }

  /**
   * Call this before `check` and `advance`. They keep away from any server that has not answered.
   */
  pingServers(): Promise<void> {
    return this.#state.scope.pingServers(this.#state.released.all);
  }

  /**
   * Polls for the changes that send no event, and has the next `advance` review the scores and the
   * budget.
   */
  async check(): Promise<void> {
    const state = this.#state;
    const { scope, catalog, released, locker, budget, directories } = state;
    this.checkPower();
    scope.reviewSnaps();
    this.#followScope();
    const isReleased = catalog.current.inventory.within(released.untouchable);
    // Files that cannot be selected are looked at too: a deleted file may be back, and an alias may
    // show a change to a locked file.
    const isWorthALook = (file: number) =>
      (locker.isSelected(file) || !catalog.current.isSelectable(file)) && !isReleased(file);
    const config = state.isOnBattery ? { ...state.config, ...NO_RESCANS } : state.config;
    await catalog.check(config, this.#scanRequest().disks, released.untouchable, isWorthALook);
    await state.charges?.check(isReleased);
    state.ranking.check();
    state.learner.check(budget.isCacheShort);
    budget.note("check");
    directories.noteRanking(catalog.current);
    directories.check(state.isOnBattery);
    state.checks++;
  }

  checkPower(): void {
    if (this.surroundings.isOnBattery() === this.#state.isOnBattery) return;
    const isOnBattery = this.#state.isOnBattery = !this.#state.isOnBattery;
    log.info(
      isOnBattery ? "On battery: no rescans, and no warm-up of unused files" : "On mains power",
    );
  }

  /** One turn of the loop. Returns how many milliseconds may pass before the next. */
  advance(): number {
    const state = this.#state;
    this.#takeEvents();
    if (this.#isDecisionDue) this.#apply(decide(state.snapshot(), state.locker));
    // The look for deletions touches selected files, so it has to come after the decision, which
    // drops released files from the selection.
    state.catalog.lookForDeletions(state.locker.isSelected);
    const lockerMs = this.#lock();
    this.releases.answerWaiters();
    return Math.min(lockerMs, this.#untilNextEventMs());
  }

  /** Brings the catalog and the budget up to date with all that has happened since the last turn. */
  #takeEvents(): void {
    const state = this.#state;
    const { catalog, budget, locker, preload, directories } = state;
    const setbacks = locker.takeSetbacks();
    if (directories.takeGuardKills()) setbacks.add("guard");
    if (setbacks.has("guard")) budget.fallBack(state.holdings);
    if (setbacks.has("noRoom")) budget.lowerToFit(state.holdings);

    this.#followDisks();
    // A finished scan, like a reading of memory, has to wait for a moment when no worker is starting.
    if (locker.isAtRest) {
      if (catalog.scans.hasFinished) this.#adoptScan();
      const isFreshStart = budget.awaitsFreshStart;
      budget.update(state.holdings);
      if (isFreshStart) this.#countCachedFiles();
    }
    if (preload.giveWayMs() === 0) this.#learn();
    if (preload.isDone) directories.advance(budget.allowance.bytes);
  }

  /** Does a slice of learning, and ranks the files whose scores that has changed. */
  #learn(): void {
    const { learner, ranking } = this.#state;
    ranking.enqueue(learner.advance());
    ranking.advance();
  }

  #countCachedFiles(): void {
    const { catalog: { current }, released, locker, budget } = this.#state;
    const isReleased = current.inventory.within(released.untouchable);
    budget.allowCached(current, (file) => !locker.isLocked(file) && !isReleased(file));
  }

  /** Hands a decision to the locker, which works out the difference from what is locked. */
  #apply(decision: Decision): void {
    const state = this.#state;
    const { catalog, budget, locker } = state;
    const { snapshot: { inputs, untouchable }, selection } = decision;
    const before = state.decision.snapshot.untouchable;
    const newlyReleased = untouchable.filter((path) => !before.includes(path));
    state.decision = decision;
    locker.select(selection, lockerLimits(inputs.config, inputs.chunkBytes, budget.fileLimit));
    if (newlyReleased.length > 0) locker.unlockNow(inputs.catalog.inventory.within(newlyReleased));
    catalog.noteSelection(selection, untouchable);
  }

  /** Does a slice of reading or locking. Returns how many milliseconds may pass before the next. */
  #lock(): number {
    const state = this.#state;
    const { catalog, budget, locker, preload, directories, decision } = state;
    if (!preload.isDone) {
      if (!this.#isLearning) preload.begin(decision.selection);
      return preload.advance();
    }
    const { bytes, directoryBytes } = decision.snapshot.inputs;
    const mustRest = (catalog.scans.hasFinished || budget.awaitsFreshStart) && !locker.isAtRest;
    const lockerMs = mustRest || locker.isDone
      ? Infinity
      : locker.advance(budget.limitBytes(state.holdings) - directoryBytes);
    if (locker.isDone || locker.totals.costBytes + directoryBytes <= bytes) directories.lock();
    this.#configureGuard();
    return lockerMs;
  }

  #configureGuard(): void {
    const { budget: { guardSettings }, locker, preload } = this.#state;
    // Until all is locked, our own reading may be why programs stall.
    const stallReliefBytes = preload.isDone && locker.isDone ? guardSettings.stallReliefBytes : 0;
    this.surroundings.guard.configure({ ...guardSettings, stallReliefBytes });
  }

  get #isDecisionDue(): boolean {
    const { decision, locker } = this.#state;
    const work = { isLearning: this.#isLearning, isLocking: !locker.isDone };
    return isDecisionDue(decision.snapshot, this.#state.snapshot(), work);
  }

  get #isLearning(): boolean {
    return this.#state.learner.isBusy || this.#state.ranking.isBusy;
  }

  /** How long it is until something is due that will not wake the loop by itself. */
  #untilNextEventMs(): number {
    const { catalog, budget, locker, preload, released, decision } = this.#state;
    const mayGiveWay = decision.selection.filledBytes > 0 && locker.isAtRest;
    return Math.min(
      this.#isDecisionDue ? 0 : Infinity,
      this.#isLearning ? preload.giveWayMs() : Infinity,
      catalog.scans.isDue && !released.blocksScanning ? preload.scanWaitMs() : Infinity,
      catalog.deleted.waitMs,
      mayGiveWay ? budget.untilSampleMs : Infinity,
    );
  }

  /** Returns how many files the history knew at or below `path`. */
  forget(path: Path): number {
    const { learner, ranking } = this.#state;
    // Opens that were heard, and are not recorded yet, would bring the files straight back.
    learner.flush();
    while (this.#isLearning) this.#learn();
    try {
      return learner.forget(path);
    } finally {
      ranking.advance();
      this.surroundings.wakeup.wake();
    }
  }

  historyPage(first: number): StoredHistory {
    return historyPage(this.#state.learner.history, first);
  }

  /** Follows the mounts, and starts a scan if one is due. */
  #followDisks(): void {
    const { scope, catalog, released, preload } = this.#state;
    const mayScan = preload.scanWaitMs() === 0 && !released.blocksScanning;
    if (mayScan && catalog.scans.isDue) scope.invalidate();
    this.#followScope();
    if (mayScan && catalog.scans.isDue) {
      catalog.scans.start(this.#scanRequest(), catalog.current.inventory);
    }
  }

  /** Lets go of what a new mount covers or a dead server holds, before anything there is touched. */
  #followScope(): void {
    const { scope, catalog, released } = this.#state;
    const { snaps } = scope.rules;
    if (released.isSuspending || !scope.update()) return;
    const images = imagesThatDiffer(snaps, scope.rules.snaps);
    if (images.length > 0) catalog.scans.restart(images);
    catalog.scans.noteDisks(this.#scanRequest().disks);
    this.#avoidUnreachable();
  }

  #avoidUnreachable(): void {
    const { scope, catalog, released } = this.#state;
    const paths = [...scope.unreachable, ...catalog.coveredPlaces(scope.rules)];
    if (paths.some((path) => !released.unreachable.includes(path))) catalog.scans.interrupt();
    released.unreachable = paths;
    this.#state.updateLearnerScope();
  }

  #scanRequest(): ScanRequest {
    const { config, scope, released } = this.#state;
    const rules = scope.rulesWithout(released.byUser);
    return scanRequest(config, rules, scope.disksOf(rules));
  }

  #adoptScan(): void {
    const { scope, catalog, ranking, budget, locker, directories } = this.#state;
    if (!catalog.hasScanned) budget.note("freshStart");
    const translate = catalog.adoptScan();
    scope.setSteamLibraries(steamLibrariesIn(catalog.scans.reports));
    this.#avoidUnreachable();
    ranking.adopt(catalog.current);
    locker.migrate(catalog.current, translate);
    directories.noteScan(catalog.lastWalked);
    directories.noteRanking(catalog.current);
    this.#followScope();
  }
}
