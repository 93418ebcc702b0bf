import { MiB } from "../../base/units.ts";
import type { Wakeup } from "../../base/wakeup.ts";
import { pagesIn } from "../../linux/files/page_cache.ts";
import type { Ranges } from "../../linux/files/page_ranges.ts";
import { clearTouches } from "../../linux/memory/page_touches.ts";
import { canStartBareChild } from "../../linux/process/bare_child.ts";
import { killChild } from "../../linux/process/child.ts";
import { findProgram } from "../../linux/process/process.ts";
import { startRangeWorker } from "../../linux/process/range_worker.ts";
import { type LockingProcess, type Report, startVmtouch } from "../../linux/process/vmtouch.ts";
import type { Catalog } from "../rank/catalog.ts";
import type { RangesByFile } from "../rank/select.ts";
import { LEAST_RANGED_BYTES } from "../usage/range_scores.ts";
import type { ActiveWorker, LockedFiles } from "./locked_files.ts";
import type { Prefetch } from "./prefetch.ts";
import type { WorkerTable } from "./worker_table.ts";

/** A file may grow by this much before vmtouch maps it, which cannot swamp the budget. */
const GROWTH_ALLOWED_BYTES = 16 * MiB;

type WorkerEvent =
  /** A worker has locked its files. The others of `workers` are those that it took some from. */
  | { kind: "locked"; workers: ActiveWorker[] }
  | { kind: "killedByGuard" }
  /** A worker has ended that nobody told to. `isUnreadable`: some page could not be read. */
  | { kind: "died"; message: string; isUnreadable: boolean };

type Failed = Extract<Report, { errorLine: string }>;

/** The worker that is still locking. */
interface StartingWorker {
  slot: number;
  files: Uint32Array;
  ranges: RangesByFile;
  outdated: boolean;
  /** The worker's report once it has locked: the bytes, and why it skipped some files. */
  result?: { lockedBytes: number; skipped: Map<number, string> };
}

/** The worker processes, from their start to their end. One starts at a time. */
export class WorkerPool {
  starting: StartingWorker | undefined;
  readonly #running = new Map<number, Promise<void>>();
  readonly #events: WorkerEvent[] = [];

  constructor(
    readonly locked: LockedFiles,
    readonly workerTable: WorkerTable,
    private readonly wakeup: Wakeup,
  ) {}

  get size(): number {
    return this.#running.size;
  }

  /** Whether some worker has been told to end, and has not yet. */
  get isShrinking(): boolean {
    return this.size > this.locked.workers.size + (this.starting ? 1 : 0);
  }

  /** Takes charge of the prefetch, and closes its files. */
  start(prefetch: Prefetch, position: number): void {
    const files = Uint32Array.from(prefetch.opened.keys());
    const process = this.#startProcess(prefetch, files);
    const slot = this.workerTable.enter(process.pid, position, this.locked.freshCost(files));
    this.starting = { slot, files, ranges: prefetch.ranges, outdated: false };
    const settled = this.#settle(this.starting, process, prefetch);
    this.#running.set(slot, this.#watch(slot, process, settled));
  }

  /** Where a distribution has no vmtouch, a whole file is locked as one range. */
  #startProcess({ opened, ranges }: Prefetch, files: Uint32Array): LockingProcess {
    const { size } = this.locked.inventory.files;
    if (ranges.size > 0 || (findProgram("vmtouch") === undefined && canStartBareChild())) {
      const rangesOf = (file: number): Ranges => ranges.get(file) ?? [[0, pagesIn(size[file]!)]];
      return startRangeWorker(Array.from(opened, ([file, fd]) => [fd, rangesOf(file)]));
    }
    const maxFileBytes = files.reduce((most, file) => Math.max(most, size[file]!), 0) +
      GROWTH_ALLOWED_BYTES;
    return startVmtouch([...opened.values()], maxFileBytes);
  }

  /** Returns why a worker did not finish locking. */
  async #settle(
    starting: StartingWorker,
    process: LockingProcess,
    prefetch: Prefetch,
  ): Promise<Failed | undefined> {
    using _files = prefetch;
    const report = await process.report;
    if ("errorLine" in report) {
      if (report.isStillRunning) killChild(process.pid);
      return report;
    }
    const skipped = new Map<number, string>();
    for (const [file, { fd }] of prefetch.opened) {
      if (report.skipped.has(fd)) skipped.set(file, report.skipped.get(fd)!);
    }
    starting.result = { lockedBytes: report.lockedBytes, skipped };
    this.wakeup.wake();
    return undefined;
  }

  /** Marks the workers whose files the catalog has seen to change. */
  followChanges(catalog: Catalog): void {
    for (const change of catalog.takeChanges()) {
      this.locked.noteChange(change);
      if (this.starting?.files.includes(change.file)) this.starting.outdated = true;
    }
  }

  /** Brings `locked` up to date, and returns what has become of workers since the last call. */
  takeEvents(catalog: Catalog): WorkerEvent[] {
    this.followChanges(catalog);
    // The guard's victims are forgotten at once, though they may take a while to exit.
    for (const slot of this.#running.keys()) {
      const isVictim = this.workerTable.wasKilledByGuard(slot) && this.#forget(slot);
      if (isVictim) this.#events.push({ kind: "killedByGuard" });
    }
    this.#confirm(catalog);
    return this.#events.splice(0);
  }

  get hasEvents(): boolean {
    return this.#events.length > 0;
  }

  /** Counts the starting worker's files as locked, if it has reported. */
  #confirm(catalog: Catalog): void {
    if (this.starting?.result === undefined) return;
    const { slot, ranges, outdated, result: { lockedBytes, skipped } } = this.starting;
    const files = this.starting.files.filter((file) => !skipped.has(file));
    this.starting = undefined;
    for (const [file, reason] of skipped) catalog.markUnlockable(file, reason);
    const previousOwners = this.locked.enter(slot, files, lockedBytes, outdated, ranges);
    // Locking has marked every page as read.
    const { size } = this.locked.inventory.files;
    if (files.some((file) => size[file]! >= LEAST_RANGED_BYTES)) {
      clearTouches(this.workerTable.pidOf(slot));
    }
    const workers = [this.locked.workers.get(slot)!, ...previousOwners];
    for (const { slot, costBytes } of workers) this.workerTable.setCost(slot, costBytes);
    this.#events.push({ kind: "locked", workers });
  }

  async #watch(
    slot: number,
    process: LockingProcess,
    settled: Promise<Failed | undefined>,
  ): Promise<void> {
    const failed = await settled;
    const { code, signal } = await process.exit;
    const expected = !this.#forget(slot);
    const killed = this.workerTable.wasKilledByGuard(slot);
    this.workerTable.remove(slot);
    this.#running.delete(slot);
    if (killed && !expected) this.#events.push({ kind: "killedByGuard" });
    else if (!expected) {
      const cause = signal && !failed?.isStillRunning
        ? `killed by ${signal}`
        : failed?.errorLine || `exit code ${code}`;
      const message = `A ${process.kind} worker ended (${cause})`;
      const isUnreadable = failed?.isUnreadable ?? signal === "SIGBUS";
      this.#events.push({ kind: "died", message, isUnreadable });
    }
    this.wakeup.wake();
  }

  /** Returns whether the worker was still counted on. */
  #forget(slot: number): boolean {
    const worker = this.locked.workers.get(slot);
    if (worker !== undefined) this.locked.remove(worker);
    else if (this.starting?.slot === slot) this.starting = undefined;
    else return false;
    return true;
  }

  kill(slot: number): void {
    this.#forget(slot);
    this.workerTable.kill(slot);
  }

  async killAll(): Promise<void> {
    for (const slot of this.#running.keys()) this.kill(slot);
    await Promise.all(this.#running.values());
  }
}
