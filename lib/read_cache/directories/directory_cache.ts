// Keeps directories and inodes cached: the trees in directory_cache_paths, and the way to used files.
import { sum } from "../../base/numbers.ts";
import { isWithin, type Path } from "../../base/path.ts";
import type { Wakeup } from "../../base/wakeup.ts";
import { MountChanges } from "../../linux/mounts/mount_changes.ts";
import { type Mount, readMounts } from "../../linux/mounts/mount_table.ts";
import type { CachedDirectories } from "../../protocol/status_file.ts";
import type { Warning } from "../../protocol/warning.ts";
import type { OwnUse } from "../budget/budget.ts";
import type { WorkerTable } from "../lock/worker_table.ts";
import type { Catalog } from "../rank/catalog.ts";
import type { Order } from "../rank/rank.ts";
import { Lookups } from "../scan/lookups.ts";
import type { ReleasedPaths } from "../scan/released_paths.ts";
import { CachedTarget } from "./cached_target.ts";
import { describeTarget, describeTree, warningsAbout } from "./describe.ts";
import { type Target, treeTarget, usedDirectories, usedTargets } from "./targets.ts";

/**
 * The directories that lead to used files may take this share of the budget. When the budget falls,
 * they keep their lock up to twice this share.
 */
const USED_SHARE = 1 / 32;
/** The wait for a change of mounts ends this often, to see whether any device is still locked. */
const MOUNT_WAIT_MS = 60_000;

interface Tree {
  /** As the config spells it. */
  entry: Path;
  isReleased: boolean;
  target: Target | undefined;
}

export class DirectoryCache {
  /** Trees first, in the config's order. */
  #cached = new Map<string, CachedTarget>();
  #entries: readonly Path[] = [];
  #trees: Tree[] = [];
  #used: { order?: Order; directories: Path[] } = { directories: [] };
  #mounts: Mount[] = readMounts();
  #isOutdated = true;
  #releasedPaths = "";
  #isAwaitingMounts = false;
  readonly #mountChanges = new MountChanges();
  readonly #lookups = new Lookups((path) => path);
  readonly #ending = new Set<Promise<void>>();

  constructor(
    private readonly released: ReleasedPaths,
    private readonly workerTable: WorkerTable,
    private readonly wakeup: Wakeup,
  ) {}

  get #all(): CachedTarget[] {
    return [...this.#cached.values()];
  }

  #sum(amount: (one: CachedTarget) => number): number {
    return sum(this.#all.map(amount));
  }

  /** The part of the budget that files cannot have. */
  get reservedBytes(): number {
    return this.#sum((one) => one.reservedBytes);
  }

  /** What is locked of that part. */
  get ownUse(): OwnUse {
    return {
      costBytes: this.#sum((one) => one.lockCostBytes),
      lockedBytes: this.#sum((one) => one.lockedBytes),
    };
  }

  get isSettled(): boolean {
    return this.#all.every((one) => one.isSettled);
  }

  get status(): CachedDirectories[] {
    const trees = this.#trees.map(({ entry, isReleased, target }) =>
      describeTree(entry, isReleased, target && this.#cached.get(target.key))
    );
    const used = this.#all.filter((one) => one.target.tree === undefined && one.survey);
    return [...trees, ...used.map(describeTarget)];
  }

  get warnings(): Warning[] {
    return this.status.flatMap(warningsAbout);
  }

  /** Whether the guard has ended any of our workers since the last call. */
  takeGuardKills(): boolean {
    const kills = this.#sum((one) => one.guardKills);
    for (const one of this.#all) one.guardKills = 0;
    return kills > 0;
  }

  configure(entries: readonly Path[]): void {
    this.#entries = entries;
    this.#lookups.clear();
    this.#isOutdated = true;
  }

  /** A scan has been adopted: the directories on the way to used files may have changed. */
  noteScan(disks: readonly number[]): void {
    for (const one of this.#all) {
      if (one.target.tree === undefined && disks.includes(one.target.mount.device)) one.markStale();
    }
  }

  /** Finds the directories of the used files. That takes a pass over them, if the ranking has changed. */
  noteRanking(catalog: Catalog): void {
    if (catalog.order === this.#used.order) return;
    this.#used = { order: catalog.order, directories: usedDirectories(catalog) };
    this.#isOutdated = true;
  }

  check(isOnBattery: boolean): void {
    this.#followTargets();
    for (const one of this.#all) one.review(isOnBattery);
  }

  /** Shares out the budget, and starts the next survey. */
  advance(budgetBytes: number): void {
    this.#followTargets();
    let [left, leftForUsed] = [budgetBytes, budgetBytes * USED_SHARE];
    for (const one of this.#all) {
      const isTree = one.target.tree !== undefined;
      if (isTree) one.allow(left, left);
      else one.allow(Math.min(left, leftForUsed), Math.min(left, 2 * budgetBytes * USED_SHARE));
      left = Math.max(left - one.reservedBytes, 0);
      if (!isTree) leftForUsed = Math.max(leftForUsed - one.reservedBytes, 0);
    }
    if (this.released.blocksScanning || this.#all.some((one) => one.isSurveying)) return;
    this.#all.find((one) => one.wantsSurvey)?.startSurvey();
  }

  /** Call once files have made room for `reservedBytes`. */
  lock(): void {
    for (const one of this.#all) one.lockIfDue();
    if (!this.#isAwaitingMounts && this.#hasDevice) this.#awaitMounts();
  }

  get #hasDevice(): boolean {
    return this.#all.some((one) => one.survey?.ranges);
  }

  /** A lock keeps the device open, so it has to end as soon as the filesystem is unmounted. */
  async #awaitMounts(): Promise<void> {
    this.#isAwaitingMounts = true;
    using changes = new MountChanges();
    for (let hasChanged = true; this.#hasDevice; hasChanged = await changes.next(MOUNT_WAIT_MS)) {
      if (hasChanged && this.#followTargets()) this.wakeup.wake();
    }
    this.#isAwaitingMounts = false;
  }

  /** After a release. Settles once nothing released is locked, and no survey is running. */
  async letGo(): Promise<void> {
    this.#followTargets();
    await Promise.all([...this.#ending, ...this.#all.map((one) => one.interrupt())]);
  }

  async stop(): Promise<void> {
    [this.#entries, this.#used] = [[], { directories: [] }];
    this.#keepOnly([]);
    await Promise.all(this.#ending);
    this.#mountChanges[Symbol.dispose]();
  }

  /**
   * Brings the targets up to date. Returns false if no mount, release, setting or ranking has
   * changed.
   */
  #followTargets(): boolean {
    const { all: released, untouchable } = this.released;
    const mountsChanged = this.#mountChanges.take();
    if (!mountsChanged && !this.#isOutdated && untouchable.join("\0") === this.#releasedPaths) {
      return false;
    }
    [this.#isOutdated, this.#releasedPaths] = [false, untouchable.join("\0")];
    const mounts = this.#mounts = mountsChanged ? readMounts() : this.#mounts;
    const isReleased = (path: Path) => released.some((one) => isWithin(path, one));
    this.#trees = [...new Set(this.#entries)].map((entry) => {
      const path = isReleased(entry) ? entry : this.#lookups.get(entry, mounts);
      const target = isReleased(path) ? undefined : treeTarget(path, mounts, released);
      return { entry, isReleased: isReleased(path), target };
    });
    this.#keepOnly([
      ...this.#trees.flatMap(({ target }) => target ?? []),
      ...usedTargets(this.#used.directories, mounts, untouchable),
    ]);
    return true;
  }

  #keepOnly(targets: readonly Target[]): void {
    const before = this.#cached;
    this.#cached = new Map();
    for (const target of targets) {
      const one = this.#cached.get(target.key) ?? before.get(target.key) ??
        new CachedTarget(target, this.workerTable, this.wakeup);
      one.retarget(target);
      this.#cached.set(target.key, one);
    }
    for (const [key, one] of before) {
      if (this.#cached.has(key)) continue;
      const ended: Promise<void> = one.end().then(() => void this.#ending.delete(ended));
      this.#ending.add(ended);
    }
  }
}
