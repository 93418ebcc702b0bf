// From what programs open, map and hold to the scores of the history.
import type { Path } from "../../base/path.ts";
import { Moment } from "../../linux/clock.ts";
import { readMounts } from "../../linux/mounts/mount_table.ts";
import { isRemote } from "../../linux/mounts/remote.ts";
import { logWarning, type Warning } from "../../protocol/warning.ts";
import type { ReleasedPaths } from "../scan/released_paths.ts";
import type { ScopeRules } from "../scan/scope.ts";
import { SLICE_MS } from "../scan/slice.ts";
import { FilePages, type OwnLocks } from "./file_pages.ts";
import { filesHeldOpen } from "./held_open.ts";
import type { History } from "./history.ts";
import { HistorySaver } from "./history_saver.ts";
import { HitRate } from "./hit_rate.ts";
import { MappingScanner } from "./mapped.ts";
import { Observer, pointsToWatch } from "./observer.ts";
import { RangeLearner } from "./range_learner.ts";
import { occasions, useFrom } from "./score.ts";
import { Upgrades } from "./upgrades.ts";
import { UsageScope } from "./usage_scope.ts";

/** With fanotify, a look at all processes only keeps up the scores of programs that run for days. */
const PROCESS_SCAN_INTERVAL_MS = 3600_000;
/** Being mapped by a running program is as good as this many opens, which is "repeatedly". */
const MAPPED_OPENS = 2;

/** Work that may wait for the disk, and so is done in steps. A step may yield a path to rank anew. */
type Task = Generator<Path | void>;

export class Learner {
  scope = new UsageScope({ roots: [], exclusions: [], globs: [] });
  /** False under the policy `smallest`. */
  isOn = false;
  readonly history: History;
  readonly hits = new HitRate();
  readonly #saver: HistorySaver;
  readonly #observer = new Observer();
  readonly #mappings = new MappingScanner();
  readonly #ranges: RangeLearner;
  /** The queue of tasks. `advance` works on the first. */
  readonly #tasks: Task[] = [];
  #checkedEpoch = Date.now() / 1000;
  #clockSetAt = new Moment();
  #nextProcessScanMs = 0;

  constructor(
    stateDirectory: Path,
    private readonly locks: OwnLocks,
    private readonly released: ReleasedPaths,
  ) {
    this.#saver = new HistorySaver(stateDirectory);
    this.history = this.#saver.history;
    this.#ranges = new RangeLearner(this, locks);
  }

  /**
   * Learning pauses while a path is suspended. A look at that path might wait for the command that
   * has suspended it, while that command waits for us.
   */
  get mayWork(): boolean {
    return this.isOn && !this.released.blocksScanning;
  }

  get isBusy(): boolean {
    return this.#tasks.length > 0 && this.mayWork;
  }

  get warnings(): Warning[] {
    return this.isOn ? [this.#saver.problem, this.#observer.problem].flatMap((p) => p ?? []) : [];
  }

  /** Call `setScope` afterwards, which starts or ends the watch for opens. */
  configure(isOn: boolean): void {
    this.isOn = isOn;
    this.#nextProcessScanMs = 0;
    if (!isOn) this.#tasks.length = 0;
  }

  /** Call after a change of mounts or of releases. Nothing released is touched from then on. */
  setScope(rules: ScopeRules): void {
    this.scope = new UsageScope(rules);
    const mounts = readMounts();
    const points = this.isOn ? pointsToWatch(this.scope, mounts, this.released.all) : [];
    // To report an open on a server, the kernel would make us wait for that server.
    const local = points.filter((point) => !isRemote(point, mounts));
    this.#observer.watch(local);
    this.#observer.watchesAll &&= local.length === points.length;
  }

  /**
   * Has `advance` record the use since the last check. While programs are short of cache, locked
   * ranges get no credit on trust, so that those which are no longer read fade.
   */
  check(isCacheShort: boolean): void {
    // At most one task waits behind the running one. The waiting task also covers any checks that
    // are skipped here.
    if (this.isOn && this.#tasks.length < 2) this.#tasks.push(this.#recordUse(!isCacheShort));
  }

  /** Does a slice of work. Returns the paths whose rank may have changed. */
  advance(): Path[] {
    const paths: Path[] = [];
    const deadline = performance.now() + SLICE_MS;
    while (this.isBusy && performance.now() < deadline) {
      const { done, value } = this.#tasks[0]!.next();
      if (done) this.#tasks.shift();
      else if (value) paths.push(value);
    }
    return paths;
  }

  *#recordUse(trustsLocks: boolean): Task {
    const isProcessScanDue = performance.now() >= this.#nextProcessScanMs;
    if (isProcessScanDue) this.#nextProcessScanMs = performance.now() + PROCESS_SCAN_INTERVAL_MS;
    yield* this.#recordOpens();
    if (isProcessScanDue || !this.#observer.watchesAll) yield* this.#recordMappings();
    if (isProcessScanDue) yield* this.#recordHeldFiles();
    yield* this.#ranges.look(trustsLocks);
    this.history.age(this.#readClock());
    this.history.trim();
    this.#saver.saveIfDue();
  }

  /** A Pi sets its clock after each boot. Our times move with it, so that no score fades for that. */
  #readClock(): number {
    const change = this.#clockSetAt.clockChangeSeconds;
    if (change !== 0) this.#clockSetAt = new Moment();
    this.#checkedEpoch += change;
    this.history.agedEpoch += change;
    return Date.now() / 1000;
  }

  *#recordOpens(): Task {
    const now = this.#readClock();
    const since = this.#checkedEpoch;
    this.#checkedEpoch = now;
    this.hits.fade(now - since);
    const upgrades = new Upgrades(this.history);
    for (const [path, opened] of this.#observer.take(this.scope)) {
      const stat = this.scope.examine(path);
      if (stat === undefined) continue;
      // An older version of a file that is used for the first time may still be installed beside it.
      const older = opened.opens >= 1 ? upgrades.predecessorOf(path) : undefined;
      if (older !== undefined) this.history.raiseTo(path, older.reads);
      const use = useFrom(opened, stat.mtimeSeconds, since, now);
      const isLocked = this.locks.isLocked(stat);
      if (this.#ranges.isLarge(stat)) {
        // A large file is ranked only after the look at its ranges. Otherwise it might be locked
        // whole in the meantime.
        const hits = isLocked ? opened.opens : 0;
        yield this.#ranges.noteOpens(path, stat, { ...use, count: opened.opens, hits });
        continue;
      }
      // Opens that leave nothing in the cache, as with O_DIRECT, would gain nothing from a lock.
      const mayGain = isLocked || use.reads === 0 ||
        new FilePages(path, this).isAnyCached() !== false;
      this.hits.count(opened.opens, isLocked);
      this.history.add(path, mayGain ? use : { ...use, reads: 0 });
      yield path;
    }
  }

  *#recordMappings(): Task {
    const { watchesAll } = this.#observer;
    const mapped = yield* this.#mappings.take(this, watchesAll);
    for (const [path, { processes, newProcesses }] of mapped) {
      const stat = this.scope.examine(path);
      if (stat === undefined) continue;
      // Where opens go unheard, each process that has started since the last scan stands for one.
      const reads = watchesAll ? 0 : occasions(newProcesses);
      this.history.add(path, { reads, writes: 0 });
      this.history.raiseTo(path, occasions(processes * MAPPED_OPENS));
      if (this.#ranges.isLarge(stat)) {
        if (reads > 0) this.#ranges.follow(path, stat, reads, 1);
        this.#ranges.noteHeld(path, stat);
      }
      yield this.#ranges.isAwaitingLook(path) ? undefined : path;
    }
  }

  *#recordHeldFiles(): Task {
    for (const [path, isOnlyDirect] of yield* filesHeldOpen()) {
      const stat = this.scope.examine(path);
      if (stat !== undefined && this.#ranges.isLarge(stat)) {
        this.#ranges.noteHeld(path, stat);
        if (isOnlyDirect) this.history.doubts.set(path, "bypassed");
      }
      yield;
    }
  }

  /** Has `advance` record the opens that were heard so far, without waiting for a check. */
  flush(): void {
    if (this.mayWork) this.#tasks.push(this.#recordOpens());
  }

  /** Returns how many files were known at or below `top`. */
  forget(top: Path): number {
    this.#ranges.forget(top);
    return this.#saver.forget(top);
  }

  stop(): void {
    const lastTasks = this.mayWork ? [this.#recordOpens(), this.#ranges.look(true)] : [];
    for (const task of lastTasks) Array.from(task);
    this.#observer.watch([]);
    this.#saver.save();
    if (this.#saver.problem && this.isOn) logWarning(this.#saver.problem);
  }
}
