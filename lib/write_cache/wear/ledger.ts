// The last day of measurements, in bounded memory. It touches nothing.
import { sum } from "../../base/numbers.ts";
import { dirname, type Path, ROOT } from "../../base/path.ts";
import type { DirectoryWear, DiskWear } from "../../protocol/wear.ts";
import { combineAll, DAY_SECONDS, heaviestFirst, plus } from "./amounts.ts";

const STRETCH_SECONDS = 900;
const MAX_STRETCHES = DAY_SECONDS / STRETCH_SECONDS;
/**
 * How many directories are kept apart for each disk: in the stretch that is being measured, and in
 * a finished stretch or an answer.
 */
const MAX_DIRECTORIES = { open: 256, closed: 48 };
/** An answer of the controller has to fit in one message. */
const MAX_PATH_LENGTH = 256;

/** A time in which the same directories were pinned. */
export interface Stretch {
  seconds: number;
  /** The part of `seconds` in which ramcache was changing mounts, and no directory was measured. */
  pausedSeconds: number;
  pins: readonly Path[];
  disks: DiskWear[];
}

function shortened(directory: DirectoryWear): DirectoryWear {
  let { path } = directory;
  while (path.length > MAX_PATH_LENGTH) path = dirname(path);
  return path === directory.path ? directory : { ...directory, path };
}

/** Detail is lost, but no wear: the parents of the lightest directories take over what they had. */
export function foldLightest(all: readonly DirectoryWear[], most: number): DirectoryWear[] {
  let directories = combineAll(all.map(shortened));
  while (directories.length > most) {
    const sorted = heaviestFirst(directories);
    const light = sorted.splice(Math.floor(most / 2));
    // The deepest go first, so that a crowded tree does not push a shallow directory up to the root.
    const depthOf = ({ path }: DirectoryWear) => path === ROOT ? 0 : path.split("/").length;
    const deepest = Math.max(...light.map(depthOf));
    directories = combineAll([
      ...sorted,
      ...light.map((it) => depthOf(it) < deepest ? it : { ...it, path: dirname(it.path) }),
    ]);
  }
  return directories;
}

function addDisks(disks: readonly DiskWear[], most: number): DiskWear[] {
  return [...Map.groupBy(disks, ({ disk }) => disk)].map(([disk, parts]) => ({
    disk,
    total: plus(...parts.map(({ total }) => total)),
    own: plus(...parts.map(({ own }) => own)),
    swapBytes: sum(parts.map(({ swapBytes }) => swapBytes)),
    directories: foldLightest(parts.flatMap(({ directories }) => directories), most),
  }));
}

/** The layers above a disk merge flushes and spread writes, so the parts can exceed its count. */
function withinTotal(disk: DiskWear): DiskWear {
  const parts = plus(disk.own, ...disk.directories);
  const byBytes = Math.min(Math.max(disk.total.bytes - disk.swapBytes, 0) / (parts.bytes || 1), 1);
  const byFlushes = Math.min(disk.total.flushes / (parts.flushes || 1), 1);
  const scaled = <T extends DiskWear["own"]>(part: T) => ({
    ...part,
    bytes: part.bytes * byBytes,
    flushes: part.flushes * byFlushes,
  });
  return {
    ...disk,
    own: scaled(disk.own),
    swapBytes: Math.min(disk.swapBytes, disk.total.bytes),
    directories: disk.directories.map(scaled),
  };
}

export function addUp(stretches: readonly Stretch[]): Pick<Stretch, "seconds" | "disks"> {
  return {
    seconds: sum(stretches.map(({ seconds }) => seconds)),
    disks: addDisks(stretches.flatMap(({ disks }) => disks), MAX_DIRECTORIES.closed)
      .map(withinTotal),
  };
}

function haveSamePins(a: readonly Path[], b: readonly Path[]): boolean {
  return a.length === b.length && a.every((path) => b.includes(path));
}

export class Ledger {
  readonly #closed: Stretch[] = [];
  #open: Stretch = { seconds: 0, pausedSeconds: 0, pins: [], disks: [] };

  add(seconds: number, disks: readonly DiskWear[], isPause: boolean = false): void {
    if (this.#open.seconds >= STRETCH_SECONDS) this.#close(this.#open.pins);
    this.#open.seconds += seconds;
    if (isPause) this.#open.pausedSeconds += seconds;
    this.#open.disks = addDisks([...this.#open.disks, ...disks], MAX_DIRECTORIES.open);
  }

  /** Returns whether that is a change. */
  setPins(pins: readonly Path[]): boolean {
    if (haveSamePins(pins, this.#open.pins)) return false;
    this.#close(pins);
    return true;
  }

  #close(pins: readonly Path[]): void {
    this.#closed.push({ ...this.#open, disks: addDisks(this.#open.disks, MAX_DIRECTORIES.closed) });
    if (this.#closed.length > MAX_STRETCHES) this.#closed.shift();
    this.#open = { seconds: 0, pausedSeconds: 0, pins, disks: [] };
  }

  /** The latest stretches that make up `wantedSeconds`, but none from before the pins last changed. */
  latest(wantedSeconds: number): Stretch[] {
    const stretches = [this.#open];
    let seconds = this.#open.seconds;
    for (const stretch of this.#closed.toReversed()) {
      if (seconds >= wantedSeconds || !haveSamePins(stretch.pins, this.#open.pins)) break;
      stretches.push(stretch);
      seconds += stretch.seconds;
    }
    return stretches;
  }

  /** The stretches in which `pin` was on the disk, each with only the time that was measured. */
  without(pin: Path): Stretch[] {
    return [...this.#closed, this.#open].filter(({ pins }) => !pins.includes(pin))
      .map((stretch) => ({ ...stretch, seconds: stretch.seconds - stretch.pausedSeconds }));
  }
}
