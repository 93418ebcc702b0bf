import { Backoff } from "../../base/backoff.ts";
import { Failure } from "../../base/errors.ts";
import { isWithin, type Path } from "../../base/path.ts";
import type { Wakeup } from "../../base/wakeup.ts";
import type { Config } from "../../config/schema.ts";
import { Moment } from "../../linux/clock.ts";
import { type Warning, warningFrom } from "../../protocol/warning.ts";
import type { Disk } from "../scan/disks.ts";
import type { Inventory } from "../scan/inventory.ts";
import { rootOf } from "../scan/left_out.ts";
import { Scope } from "../scan/scope.ts";
import type { Priority } from "./priorities.ts";
import type { DiskReport, Scan, ScanRequest } from "./scan_and_rank.ts";
import type { scanInChild } from "./scan_process.ts";

export type Scanner = typeof scanInChild;

/** A scan that keeps failing, as when the OOM killer ends it, must not walk the disk at every check. */
const RETRY_MS = { first: 60_000, longest: 3600_000 };

/** The latest walk of one disk. */
interface Walked extends DiskReport {
  scope: Scope;
  endedAtMs: number;
}

/** Decides when to scan, and which disks, and runs one scan at a time. */
export class Rescanner {
  /** How far the running scan has got; undefined if none runs. */
  filesSeen: number | undefined;
  /** As of the scan in use. */
  priorities: Priority[] = [];
  lastScan: Moment | undefined;
  lastScanSeconds = 0;

  /** A scan that waits to be put to use. */
  #finished: { scan: Scan; request: ScanRequest; kept: number[] } | undefined;
  readonly #walked = new Map<number, Walked>();
  /** Disks that the next scan has to walk again. */
  readonly #stale = new Set<number>();
  #failure: Warning | undefined;
  readonly #retries = new Backoff(RETRY_MS.first, RETRY_MS.longest);
  #abort = new AbortController();
  #ended: Promise<void> = Promise.resolve();
  #due = true;

  constructor(readonly scan: Scanner, private readonly wakeup: Wakeup) {}

  /** Whether a scan should start without waiting for a check. */
  get isDue(): boolean {
    return this.#due && this.filesSeen === undefined;
  }

  get hasFinished(): boolean {
    return this.#finished !== undefined;
  }

  get isBusy(): boolean {
    return this.#due || this.filesSeen !== undefined || this.hasFinished;
  }

  get #isWaitingToRetry(): boolean {
    return this.#failure !== undefined && this.#retries.remainingMs(performance.now()) > 0;
  }

  get reports(): DiskReport[] {
    return [...this.#walked.values()];
  }

  get warnings(): Warning[] {
    return this.#failure ? [this.#failure] : this.reports.flatMap(({ problems }) => problems);
  }

  /** Whether the scan in use may have listed files at or below `path`. */
  hasEntered(path: Path): boolean {
    return this.#walked.values().some(({ disk, scope }) =>
      rootOf(path, disk.starts) !== undefined && scope.whySkipped(path) === undefined
    );
  }

  #isNew({ id, starts }: Disk): boolean {
    return !starts.every((start) => this.#walked.get(id)?.disk.starts.includes(start));
  }

  /** A root's disk may have been mounted, or have begun to answer. */
  noteDisks(disks: readonly Disk[]): void {
    if (!this.isBusy && !this.#isWaitingToRetry) {
      this.#due = disks.some((disk) => this.#isNew(disk));
    }
  }

  /** Once a check. `isDirty`: files are known to have come or gone on that disk. */
  review(config: Config, disks: readonly Disk[], isDirty: (disk: number) => boolean): void {
    if (this.isBusy || this.#isWaitingToRetry) return;
    for (const { id } of disks) {
      const walked = this.#walked.get(id);
      if (walked === undefined) continue;
      const ageSeconds = (performance.now() - walked.endedAtMs) / 1000;
      const isIncomplete = isDirty(id) || (walked.problems.length > 0 && !walked.uselessBecause);
      if (
        ageSeconds >= (config.full_rescan_interval_seconds || Infinity) ||
        (isIncomplete && ageSeconds >= config.dirty_rescan_interval_seconds)
      ) this.#stale.add(id);
    }
    this.#due = this.#failure !== undefined ||
      disks.some((disk) => this.#stale.has(disk.id) || this.#isNew(disk));
  }

  /** Has the disks at and below `paths` scanned again. A scan that is running starts over. */
  restart(paths: readonly Path[]): void {
    const starts = this.reports.flatMap(({ disk }) => disk.starts);
    const isAffected = (start: Path) =>
      paths.some((path) => isWithin(start, path) || rootOf(path, starts) === start);
    for (const { disk } of this.reports) if (disk.starts.some(isAffected)) this.#stale.add(disk.id);
    this.#abort.abort();
    this.#finished = undefined;
    this.#due = true;
  }

  /**
   * Starts a scan that walks the new and stale disks of `whole`, and copies the other disks from
   * `current`.
   */
  start(whole: ScanRequest, current: Inventory): void {
    const disks = whole.disks.filter((disk) => this.#stale.has(disk.id) || this.#isNew(disk));
    const kept = whole.disks.filter((disk) => !disks.includes(disk));
    const starts = whole.disks.flatMap((disk) => disk.starts);
    const isKept = (path: Path) => kept.some((disk) => disk.starts.includes(rootOf(path, starts)!));
    const knownPriorities = this.priorities
      .filter(({ entry, places }) => isKept(places[0] ?? entry));
    this.#abort = new AbortController();
    this.#due = false;
    this.filesSeen = 0;
    const request = { ...whole, disks, knownPriorities };
    this.#ended = this.#run(request, current, kept.map(({ id }) => id), this.#abort.signal);
  }

  async #run(
    request: ScanRequest,
    current: Inventory,
    kept: number[],
    signal: AbortSignal,
  ): Promise<void> {
    const startedAtMs = performance.now();
    try {
      const scan = await this.scan(request, current.onDisks(kept), signal, (files) => {
        this.filesSeen = files;
        this.wakeup.wake();
      });
      if (signal.aborted) return;
      this.#finished = { scan, request, kept };
      this.#failure = undefined;
      this.lastScan = new Moment();
      this.lastScanSeconds = (performance.now() - startedAtMs) / 1000;
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      if (signal.aborted) return;
      if (this.#failure) this.#retries.fail(performance.now()); // the first retry is at the next check
      this.#failure = warningFrom(error, (cause) => `${cause}; it will be tried again`);
    } finally {
      this.filesSeen = undefined;
      this.wakeup.wake();
    }
  }

  /** Hands over the finished scan, and the disks that it did not walk. */
  take(): { scan: Scan; kept: number[] } {
    const { scan, request, kept } = this.#finished!;
    this.#finished = undefined;
    for (const id of this.#walked.keys()) if (!kept.includes(id)) this.#walked.delete(id);
    const scope = new Scope(request.scope);
    for (const report of scan.reports) {
      this.#walked.set(report.disk.id, { ...report, scope, endedAtMs: performance.now() });
    }
    this.#stale.clear();
    this.priorities = scan.priorities;
    return { scan, kept };
  }

  /** Ends a running scan, which is then due again. Settles once it has no directory open. */
  interrupt(): Promise<void> {
    if (this.filesSeen !== undefined) this.restart([]);
    return this.#ended;
  }
}
