// One inotifywait process over a list of directories.
import { setTimeout as sleep } from "node:timers/promises";
import { Failure, PrivateFailure } from "../../base/errors.ts";
import { printable } from "../../base/escape.ts";
import { sum } from "../../base/numbers.ts";
import { type Path, pathBytes, pathFromBytes } from "../../base/path.ts";
import { within } from "../../base/sleep.ts";
import { formatCount } from "../../base/units.ts";
import { attempt, feed } from "../process/process.ts";
import { spawnTied } from "../process/tied_child.ts";
import { readSysctl } from "../sysctl.ts";
import { type EventName, watchDirectly } from "./inotify.ts";

const EVENTS: readonly EventName[] = [
  "MODIFY",
  "CLOSE_WRITE",
  "CREATE",
  "DELETE",
  "MOVED_FROM",
  "MOVED_TO",
  "MOVE_SELF",
  "DELETE_SELF",
  "UNMOUNT",
];
/** inotifywait 4.23 overruns a buffer if it is given more paths than this. */
const MAX_PATHS_IN_4_23 = 1023;
/**
 * How long to wait for inotifywait to end. One that waits for a dead server cannot even be killed.
 */
const EXIT_MS = 2000;
/** inotifywait gives up if a directory vanishes while it is starting, so it gets several tries. */
const START_ATTEMPTS = 4;
/** Other programs need watches too. */
const MAX_SHARE_OF_WATCHES = 0.9;
/** A trickle of events is read in batches, rather than waking us for each. */
const BATCH_MS = 100;
/** A read that brings less than this, a few dozen lines, shows that we keep up and may pause. */
const TRICKLE_BYTES = 4096;
/** Events within this time count as one burst: a full queue takes far less to read. */
const BURST_MS = 3000;

/** "watchLost": the directory itself was moved, deleted or unmounted. "removal": a name in it was. */
export type Change = "watchLost" | "removal" | "other";

interface WatchEvents {
  onListening(): void;
  onChange(directory: Path, change: Change): void;
  /** Events may have been dropped. `likely`: a whole queue's worth came at once. */
  onOverflow(likely: boolean): void;
  onEnd(cause: Failure): void;
}

/** inotifywait reads and writes lines, of bounded length. */
export function canWatch(path: Path): boolean {
  return path.length < 4000 && !path.includes("\n");
}

/** Undefined if inotifywait does not print its version. */
export async function inotifywaitVersion(): Promise<string | undefined> {
  const { stdout, stderr } = await attempt(["inotifywait", "--help"]);
  return /inotifywait (\d[\d.]*)/.exec(stdout + stderr)?.[1];
}

async function pathsThatInotifywaitTakes(count: number): Promise<number> {
  if (count <= MAX_PATHS_IN_4_23) return count;
  return (await inotifywaitVersion())?.startsWith("4.23.") ? MAX_PATHS_IN_4_23 : count;
}

function readLimit(name: string): number {
  return readSysctl(`fs.inotify.${name}`) ?? Infinity;
}

/**
 * inotifywait 3.22 swallows the kernel's notice of an overflow. But a full queue of events reaches
 * us after every overflow, so counting the events finds each one.
 */
export class OverflowDetector {
  #sinceReport = 0;
  #recent: { atMs: number; events: number }[] = [];

  constructor(readonly capacity: number) {}

  count(events: number, nowMs: number): "likely" | "possible" | undefined {
    this.#recent = [...this.#recent.filter(({ atMs }) => nowMs - atMs < BURST_MS), {
      atMs: nowMs,
      events,
    }];
    const likely = sum(this.#recent.map(({ events }) => events)) >= this.capacity;
    if ((this.#sinceReport += events) < this.capacity && !likely) return undefined;
    this.#sinceReport = 0;
    return likely ? "likely" : "possible";
  }
}

function requireWatches(count: number): void {
  const limit = readLimit("max_user_watches");
  if (count <= limit * MAX_SHARE_OF_WATCHES) return;
  throw new Failure(
    `${formatCount(count)} directories are too many for fs.inotify.max_user_watches, which is ` +
      `${formatCount(limit)}. Raise it with sysctl`,
  );
}

export class Inotifywait {
  readonly #stopping = new AbortController();
  readonly #ended: Promise<void>;

  /** Starts once `after` has settled. */
  constructor(
    after: Promise<void> | undefined,
    directories: () => Path[],
    readonly events: WatchEvents,
  ) {
    this.#ended = Promise.resolve(after).then(() => this.#run(directories));
  }

  async #run(directories: () => Path[]): Promise<void> {
    for (let attempt = 1; !this.#stopping.signal.aborted; attempt++) {
      try {
        const paths = directories();
        if (paths.length === 0) return this.events.onListening();
        const { errorText, status } = await this.#watch(paths);
        if (errorText.includes("No such file") && attempt < START_ATTEMPTS) continue;
        const ending = status.signal ?? `exit code ${status.code}`;
        const cause = status.signal ?? (printable(errorText) || ending);
        const ended = (why: string) => `inotifywait ended (${why})`;
        throw new PrivateFailure(ended(cause), ended(cause.includes("/") ? ending : cause));
      } catch (error) {
        if (!(error instanceof Failure)) throw error;
        return this.events.onEnd(error);
      }
    }
  }

  /**
   * Directories that inotifywait cannot take are watched directly. More processes would use up the
   * inotify instances, of which root has 128 for all of its programs.
   */
  async #watch(paths: readonly Path[]): Promise<{ errorText: string; status: Deno.CommandStatus }> {
    requireWatches(paths.length);
    const taken = await pathsThatInotifywaitTakes(paths.length);
    const ended = new AbortController();
    const signal = AbortSignal.any([this.#stopping.signal, ended.signal]);
    const [byChild, direct] = [Promise.withResolvers<void>(), Promise.withResolvers<void>()];
    Promise.all([byChild.promise, direct.promise])
      .then(() => signal.aborted || this.events.onListening());
    if (signal.aborted) throw new Failure("inotifywait was stopped");
    const child = this.#start(paths.slice(0, taken), signal);
    const parts = [
      this.#readMessages(child, byChild.resolve),
      child.status.then(() => ended.abort()),
      this.#readEvents(child),
      taken === paths.length ? direct.resolve() : watchDirectly({
        directories: paths.slice(taken),
        events: EVENTS,
        batchMs: BATCH_MS,
        signal,
        onListening: direct.resolve,
        onEvent: (names, directory) => this.#dispatch(names, directory),
      }).finally(() => ended.abort()),
    ] as const;
    const [errorText] = await Promise.all(parts);
    return { errorText, status: await child.status };
  }

  #start(directories: readonly Path[], signal: AbortSignal): Deno.ChildProcess {
    const child = spawnTied([
      "inotifywait",
      "-m",
      ...["-e", EVENTS.join().toLowerCase(), "--format", "%e %w"],
      "--fromfile",
      "-",
    ], {
      stdin: "piped",
      stdout: "piped",
      stderr: "piped",
      env: { LC_ALL: "C" },
      detached: true,
      signal,
    });
    feed(child, pathBytes(directories.join("\n") + "\n" as Path));
    return child;
  }

  /** Returns what inotifywait has said on its standard error, other than that all is well. */
  async #readMessages(child: Deno.ChildProcess, onListening: () => void): Promise<string> {
    let text = "";
    for await (const bytes of child.stderr) {
      text = text.slice(-4096) + new TextDecoder().decode(bytes);
      if (text.includes("Watches established.")) onListening();
    }
    if (text.includes("upper limit on inotify")) {
      return "out of watches: raise fs.inotify.max_user_watches";
    }
    return text.replace(/Setting up watches\.|Watches established\./g, "").trim().split("\n")[0]!;
  }

  async #readEvents(child: Deno.ChildProcess): Promise<void> {
    const queue = new OverflowDetector(readLimit("max_queued_events"));
    let partial = "";
    for await (const bytes of child.stdout) {
      const lines = (partial + pathFromBytes(bytes)).split("\n");
      partial = lines.pop()!;
      for (const line of new Set(lines)) {
        const space = line.indexOf(" ");
        const directory = line.slice(space + 1).replace(/(?<=[^])\/$/, "") as Path;
        this.#dispatch(line.slice(0, space), directory);
      }
      const overflow = queue.count(lines.length, performance.now());
      if (overflow !== undefined) this.events.onOverflow(overflow === "likely");
      if (bytes.length < TRICKLE_BYTES) await sleep(BATCH_MS);
    }
  }

  #dispatch(names: string, directory: Path): void {
    if (names.includes("Q_OVERFLOW")) return this.events.onOverflow(true);
    if (/_SELF|UNMOUNT/.test(names)) return this.events.onChange(directory, "watchLost");
    this.events.onChange(directory, /DELETE|MOVED/.test(names) ? "removal" : "other");
  }

  async stop(): Promise<void> {
    this.#stopping.abort();
    await within(EXIT_MS, this.#ended);
  }
}
