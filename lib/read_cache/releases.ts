// Letting go of files on request, and taking them up again. A request only changes the released
// paths. The loop sees that in its next snapshot, and does the unlocking.
import { setTimeout as sleep } from "node:timers/promises";
import { log } from "../base/output/log.ts";
import { type Path, ROOT } from "../base/path.ts";
import type { Wakeup } from "../base/wakeup.ts";
import type { Identity } from "../protocol/messages.ts";
import type { ReadCacheState } from "./state.ts";

/**
 * When files are unlocked for `ramcache bench`, other files are read to take their room, which
 * would spoil the timing. So the request waits for the locker to finish, but not beyond
 * `timeoutMs`.
 */
const SETTLE = { pollMs: 20, timeoutMs: 5000 };

export class Releases {
  /** The callers who wait for the locker to let go. */
  readonly #waiters: (() => void)[] = [];

  constructor(private readonly state: ReadCacheState, private readonly wakeup: Wakeup) {}

  release(path: Path): Promise<void> {
    this.state.released.release(path);
    return this.#untilUnlocked();
  }

  resume(): void {
    const { released, catalog } = this.state;
    // A disk may have been away, or changed, and a scan meanwhile has left its files out.
    const paths = released.byUser.filter((path) => path !== ROOT);
    if (paths.length > 0) catalog.scans.restart(paths);
    released.resume();
    this.#lockAgain();
  }

  /** Like `release` and `resume` of everything, but what the user has released stays so. */
  async setHibernating(isHibernating: boolean): Promise<void> {
    log.info(isHibernating ? "Releasing everything for hibernation" : "Awake: locking again");
    this.state.released.isHibernating = isHibernating;
    if (isHibernating) await this.#untilUnlocked();
    else this.#lockAgain();
  }

  /** Like `release`, but only until `ended`, and for the sake of a change of mounts at `path`. */
  suspend(path: Path, ended: Promise<void>): Promise<void> {
    const end = this.state.released.suspend(path);
    ended.then(() => {
      end();
      this.state.updateLearnerScope();
      this.state.catalog.expectMount(path);
      this.wakeup.wake();
    });
    return this.#untilUnlocked();
  }

  /** Settles once the files are unlocked, which they stay until `ended`. */
  async unlockTemporarily(identities: readonly Identity[], ended: Promise<void>): Promise<void> {
    const restore = this.state.catalog.current.setAside(identities);
    ended.then(() => {
      restore();
      this.wakeup.wake();
    });
    this.wakeup.wake();
    const deadline = performance.now() + SETTLE.timeoutMs;
    while (!this.state.areFilesSettled && performance.now() < deadline) await sleep(SETTLE.pollMs);
  }

  /** The loop calls this at the end of each turn. */
  answerWaiters(): void {
    if (!this.state.locker.isUnlocking) this.#waiters.splice(0).forEach((resolve) => resolve());
  }

  /** Settles once no worker, scan or survey has anything open that is released. */
  async #untilUnlocked(): Promise<void> {
    const unlocked = new Promise<void>((resolve) => this.#waiters.push(resolve));
    this.state.updateLearnerScope();
    this.wakeup.wake();
    await Promise.all([
      unlocked,
      this.state.catalog.scans.interrupt(),
      this.state.directories.letGo(),
    ]);
  }

  #lockAgain(): void {
    this.state.updateLearnerScope();
    this.state.budget.note("freshStart");
    this.wakeup.wake();
  }
}
