import { toPath } from "../../base/path.ts";
import { open } from "../fd.ts";
import { awaitUrgentNews, hasUrgentNews } from "../poll.ts";

/** Tells whether anything has been mounted or unmounted, for the price of one system call. */
export class MountChanges implements Disposable {
  readonly #table = open(toPath("/proc/self/mountinfo"));

  /** Whether the mounts have changed since the last call. */
  take(): boolean {
    return hasUrgentNews(this.#table);
  }

  /** `take`, but it waits for a change. */
  next(timeoutMs: number): Promise<boolean> {
    return awaitUrgentNews(this.#table, timeoutMs);
  }

  [Symbol.dispose](): void {
    this.#table.close();
  }
}
