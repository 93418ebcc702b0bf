// When a target is surveyed again. A survey must not wake a sleeping disk, so it waits until some
// other program has woken the disk.
import type { SlabReclaim } from "../../linux/memory/slab_reclaim.ts";
import type { Requests } from "../../linux/mounts/disk_counters.ts";

/** What the surveys of one target may take: at the default interval, 0.5% of a processor. */
const CPU_MS_PER_CHECK = 150;
/** A disk that has had a request within this many checks is taken to be spinning. */
const AWAKE_CHECKS = 2;
/**
 * The kernel evicts a recently used name only on its second pass over the cache. So until the
 * kernel has scanned this share of the unused names, a survey will find everything still cached.
 */
const SAFELY_SCANNED_RATIO = 1 / 2;

export interface Reading {
  requests: Requests;
  slab: SlabReclaim;
}

/** What we know from the latest survey. */
export interface Outcome {
  isBestEffort: boolean;
  cpuMs: number;
  hasReadDisk: boolean;
}

export class Schedule {
  /** Whether the latest survey is known to be out of date. */
  isStale = false;
  #latest: Reading;
  #atSurvey: Reading;
  #idleChecks = 0;
  #checksSinceSurvey = 0;
  #outcome: Outcome | undefined;
  /** False once a survey that was expected to read nothing has woken the disk. */
  #maySurveyAsleep = true;

  /** `followsWrites`: any write to the disk may have changed the target. */
  constructor(first: Reading, readonly canSleep: boolean, readonly followsWrites: boolean) {
    this.#latest = this.#atSurvey = first;
  }

  get isAwake(): boolean {
    return !this.canSleep || this.#idleChecks < AWAKE_CHECKS;
  }

  /** Once a check. Returns whether to survey now. */
  review(reading: Reading): boolean {
    const [before, { reads, writes }] = [this.#latest.requests, reading.requests];
    this.#idleChecks = reads === before.reads && writes === before.writes
      ? this.#idleChecks + 1
      : 0;
    this.#latest = reading;
    this.isStale ||= this.followsWrites && writes !== this.#atSurvey.requests.writes;
    const { isBestEffort = false, cpuMs = 0 } = this.#outcome ?? {};
    if (++this.#checksSinceSurvey < cpuMs / CPU_MS_PER_CHECK) return false;
    const scanned = isBestEffort ? reading.slab.scanned - this.#atSurvey.slab.scanned : 0;
    if (this.isAwake) return this.isStale || scanned > 0;
    return this.#maySurveyAsleep && !this.isStale && scanned > 0 &&
      scanned < reading.slab.unusedNames * SAFELY_SCANNED_RATIO;
  }

  noteStart(reading: Reading): void {
    this.#atSurvey = reading;
    this.#checksSinceSurvey = 0;
    this.isStale = false;
  }

  /** The survey's own reads are no sign that the disk is in use. */
  noteEnd(outcome: Outcome, { reads }: Requests): void {
    if (outcome.hasReadDisk && !this.isAwake) this.#maySurveyAsleep = false;
    this.#outcome = outcome;
    if (outcome.hasReadDisk) {
      this.#latest = { ...this.#latest, requests: { ...this.#latest.requests, reads } };
    }
  }
}
