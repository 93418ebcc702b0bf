// Keeps what the meter measures: the last day in detail, and a few figures for each day before it.
import { isWithin, type Path } from "../../base/path.ts";
import type { Locations } from "../../config/locations.ts";
import { identityOfDisk } from "../../linux/mounts/disk_counters.ts";
import { readMounts } from "../../linux/mounts/mount_table.ts";
import type { DiskWear, WearHistory } from "../../protocol/wear.ts";
import { listPins } from "../status.ts";
import type { StateFile } from "../store/state_file.ts";
import { LEAST_SECONDS, NO_WEAR, plus, times } from "./amounts.ts";
import { DiskReadings } from "./disk_readings.ts";
import { disksHolding, listFilesystems } from "./filesystems.ts";
import { addBaseline, addToDay, baselineOf, dateOf, openWearHistory } from "./history.ts";
import { addUp, Ledger } from "./ledger.ts";

/** The history is saved after this much measuring, and at the end after at least `leastSeconds`. */
const SAVING = { everySeconds: 6 * 3600, leastSeconds: 600 };

export class Recorder {
  readonly ledger = new Ledger();
  readonly file: StateFile<WearHistory>;
  /** By pin. */
  #disksOfPins = new Map<Path, Path[]>();
  #diskIds = new Map<Path, string>();
  #unsavedSeconds = 0;

  constructor(locations: Locations) {
    this.file = openWearHistory(locations);
  }

  get history(): WearHistory {
    return this.file.value;
  }

  /** Returns the pins that are new. */
  setPins(pins: readonly Path[]): Path[] {
    const added = pins.filter((pin) => !this.#disksOfPins.has(pin));
    this.#diskIds = new Map(); // Another card may have taken a name.
    if (!this.ledger.setPins(pins)) return [];
    const mounts = readMounts();
    this.#disksOfPins = new Map(pins.map((pin) => [pin, disksHolding(pin, mounts)]));
    return added;
  }

  #idOf(disk: Path): string {
    if (!this.#diskIds.has(disk)) this.#diskIds.set(disk, identityOfDisk(disk));
    return this.#diskIds.get(disk)!;
  }

  /** `isPinWork` counts our own writes against the pins, even on a disk that has none just now. */
  add(seconds: number, disks: readonly DiskWear[], isPinWork: boolean = false): void {
    this.ledger.add(seconds, disks, isPinWork);
    const date = dateOf(Date.now() / 1000);
    for (const { disk, total, own } of disks) {
      const id = this.#idOf(disk);
      const pins = [...this.#disksOfPins].flatMap(([pin, disks]) =>
        disks.includes(disk) ? [pin] : []
      );
      const spared = pins.flatMap((pin) => baselineOf(this.history, pin, id) ?? [])
        .map((baseline) => times(baseline, seconds / baseline.seconds));
      this.file.value = addToDay(this.history, id, {
        date,
        seconds,
        ...total,
        pinnedSeconds: pins.length > 0 ? seconds : 0,
        spared: plus(...spared),
        own: pins.length > 0 || isPinWork ? own : NO_WEAR,
      });
    }
    this.#unsavedSeconds += seconds;
  }

  /** Notes what these directories have cost while they were not pinned. Returns whether any has. */
  takeBaselines(paths: readonly Path[]): boolean {
    const before = this.history;
    for (const path of paths) {
      const { seconds, disks } = addUp(this.ledger.without(path));
      if (seconds < LEAST_SECONDS) continue;
      for (const { disk, directories } of disks) {
        const inside = directories.filter((directory) => isWithin(directory.path, path));
        if (inside.length === 0) continue;
        const baseline = { path, diskId: this.#idOf(disk), seconds, ...plus(...inside) };
        this.file.value = addBaseline(this.history, baseline);
      }
    }
    return this.history !== before;
  }

  save(): void {
    this.file.save();
    this.#unsavedSeconds = 0;
  }

  saveIfDue({ isEnding }: { isEnding: boolean }): void {
    if (this.#unsavedSeconds >= (isEnding ? SAVING.leastSeconds : SAVING.everySeconds)) this.save();
  }
}

/** For the merges of a boot or a shutdown, which no controller sees: they count against the pins. */
export async function countingAsOurs<T>(locations: Locations, work: () => Promise<T>): Promise<T> {
  const recorder = new Recorder(locations);
  if (recorder.history.baselines.length === 0) return await work();
  const mounts = readMounts();
  const pinned = listPins(locations).flatMap(({ path }) => disksHolding(path, mounts));
  const readings = new DiskReadings();
  readings.follow(listFilesystems(mounts), mounts);
  const result = await work();
  const disks = readings.take().filter(({ disk }) => pinned.includes(disk));
  recorder.add(0, disks.map((disk) => ({ ...disk, own: disk.total })), true);
  if (disks.length > 0) recorder.save();
  return result;
}
