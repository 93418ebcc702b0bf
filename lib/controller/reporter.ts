import { Failure, failureOf, ignoring } from "../base/errors.ts";
import { log } from "../base/output/log.ts";
import { formatBytes, plural } from "../base/units.ts";
import type { Locations } from "../config/locations.ts";
import { writeMetrics } from "../protocol/metrics/metrics_file.ts";
import {
  describeLockedFiles,
  removeStatus,
  type State,
  type Status,
  writeStatus,
} from "../protocol/status_file.ts";
import type { Warning } from "../protocol/warning.ts";
import { notify } from "../systemd/notify.ts";

/** Smaller changes in what is locked are the everyday churn of files, and are not logged. */
const LOGGED_CHANGE_RATIO = 0.02;
/**
 * While the read cache scans or locks, status.json is written this often, which looks live and
 * costs little.
 */
const PROGRESS_INTERVAL_MS = 250;

/** One line on what the controller is doing. */
function headline(status: Status): string {
  const bytes = `${formatBytes(status.locked_cost_bytes)} of a ${
    formatBytes(status.budget_bytes)
  } budget`;
  switch (status.state) {
    case "scanning":
      return `Scanning: ${plural(status.scanned_files, "file")}`;
    case "locking":
      return `Locking: ${describeLockedFiles(status)}, ${bytes}`;
    case "steady":
      return `Locked ${plural(status.locked_files, "file")}, ${bytes}`;
    case "stuck":
      return "Stuck";
    case "released":
      return "Released: nothing is locked until `ramcache resume`";
  }
}

/** Reports the controller's status to status.json, systemd and the log. */
export class Reporter {
  #warned = new Set<string>();
  #loggedBytes: number | undefined;
  #canWrite = true;
  #directoryBytes = 0;
  /** What was published last. Undefined once it is known to be out of date. */
  #last: { status: Status; atMs: number } | undefined;

  constructor(readonly locations: Locations) {}

  invalidate(): void {
    this.#last = undefined;
  }

  /** The guard may free directories alone, which changes neither the state nor the files' bytes. */
  noteDirectories(lockedBytes: number): void {
    if (lockedBytes !== this.#directoryBytes) this.invalidate();
    this.#directoryBytes = lockedBytes;
  }

  /** Whether what was last published no longer describes a read cache in this state. */
  isOutdated(state: State, lockedBytes: number): boolean {
    if (this.#last?.status.state !== state) return true;
    // A release by the guard can be over before we hear of it, and leave the state as it was.
    if (state === "steady") return lockedBytes !== this.#last.status.locked_bytes;
    return performance.now() >= this.#last.atMs + PROGRESS_INTERVAL_MS;
  }

  publish(status: Status, warnings: readonly Warning[]): void {
    this.#last = { status, atMs: performance.now() };
    this.#write(status);
    notify(`STATUS=${headline(status)}`);
    const lines = new Set(warnings.flatMap((one) => one.isLogged ? [] : one.detail ?? one.text));
    for (const line of lines) if (!this.#warned.has(line)) log.warn(line);
    this.#warned = lines;

    if (status.state === "scanning" || status.state === "locking") {
      return log.progress(headline(status));
    }
    log.endProgress();
    const change = Math.abs(status.locked_bytes - (this.#loggedBytes ?? Infinity));
    if (change <= status.locked_bytes * LOGGED_CHANGE_RATIO) return;
    this.#loggedBytes = status.locked_bytes;
    log.info(headline(status));
  }

  /** Call this once a check: the metrics change too little to be worth writing more often. */
  publishMetrics(): void {
    if (this.#last) ignoring(Failure, () => writeMetrics(this.locations, this.#last!.status));
  }

  withdraw(): void {
    removeStatus(this.locations);
    ignoring(Failure, () => writeMetrics(this.locations, undefined));
  }

  /** A full /run is no reason to stop guarding memory. */
  #write(status: Status): void {
    const failure = failureOf(() => writeStatus(this.locations, status));
    if (failure && this.#canWrite) log.warn(`${failure.message}; status will be out of date`);
    this.#canWrite = failure === undefined;
  }
}
