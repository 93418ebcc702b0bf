import { Backoff } from "../../base/backoff.ts";
import { Failure } from "../../base/errors.ts";
import { log } from "../../base/output/log.ts";
import type { Wakeup } from "../../base/wakeup.ts";
import { pagesIn } from "../../linux/files/page_cache.ts";
import type { Ranges } from "../../linux/files/page_ranges.ts";
import type { PageOwners } from "../../linux/memory/page_owners.ts";
import type { Warning } from "../../protocol/warning.ts";
import type { Catalog } from "../rank/catalog.ts";
import { NO_SELECTION, type RangesByFile, type Selection } from "../rank/select.ts";
import { SLICE_MS } from "../scan/slice.ts";
import { ChargeMover } from "./charges.ts";
import { type Chunk, planChunks } from "./chunk_plan.ts";
import { type LockerLimits, workerLimitWarning } from "./limits.ts";
import { type ActiveWorker, LockedFiles, type Totals } from "./locked_files.ts";
import { Prefetch } from "./prefetch.ts";
import { WorkerPool } from "./worker_pool.ts";
import type { WorkerTable } from "./worker_table.ts";

/** Why the budget has to fall: the guard has ended workers, or the next chunk does not fit. */
type Setback = "guard" | "noRoom";

interface QueuedChunk extends Chunk {
  /**
   * Set if the chunk is just the still selected part of this worker's files. Such a chunk needs no
   * room, and the locker plans anew after starting it.
   */
  replaces?: number;
}

/**
 * Brings the workers in line with the selection. A chunk is replaced by starting the new worker
 * before ending the old, so a file that stays selected stays locked.
 */
export class Locker {
  readonly #locked: LockedFiles;
  /** Why locking has stalled, if it has. */
  #failure: Failure | undefined;
  #outOfWorkers = false;
  readonly #pool: WorkerPool;
  readonly #backoff = new Backoff();
  #setbacks = new Set<Setback>();
  #selection = NO_SELECTION;
  #selected = new Uint8Array();
  #limits: LockerLimits = { maxFiles: 1, maxBytes: 1, maxWorkers: 0, openFiles: 0 };
  /** The chunks still to start; undefined when they have to be planned anew. */
  #queue: QueuedChunk[] | undefined = [];
  #prefetch: Prefetch | undefined;
  #pausedUntil = 0;
  #pausedMs = 0;
  /** Whether the next chunk is read byte by byte, to find the file that killed its worker. */
  #verifyNext = false;
  /** The workers that hold released files. A `release` is answered once they have ended. */
  readonly #unlocking = new WeakSet<ActiveWorker>();

  constructor(
    public catalog: Catalog,
    readonly workerTable: WorkerTable,
    private readonly pageOwners: PageOwners | undefined,
    wakeup: Wakeup,
  ) {
    this.#locked = new LockedFiles(catalog.inventory);
    this.#pool = new WorkerPool(this.#locked, workerTable, wakeup);
  }

  /** Takes note of what has become of the workers. Call it before all else in a turn of the loop. */
  takeSetbacks(): Set<Setback> {
    for (const event of this.#pool.takeEvents(this.catalog)) {
      if (event.kind === "locked") {
        this.#failure = undefined;
        this.#killUnneeded(event.workers);
      } else if (event.kind === "killedByGuard") {
        this.#setbacks.add("guard");
        this.#replan();
      } else {
        this.#verifyNext = event.isUnreadable;
        this.#fail(new Failure(event.message));
      }
    }
    const setbacks = this.#setbacks;
    this.#setbacks = new Set();
    return setbacks;
  }

  /** Whether no worker is starting or ending, which would skew a reading of memory. */
  get isAtRest(): boolean {
    return this.#pool.starting === undefined && !this.#pool.isShrinking;
  }

  get isDone(): boolean {
    return this.#queue?.length === 0 && this.isAtRest && !this.#pool.hasEvents;
  }

  get isUnlocking(): boolean {
    return this.#pool.isShrinking || this.#workers().some((worker) => this.#unlocking.has(worker));
  }

  get totals(): Totals {
    return this.#locked.totals;
  }

  get workerCount(): number {
    return this.#locked.workers.size;
  }

  get warnings(): Warning[] {
    return [
      ...this.#failure ? [{ text: this.#failure.publicMessage, isLogged: true }] : [],
      ...this.#outOfWorkers ? [{ text: workerLimitWarning(this.#limits) }] : [],
    ];
  }

  readonly isLocked = (file: number): boolean => this.#locked.ownerOf(file) !== 0;
  readonly isSelected = (file: number): boolean => this.#selected[file] === 1;

  lockedPages(file: number): Ranges {
    return this.#locked.lockedPages(file);
  }

  get lockedRanges(): RangesByFile {
    return this.#locked.lockedRanges;
  }

  selectedPages(file: number): Ranges {
    if (!this.isSelected(file)) return [];
    const size = this.catalog.inventory.files.size[file]!;
    return this.#locked.selectedRanges.get(file) ?? [[0, pagesIn(size)]];
  }

  /** The pid of the worker that locks a file, if one does. */
  workerOf(file: number | undefined): number | undefined {
    const slot = file === undefined ? 0 : this.#locked.ownerOf(file);
    return slot === 0 ? undefined : this.workerTable.pidOf(slot);
  }

  /** Whether anything of ours but the worker that locks a file may have it mapped. */
  isChangingHands(file: number): boolean {
    const slot = this.#locked.ownerOf(file);
    return this.#pool.isShrinking || [this.#pool.starting, ...this.#workers()]
      .some((worker) => worker?.slot !== slot && worker?.files.includes(file));
  }

  /** Moves to a newer catalog. Call it only while at rest, and `select` afterwards. */
  migrate(catalog: Catalog, translate: (file: number) => number | undefined): void {
    this.#pool.followChanges(this.catalog);
    this.catalog = catalog;
    this.#locked.migrate(catalog.inventory, translate);
  }

  #workers(): ActiveWorker[] {
    return [...this.#locked.workers.values()];
  }

  select(selection: Selection, limits: LockerLimits): void {
    if (this.isDone) this.#pausedMs = 0;
    const { files, ranges } = this.#selection = selection;
    this.#pool.followChanges(this.catalog);
    this.#locked.selectRanges(ranges);
    this.#limits = limits;
    this.#selected = new Uint8Array(this.#locked.inventory.fileCount);
    for (let i = 0; i < files.length; i++) this.#selected[files[i]!] = 1;
    this.#killUnneeded(this.#workers());
    const starting = this.#pool.starting;
    if (starting?.files.every((file) => !this.isSelected(file))) this.#pool.kill(starting.slot);
    this.#replan();
  }

  /** Ends a worker. The next plan locks its files again. */
  restart(slot: number): void {
    this.#pool.kill(slot);
    this.#replan();
  }

  /** Hurries the unlocking of some files, which must no longer be selected. */
  unlockNow(matches: (file: number) => boolean): void {
    // An outdated worker may map files that the inventory no longer knows.
    const affected = this.#workers().filter((worker) =>
      worker.outdated || worker.files.some(matches)
    );
    for (const worker of affected) this.#unlocking.add(worker);
    if (this.#failure !== undefined) this.#killUnlocking();
    const starting = this.#pool.starting;
    if (starting && (affected.length > 0 || starting.files.some(matches))) {
      this.#pool.kill(starting.slot);
    }
    this.#replan();
  }

  async stop(): Promise<void> {
    this.#replan();
    await this.#pool.killAll();
  }

  /**
   * Does a slice of work, and starts no worker that would take the cost of all past `limitBytes`.
   * Returns how many milliseconds may pass before the next call.
   */
  advance(limitBytes: number): number {
    const now = performance.now();
    if (this.#backoff.remainingMs(now) > 0) return this.#backoff.remainingMs(now);
    // A plan waits for ending workers too: the pages that they map cannot be moved.
    if (this.#queue === undefined && !this.isAtRest) return Infinity;
    const chunk = (this.#queue ??= this.#plan())[0];
    if (chunk === undefined) return Infinity;
    if (now < this.#pausedUntil && !this.#prefetch && this.#readsAnything(chunk)) {
      return this.#pausedUntil - now;
    }
    try {
      const isRead = (this.#prefetch ??= this.#beginReading(chunk)).work(SLICE_MS);
      this.#pool.followChanges(this.catalog);
      if (!isRead) return 0;
      return this.#pool.starting ? Infinity : this.#start(chunk, this.#prefetch, limitBytes);
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      this.#fail(error);
      return 0;
    }
  }

  #readsAnything(chunk: QueuedChunk): boolean {
    return !chunk.replaces && this.#locked.freshCost(chunk.files) > 0;
  }

  #beginReading({ files }: QueuedChunk): Prefetch {
    const isIntact = (file: number) => this.isLocked(file) && !this.#locked.isReshaped(file);
    return new Prefetch(this.catalog, files, {
      verify: this.#verifyNext,
      mover: this.pageOwners && new ChargeMover(this.pageOwners),
      selectedRanges: this.#locked.selectedRanges,
      alreadyLocked: new Set(files.filter(isIntact)),
    });
  }

  #plan(): QueuedChunk[] {
    const chunks = planChunks(this.#selection.files, this.#locked, this.#limits);
    for (const { reusedWorker, position } of chunks) {
      if (reusedWorker !== 0) this.workerTable.setPosition(reusedWorker, position);
    }
    const unlocking = this.#workers().filter((worker) => this.#unlocking.has(worker));
    this.#outOfWorkers = false;
    return unlocking.length > 0
      ? [this.#selectedPartOf(unlocking[0]!)]
      : chunks.filter(({ reusedWorker }) => reusedWorker === 0);
  }

  #start(chunk: QueuedChunk, prefetch: Prefetch, limitBytes: number): number {
    const freshBytes = chunk.replaces
      ? 0
      : this.#locked.freshCost(Uint32Array.from(prefetch.opened.keys()));
    if (freshBytes > 0 && freshBytes > limitBytes - this.#locked.totals.costBytes) {
      return this.#pool.isShrinking ? Infinity : this.#makeRoom();
    }
    // One place stays free, for a worker that replaces another.
    const places = this.#limits.maxWorkers - (this.#locked.lockedCost(chunk.files) > 0 ? 0 : 1);
    if (this.#pool.size >= places) {
      return this.#pool.isShrinking ? Infinity : this.#stopAtWorkerLimit();
    }

    if (prefetch.opened.size > 0) this.#pool.start(prefetch, chunk.position);
    else if (chunk.replaces) this.#pool.kill(chunk.replaces);
    this.#prefetch = undefined;
    this.#verifyNext = false;
    this.#queue!.shift();
    if (chunk.replaces) this.#replan();
    if (freshBytes > 0) this.#pause();
    return 0;
  }

  #pause(): void {
    const { pauseMs = 0, totalMs = 0 } = this.#limits.pacing ?? {};
    const milliseconds = Math.max(Math.min(pauseMs, totalMs - this.#pausedMs), 0);
    this.#pausedMs += milliseconds;
    this.#pausedUntil = performance.now() + milliseconds;
  }

  #selectedFilesOf(worker: ActiveWorker): Uint32Array {
    return this.#locked.ownedBy(worker).filter((file) => this.isSelected(file));
  }

  /** A chunk to take a worker's place. Files whose ranges have changed wait for the next plan. */
  #selectedPartOf(worker: ActiveWorker): QueuedChunk {
    const files = this.#selectedFilesOf(worker).filter((file) => !this.#locked.isReshaped(file));
    return {
      files,
      position: this.#selection.files.indexOf(files[0]!),
      reusedWorker: 0,
      replaces: worker.slot,
    };
  }

  /** First lets go of what is locked but no longer selected; only then asks for a smaller selection. */
  #makeRoom(): number {
    const wasteful = this.#workers().find((worker) =>
      worker.costBytes > this.#locked.lockedCost(this.#selectedFilesOf(worker))
    );
    this.#replan();
    if (wasteful === undefined) this.#setbacks.add("noRoom");
    else this.#queue = [this.#selectedPartOf(wasteful)];
    return 0;
  }

  #stopAtWorkerLimit(): number {
    this.#killUnlocking();
    this.#replan();
    this.#queue = [];
    this.#outOfWorkers = true;
    return Infinity;
  }

  #fail(failure: Failure): void {
    const now = performance.now();
    if (this.#backoff.remainingMs(now) === 0) log.warn(`${failure.message}; trying again shortly`);
    this.#backoff.fail(now);
    this.#failure = failure;
    this.#killUnlocking();
    this.#replan();
  }

  /** Ends the workers that hold released files. With no way to replace them, their other files go too. */
  #killUnlocking(): void {
    for (const worker of this.#workers()) {
      if (this.#unlocking.has(worker)) this.#pool.kill(worker.slot);
    }
  }

  #killUnneeded(workers: readonly ActiveWorker[]): void {
    for (const { slot, files } of workers) {
      const needed = files.some((file) =>
        this.isSelected(file) && this.#locked.ownerOf(file) === slot
      );
      if (!needed) this.#pool.kill(slot);
    }
  }

  #replan(): void {
    this.#queue = undefined;
    this.#prefetch?.[Symbol.dispose]();
    this.#prefetch = undefined;
  }
}
