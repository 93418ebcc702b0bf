// Whose reads are not use: ours, our children's, and those of other controllers and commands.
import { setTimeout as sleep } from "node:timers/promises";
import { FAN, Fanotify } from "../../linux/files/fanotify.ts";
import { unless } from "../../linux/libc.ts";
import { pollAsync } from "../../linux/poll.ts";
import { onSpawn } from "../../linux/process/process.ts";
import { describeProcess, listProcesses, processExists } from "../../linux/process/process_tree.ts";
import {
  ANNOUNCEMENT_FILE,
  hasUntrackedReads,
  isController,
} from "../../linux/process/untracked_reads.ts";

/** A pid up to this far below another was handed out before it, and not after a wrap-around. */
const RECENT_PIDS = 4096;
/** A process closes its files some time before it is gone. */
const EXITING_MS = 20;
/** Unrelated ancestors are remembered for this long, since a build's processes all share theirs. */
const TRUST_MS = 2000;

interface IgnoredProcess {
  /** Whether processes that have ended unseen may have been its children. */
  forks: boolean;
  isNew: boolean;
  hasEnded: boolean;
}

/**
 * A living process is classified by its ancestors. The ancestors of a process that has already
 * ended are unknown, so its opens count only if no ignored process that forks was running at the
 * time.
 */
export class IgnoredProcesses {
  readonly #announcements = new Fanotify("descriptors");
  readonly #ignored = new Map<number, IgnoredProcess>();
  /**
   * The ancestors of unrelated processes. Any ancestor may become `nocache`, so the set is emptied
   * whenever a new process is ignored.
   */
  readonly #unrelated = new Set<number>();
  #unrelatedUntilMs = 0;

  /** `onAnnouncement` should read a batch at once, so that few opens are left in doubt. */
  constructor(onAnnouncement: () => void) {
    unless(
      ["ENOENT"],
      () => this.#announcements.mark("inode", ANNOUNCEMENT_FILE, FAN.OPEN | FAN.CLOSE_NOWRITE),
    );
    for (const pid of listProcesses()) {
      if (asksToBeIgnored(pid)) this.#ignore(pid, true).isNew = false;
    }
    onSpawn((child) => {
      const entry = this.#ignore(child.pid, false);
      child.status.then(() => entry.hasEnded = true);
    });
    this.#listen(onAnnouncement);
  }

  async #listen(onAnnouncement: () => void): Promise<never> {
    for (;;) {
      await pollAsync([this.#announcements.file], -1);
      onAnnouncement();
      this.#readAnnouncements(); // in case no batch was read
      await sleep(EXITING_MS);
    }
  }

  #ignore(pid: number, forks: boolean): IgnoredProcess {
    const entry = this.#ignored.get(pid) ?? { forks, isNew: true, hasEnded: false };
    this.#ignored.set(pid, entry);
    this.#unrelated.clear();
    return entry;
  }

  #readAnnouncements(): void {
    this.#announcements.read(({ pid, mask }) => {
      const caller = describeProcess(pid);
      if (pid === 0 || (caller !== undefined && !hasUntrackedReads(caller))) return;
      this.#ignore(pid, true).hasEnded ||= caller === undefined || (mask & FAN.CLOSE_NOWRITE) > 0;
    }, RECENT_PIDS);
  }

  /** Runs `read` with a test for the processes whose opens count. */
  withFilter<T>(read: (counts: (pid: number) => boolean) => T): T {
    this.#readAnnouncements();
    if (performance.now() > this.#unrelatedUntilMs) {
      this.#unrelated.clear();
      this.#unrelatedUntilMs = performance.now() + TRUST_MS;
    }
    const ended = [...this.#ignored]
      .filter(([pid, { hasEnded, forks }]) => hasEnded || (forks && !processExists(pid)));
    const result = read((pid) => this.#counts(pid));
    for (const [pid] of ended) this.#ignored.delete(pid);
    for (const entry of this.#ignored.values()) entry.isNew = false;
    return result;
  }

  #counts(pid: number): boolean {
    if (pid === Deno.pid || this.#ignored.has(pid)) return false;
    if (pid === 0) return true;
    const isAlive = processExists(pid);
    this.#readAnnouncements(); // it may have been started since this batch began
    const verdict = isAlive ? isUnrelated(pid, this.#unrelated) : undefined;
    if (verdict !== undefined) return verdict;
    for (const [other, { forks, isNew }] of this.#ignored) {
      const cameFirst = isNew && pid < other && pid > other - RECENT_PIDS;
      if (forks && !cameFirst) return false;
    }
    return true;
  }
}

function asksToBeIgnored(pid: number): boolean {
  const process = describeProcess(pid);
  return process !== undefined && hasUntrackedReads(process);
}

/**
 * Whether a process has nothing to do with ramcache. Undefined if it, or an ancestor, has gone.
 * The search ends at an ancestor in `unrelated`, and adds those that it passes.
 */
export function isUnrelated(pid: number, unrelated: Set<number> = new Set()): boolean | undefined {
  const ancestors: number[] = [];
  for (let at = pid; at !== 0 && !unrelated.has(at); ancestors.push(at)) {
    if (at === Deno.pid) return false;
    const process = describeProcess(at);
    if (process === undefined) return undefined;
    if (hasUntrackedReads(process) || isController(process)) return false;
    if (process.parent === 0 && process.state === "X") return undefined; // being reaped
    at = process.parent;
  }
  for (const ancestor of ancestors) unrelated.add(ancestor);
  return true;
}
