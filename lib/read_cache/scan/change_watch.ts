// Which directories have changed, according to one inotifywait for each disk.
import { isWithin, type Path } from "../../base/path.ts";
import { mayRead } from "../../linux/fd.ts";
import { canWatch, type Change, Inotifywait } from "../../linux/files/inotifywait.ts";
import { type Warning, warningFrom } from "../../protocol/warning.ts";
import type { Disk } from "./disks.ts";
import { Inventory, NO_PARENT } from "./inventory.ts";

export type DirectoryTest = (directory: number) => boolean;

/** Events arrive by path. Matching them by hash saves a map; a collision costs a needless look. */
function hashOf(path: Path): number {
  let hash = 0x811c9dc5;
  for (let i = 0; i < path.length; i++) hash = Math.imul(hash ^ path.charCodeAt(i), 0x01000193);
  return hash >> 1; // small enough for V8 to keep unboxed
}

class DiskWatch {
  /** Whether the inventory may lack files, so that a rescan is worth its cost. */
  isDirty = false;
  isListening = false;
  missedEvents = true;
  problem: Warning | undefined;
  readonly watcher: Inotifywait;

  constructor(
    after: Promise<void> | undefined,
    directories: () => Path[],
    onChange: (directory: Path, change: Change) => void,
    onLoss: () => void,
  ) {
    this.watcher = new Inotifywait(after, directories, {
      onListening: () => this.isListening = true,
      onChange: (directory, change) => {
        this.isDirty = true;
        onChange(directory, change);
      },
      onOverflow: (likely) => {
        this.isDirty = this.missedEvents = true;
        if (!likely) return;
        onLoss();
        this.problem = {
          text:
            "Changes came so fast that inotify may have dropped some; a timed rescan will catch up",
        };
      },
      onEnd: (failure) => {
        this.isDirty = true;
        this.isListening = false;
        onLoss();
        this.problem = warningFrom(
          failure,
          (cause) => `Not watching for changes, so rescanning on a timer: ${cause}`,
        );
      },
    });
  }
}

export class ChangeWatch {
  #inventory = new Inventory();
  #hashes = new Int32Array();
  /** Directories from which no event will come. Their files are looked at on every check. */
  #unwatched = new Uint8Array();
  readonly #changed = new Set<number>();
  /** Those of the changed directories in which a name has stopped leading to its file. */
  readonly #removedFrom = new Set<number>();
  readonly #lost = new Set<number>();
  readonly #disks = new Map<number, DiskWatch>();

  /** `onRemoval`: a file may have been deleted or replaced. */
  constructor(readonly onRemoval: () => void) {}

  get problems(): Warning[] {
    return [...this.#disks.values()].flatMap(({ problem }) => problem ?? []);
  }

  isDirty(disk: number): boolean {
    return this.#disks.get(disk)?.isDirty ?? false;
  }

  /** Moves to a newer inventory. The watchers of `kept` disks stay, because a new one would wake them. */
  adopt(inventory: Inventory, walked: readonly Disk[], kept: readonly number[]): void {
    const wasUnwatched = new Set(this.#hashes.filter((_, at) => this.#unwatched[at]));
    this.#inventory = inventory;
    this.#hashes = new Int32Array(inventory.directoryCount);
    this.#unwatched = new Uint8Array(inventory.directoryCount);
    inventory.forEachDirectory((at, path) => {
      const { disk, isEncrypted } = inventory.directories;
      this.#hashes[at] = hashOf(path);
      const staysUnwatched = wasUnwatched.has(this.#hashes[at]) && kept.includes(disk[at]!);
      if (staysUnwatched || isEncrypted[at] || !canWatch(path)) this.#unwatched[at] = 1;
    });
    // The old watchers stop first, because there may not be enough watches for the old and the new.
    const stopped = new Map<number, Promise<void>>();
    for (const [id, { watcher }] of this.#disks) {
      if (kept.includes(id)) continue;
      stopped.set(id, watcher.stop());
      this.#disks.delete(id);
    }
    for (const disk of walked) {
      const directories = () => this.#watchable(disk);
      const watch = new DiskWatch(stopped.get(disk.id), directories, this.#note, this.onRemoval);
      this.#disks.set(disk.id, watch);
    }
  }

  readonly #note = (directory: Path, change: Change): void => {
    const hash = hashOf(directory);
    (change === "watchLost" ? this.#lost : this.#changed).add(hash);
    if (change === "removal") this.#removedFrom.add(hash);
    if (change !== "other") this.onRemoval();
  };

  #watchable({ id, isRemote }: Disk): Path[] {
    const paths: Path[] = [];
    this.#inventory.forEachDirectory((directory, path) => {
      if (this.#inventory.directories.disk[directory] !== id || this.#unwatched[directory]) return;
      if (isRemote || mayRead(null, path)) paths.push(path);
      else this.#unwatched[directory] = 1;
    });
    return paths;
  }

  /** Something is being mounted there: events will no longer tell of the files that we see. */
  markUnwatched(top: Path): void {
    this.#inventory.forEachDirectory((directory, path) => {
      if (isWithin(path, top)) this.#unwatched[directory] = 1;
    });
  }

  /**
   * Whether a change in a directory would go unheard. That includes directories added since the
   * last scan.
   */
  readonly isUnwatched: DirectoryTest = (directory) =>
    this.#unwatched[directory] !== 0 ||
    !this.#disks.get(this.#inventory.directories.disk[directory]!)?.isListening;

  /** `isUnwatched`, or events from there may have been dropped since the last check. */
  mayHaveMissed(directory: number): boolean {
    return this.isUnwatched(directory) ||
      this.#disks.get(this.#inventory.directories.disk[directory]!)!.missedEvents;
  }

  /** A test for the directories whose files may have changed since the last call; none, if undefined. */
  takeChanged(): DirectoryTest | undefined {
    const unsure = new Set<number>();
    for (const [id, watch] of this.#disks) {
      if (watch.missedEvents || !watch.isListening) unsure.add(id);
      watch.missedEvents = !watch.isListening;
    }
    return this.#take(this.#changed, unsure);
  }

  /** `takeChanged`, for deleted and replaced files alone. */
  takeRemovals(): DirectoryTest | undefined {
    return this.#take(this.#removedFrom, new Set());
  }

  #take(hashes: Set<number>, wholeDisks: ReadonlySet<number>): DirectoryTest | undefined {
    if (this.#lost.size > 0) this.#dropLostWatches();
    const { directories: { disk }, directoryCount } = this.#inventory;
    const found = hashes.size + wholeDisks.size === 0
      ? this.#unwatched
      : this.#unwatched.map((unwatched, at) =>
        unwatched || Number(hashes.has(this.#hashes[at]!) || wholeDisks.has(disk[at]!))
      );
    hashes.clear();
    if (!found.includes(1) && directoryCount === found.length) return undefined;
    return (directory) => found[directory] !== 0;
  }

  /** A watch follows its directory when that moves, and so do all those below it. */
  #dropLostWatches(): void {
    const { parent } = this.#inventory.directories;
    const lost = new Uint8Array(this.#hashes.length);
    this.#hashes.forEach((hash, directory) => {
      const above = parent[directory]!;
      if (this.#lost.has(hash) || (above !== NO_PARENT && lost[above])) {
        lost[directory] = this.#unwatched[directory] = 1;
      }
    });
    this.#lost.clear();
  }

  async stop(): Promise<void> {
    await Promise.all([...this.#disks.values()].map(({ watcher }) => watcher.stop()));
  }
}
