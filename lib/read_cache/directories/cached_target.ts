// One group of directories that is kept cached: its latest survey, and the lock on the pages that
// the survey found.
import { Failure } from "../../base/errors.ts";
import type { Path } from "../../base/path.ts";
import { MiB } from "../../base/units.ts";
import type { Wakeup } from "../../base/wakeup.ts";
import { areEqual } from "../../linux/files/page_ranges.ts";
import { readSlabReclaim } from "../../linux/memory/slab_reclaim.ts";
import { requestsTo } from "../../linux/mounts/disk_counters.ts";
import { disksOf, mediumOf } from "../../linux/mounts/storage.ts";
import type { WorkerTable } from "../lock/worker_table.ts";
import { DeviceLock } from "./device_lock.ts";
import { type Reading, Schedule } from "./schedule.ts";
import type { Survey } from "./survey.ts";
import { surveyInChild } from "./survey_process.ts";
import type { Target } from "./targets.ts";

const NEVER_SLEEP = ["SSD", "NVMe drive", "SD card or eMMC"];
/** With less room than this, a survey is not worth its process. */
const LEAST_BYTES = { tree: MiB / 16, used: MiB };
/** A survey that was cut short is repeated once it may take this much more. */
const GROWTH_RATIO = 1.25;

export class CachedTarget {
  /** The latest survey, unless what it found has been lost since. */
  survey: Survey | undefined;
  /** Why the latest attempt has failed. */
  failure: string | undefined;
  /** How often the guard has ended its workers, since `DirectoryCache` last asked. */
  guardKills = 0;
  /** The first survey, like a scan of a new root, does not wait for the disk to be awake. */
  #isDue = true;
  #allowedBytes = 0;
  #surveyedWithBytes = 0;
  #lock: { held: DeviceLock; costBytes: number } | undefined;
  #nextLock: DeviceLock | undefined;
  #running: { abort: AbortController; ended: Promise<void> } | undefined;
  readonly #disks: Path[];
  readonly #schedule: Schedule;

  constructor(
    public target: Target,
    private readonly workerTable: WorkerTable,
    private readonly wakeup: Wakeup,
  ) {
    const disks = this.#disks = disksOf(target.mount);
    const canSleep = disks.length === 0 ||
      disks.some((disk) => !NEVER_SLEEP.includes(mediumOf(disk)));
    this.#schedule = new Schedule(this.#read(), canSleep, target.tree !== undefined);
  }

  #read(): Reading {
    return { requests: requestsTo(this.#disks), slab: readSlabReclaim() };
  }

  get hasRoom(): boolean {
    return this.#allowedBytes >= LEAST_BYTES[this.target.tree === undefined ? "used" : "tree"];
  }

  /** The part of the budget that this target takes. */
  get reservedBytes(): number {
    return Math.max(Math.min(this.survey?.costBytes ?? 0, this.#allowedBytes), this.lockCostBytes);
  }

  get lockCostBytes(): number {
    return this.#lock?.costBytes ?? 0;
  }

  get lockedBytes(): number {
    return this.#lock?.held.lockedBytes ?? 0;
  }

  get isSurveying(): boolean {
    return this.#running !== undefined;
  }

  get wantsSurvey(): boolean {
    return this.#isDue && this.hasRoom && !this.isSurveying && this.#nextLock === undefined;
  }

  get #lacksLock(): boolean {
    const ranges = this.survey?.ranges;
    return ranges !== undefined && ranges !== this.#lock?.held.ranges;
  }

  /** A survey that only renews what is cached does not count. */
  get isSettled(): boolean {
    return this.survey ? !this.#lacksLock : !this.wantsSurvey && !this.isSurveying;
  }

  /** Moves to a target that has the same key, and perhaps other directories. */
  retarget(target: Target): void {
    const known = new Set(this.target.directories);
    if (target.directories.some((one) => !known.has(one))) this.markStale();
    this.target = target;
  }

  markStale(): void {
    this.#schedule.isStale = true;
  }

  /**
   * Sets the room for the next survey. The present lock stays until it costs more than
   * `toleratedBytes`.
   */
  allow(bytes: number, toleratedBytes: number): void {
    this.#allowedBytes = bytes;
    if (this.survey?.ranges && this.survey.costBytes > toleratedBytes) {
      this.#lose();
      this.#isDue = this.hasRoom; // those pages are still cached
    }
  }

  /** Once a check. */
  review(isOnBattery: boolean): void {
    const { isCutShort, foreignPages } = this.survey ?? {};
    const mayGrow = isCutShort && this.#allowedBytes > this.#surveyedWithBytes * GROWTH_RATIO;
    if (mayGrow || foreignPages) this.markStale();
    if (this.isSurveying) return;
    const isTime = this.#schedule.review(this.#read()) && !(isOnBattery && this.survey);
    const isFirst = this.#surveyedWithBytes === 0;
    this.#isDue = isTime || (this.#isDue && (isFirst || this.#schedule.isAwake));
  }

  startSurvey(): void {
    const abort = new AbortController();
    this.#isDue = false;
    this.#surveyedWithBytes = this.#allowedBytes;
    this.#schedule.noteStart(this.#read());
    const ended = this.#survey(abort.signal).finally(() => {
      this.#running = undefined;
      this.wakeup.wake();
    });
    this.#running = { abort, ended };
  }

  async #survey(signal: AbortSignal): Promise<void> {
    try {
      const request = { target: this.target, allowedBytes: this.#allowedBytes };
      const found = await surveyInChild(request, signal);
      if (found === undefined) return void (this.#isDue = true);
      const isBestEffort = found.ranges === undefined && found.problem === undefined;
      this.#schedule.noteEnd({ ...found, isBestEffort }, requestsTo(this.#disks));
      const held = this.#lock?.held.ranges;
      const isSame = held && found.ranges && areEqual(held, found.ranges);
      if (found.ranges === undefined) this.#unlock();
      this.survey = isSame ? { ...found, ranges: held } : found;
      this.failure = undefined;
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      this.failure = error.publicMessage;
      this.markStale();
    }
  }

  /** The new workers start before the old ones end. */
  lockIfDue(): void {
    if (!this.#lacksLock || this.#nextLock !== undefined) return;
    const { ranges, costBytes } = this.survey!;
    const held = new DeviceLock(this.target.mount.device, ranges!, this.workerTable, (wasGuard) => {
      this.#lose();
      if (wasGuard) this.guardKills++;
      this.wakeup.wake();
    });
    this.#nextLock = held;
    held.ready.then((failure) => {
      if (this.#nextLock !== held) return;
      if (failure !== undefined) this.#lose();
      else {
        this.#lock?.held.end();
        [this.#lock, this.#nextLock] = [{ held, costBytes }, undefined];
      }
      this.failure = failure;
      this.wakeup.wake();
    });
  }

  #unlock(): Promise<unknown> {
    const ended = Promise.all([this.#lock?.held.end(), this.#nextLock?.end()]);
    this.#lock = this.#nextLock = undefined;
    return ended;
  }

  #lose(): void {
    this.#unlock();
    this.survey = undefined;
    this.markStale();
  }

  /** Settles once no survey has a directory open. One that was running is due again. */
  async interrupt(): Promise<void> {
    this.#running?.abort.abort();
    await this.#running?.ended;
  }

  async end(): Promise<void> {
    await Promise.all([this.interrupt(), this.#unlock()]);
  }
}
