// Listens to fanotify between checks, and then says which files were opened.
import { isWithin, join, type Path } from "../../base/path.ts";
import { isPinMount } from "../../config/pin_names.ts";
import { hasErrno, SystemError } from "../../linux/libc.ts";
import { type Mount, mountHolding } from "../../linux/mounts/mount_table.ts";
import { effectiveUid } from "../../linux/process/process.ts";
import { processExists } from "../../linux/process/process_tree.ts";
import { type Warning, warningFrom } from "../../protocol/warning.ts";
import { IgnoredProcesses } from "./ignored_processes.ts";
import { OpenCounter, type OpenedFile } from "./open_counter.ts";
import { OpenWatch } from "./open_watch.ts";
import type { UsageScope } from "./usage_scope.ts";

/** The kernel queues 16,384 events. The busier the machine, the sooner we come back for them. */
const PACE = { idleMs: 1000, busyMs: 100, busyEvents: 500 };

/** Where the mounts that hold files in scope are, but for those that have been released. */
export function pointsToWatch(
  usageScope: UsageScope,
  mounts: readonly Mount[],
  released: readonly Path[],
): Path[] {
  const inside = mounts.map(({ point }) => point).filter((point) => usageScope.creditFor(point));
  const points = [...usageScope.scopeRules.roots, ...inside]
    .flatMap((path) => mountHolding(path, mounts) ?? [])
    // A look at the barrier of a pin would wait for its merge.
    .filter((mount) => !isPinMount(mount) || mount.type === "overlay").map(({ point }) => point);
  return [...new Set(points)].filter((point) => !released.some((one) => isWithin(point, one)));
}

export class Observer {
  /** Why some opens go unheard, if that is worth a warning. */
  problem: Warning | undefined;
  /** Whether every mount in scope is watched, in every namespace. */
  watchesAll = false;
  /** Most of the opens in a build are of the same few headers and libraries. */
  readonly #counter = new OpenCounter(processExists, (file) => this.#parts!.watch.mute(file));
  #parts: { watch: OpenWatch; ignored: IgnoredProcesses } | undefined;
  #timer: ReturnType<typeof setTimeout> | undefined;
  #readable: Promise<void> | undefined;
  #wokenAtMs = 0;
  #isWatching = false;

  #open(): void {
    const watch = new OpenWatch();
    try {
      this.#parts = { watch, ignored: new IgnoredProcesses(() => this.listen()) };
    } catch (error) {
      watch[Symbol.dispose]();
      throw error;
    }
  }

  /** When it returns, nothing of ours keeps any other mount busy. */
  watch(points: readonly Path[]): void {
    let errors: SystemError[];
    try {
      if (points.length > 0 && this.#parts === undefined) this.#open();
      errors = this.#parts?.watch.watch(points) ?? [];
    } catch (error) {
      if (!(error instanceof SystemError)) throw error;
      errors = [error];
    }
    this.watchesAll = errors.length === 0 && (this.#parts?.watch.hearsSandboxes ?? true);
    this.#isWatching = this.#parts !== undefined && points.length > errors.length;
    // An ordinary user is never allowed, and needs no reminder.
    const error = errors.find((one) => effectiveUid() === 0 && !hasErrno(one, "ENOENT"));
    this.problem = error &&
      warningFrom(error, (cause) => `${cause}. Use is learned only from what programs have mapped`);
    this.listen();
  }

  /** Reads a batch of events. */
  listen(): void {
    if (this.#parts === undefined) return;
    const { watch, ignored } = this.#parts;
    const events = ignored.withFilter((counts) =>
      watch.read(counts, (one) => this.#counter.note(one))
    );
    const unsettled = this.#counter.pause();
    if (events > PACE.busyEvents) this.#listenIn(PACE.busyMs);
    else if (unsettled) this.#listenIn(PACE.idleMs);
    else this.#awaitEvents(watch);
  }

  #listenIn(milliseconds: number): void {
    clearTimeout(this.#timer);
    if (this.#isWatching) this.#timer = setTimeout(() => this.listen(), milliseconds);
  }

  /** While nothing is opened, nothing wakes us. */
  #awaitEvents(watch: OpenWatch): void {
    clearTimeout(this.#timer);
    this.#readable ??= watch.readable().then(() => {
      this.#readable = undefined;
      const waitMs = Math.max(this.#wokenAtMs + PACE.idleMs - performance.now(), 0);
      this.#wokenAtMs = performance.now() + waitMs;
      this.#listenIn(waitMs);
    });
  }

  /** The files in `usageScope` that were opened since the last call. */
  take(usageScope: UsageScope): Map<Path, OpenedFile> {
    this.listen();
    const directories = new Map<string, Path[]>();
    const files = new Map<Path, OpenedFile>();
    const opened = this.#counter.take();
    this.#parts?.watch.unmuteAll();
    for (const file of opened) {
      const { directory, name, opens } = file;
      if (!directories.has(directory)) {
        directories.set(directory, this.#parts!.watch.pathsOf(directory));
      }
      const path = directories.get(directory)!.map((one) => usageScope.creditFor(join(one, name)))
        .find((one) => one !== undefined);
      // An open on an overlay is also heard from the filesystem below it. A snap has many files.
      if (path && opens > (files.get(path)?.opens ?? 0)) files.set(path, file);
    }
    return files;
  }
}
