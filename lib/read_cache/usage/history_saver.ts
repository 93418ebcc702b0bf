import { Backoff } from "../../base/backoff.ts";
import { Failure, failureOf } from "../../base/errors.ts";
import { type Path, ROOT } from "../../base/path.ts";
import { type Warning, warningFrom } from "../../protocol/warning.ts";
import { History } from "./history.ts";
import { loadHistory, saveHistory } from "./history_file.ts";

// Each save wears the disk, so the wait between saves doubles from `FIRST_SAVE_MS` up to
// `LONGEST_WAIT_MS`.
const FIRST_SAVE_MS = 60_000;
const LONGEST_WAIT_MS = 3600_000;

/** Keeps the history in memory, and stores it now and then. */
export class HistorySaver {
  readonly history: History;
  problem: Warning | undefined;
  /** Why the stored history could not be read. While this is set, the file is not overwritten. */
  #loadFailure: Failure | undefined;
  readonly #backoff = new Backoff(FIRST_SAVE_MS, LONGEST_WAIT_MS);

  constructor(readonly stateDirectory: Path) {
    this.#backoff.fail(performance.now());
    this.history = this.#load() ?? new History(Date.now() / 1000);
    this.history.age(Date.now() / 1000);
  }

  #load(): History | undefined {
    try {
      return loadHistory(this.stateDirectory);
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      this.#loadFailure = error;
      this.problem = warningFrom(
        error,
        (cause) =>
          `${cause}. Learning starts afresh, and is not saved until \`ramcache forget\` erases that history`,
      );
      return undefined;
    }
  }

  saveIfDue(): void {
    if (!this.history.changed || this.#backoff.remainingMs(performance.now()) > 0) return;
    this.#backoff.fail(performance.now());
    this.save();
  }

  save(): void {
    if (!this.history.changed || this.#loadFailure) return;
    const failure = failureOf(() => saveHistory(this.stateDirectory, this.history));
    this.problem = failure &&
      warningFrom(failure, (cause) => `${cause}. The usage history is not saved`);
  }

  /** Erases from memory and from the disk, or throws. Returns how many files were known there. */
  forget(top: Path): number {
    if (this.#loadFailure && top !== ROOT) throw this.#loadFailure;
    const count = this.history.forget(top);
    saveHistory(this.stateDirectory, this.history);
    this.#loadFailure = this.problem = undefined;
    return count;
  }
}
