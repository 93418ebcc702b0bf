// The one measurement of writes: how often each directory is written, and what that costs its disk.
import { isWithin, type Path } from "../../base/path.ts";
import { KiB } from "../../base/units.ts";
import type { Locations } from "../../config/locations.ts";
import { isInStore } from "../../config/pin_names.ts";
import { readMounts } from "../../linux/mounts/mount_table.ts";
import type { DiskWear, WearAnswer } from "../../protocol/wear.ts";
import type { Settings } from "../keeper/settings.ts";
import type { PinInfo } from "../status.ts";
import { TURN_SECONDS } from "./amounts.ts";
import { disksHolding, listFilesystems } from "./filesystems.ts";
import { addUp } from "./ledger.ts";
import { NewData } from "./new_data.ts";
import { ReadingPace } from "./pace.ts";
import { rateOf, Rates, type RateTotals } from "./rates.ts";
import { Recorder } from "./recorder.ts";
import { Turns } from "./turns.ts";
import { type WriteListener, WrittenFiles } from "./written_files.ts";

/** From half a page of new data for each write, most pages are written once, and a pin saves none. */
const BULK_BYTES_PER_WRITE = 2 * KiB;
/** A period or a turn ends after this share of its time, since timers fire a little early too. */
const NEARLY = 0.9;

export interface MeterHost {
  /** The rates have moved on: once a second, or less often when little is written. */
  onAdvance(): void;
  /** A meter that runs only for a moment stays out of the pins, and never writes the history. */
  isController: boolean;
}

export class Meter implements Disposable {
  /** In writes a second. */
  readonly rates = new Rates();
  readonly newData = new NewData();
  readonly recorder: Recorder;
  /** For how long writes have been counted. It stands still during a pause. */
  seconds = 0;

  /** In bytes a second. */
  readonly #unflushedRates = new Rates();
  /** The totals of writes and of unflushed data. They are added up at most once a period. */
  #totals: [RateTotals, RateTotals] | undefined;
  readonly #files = new WrittenFiles();
  readonly #turns = new Turns(this.#files, (directory) => this.#isOurs(directory));
  readonly #counts = new Map<Path, number>();
  readonly #listener: WriteListener = {
    onWrite: (place, name, pid) => {
      const { directory } = place;
      this.#turns.noteUse(place, name, pid, true);
      if (pid === Deno.pid || this.#isOurs(directory)) return;
      this.#count(directory);
      this.newData.noteWrite(directory, name);
      const rateMatters = this.#settings.auto_pin_roots.some((root) => isWithin(directory, root));
      this.#pace.noteWrite(rateMatters ? `${pid} ${directory}/${name}` : undefined);
    },
    onClose: (place, name, pid) => this.#turns.noteUse(place, name, pid, false),
    onRename: (directory, name) => this.newData.noteRename(directory, name),
    onPinWrite: (pin, pid) => {
      if (pid === Deno.pid) return;
      this.#count(pin);
      this.#pace.noteWrite(`${pid} ${pin}`);
    },
  };
  #settings!: Settings;
  #pace!: ReadingPace;
  #periodStartMs = performance.now();
  #turnStartMs = performance.now();
  #pause: { sinceMs: number; paths: Path[] } | undefined;
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(readonly locations: Locations, readonly host: MeterHost) {
    this.recorder = new Recorder(locations);
  }

  get problem(): string | undefined {
    return this.#files.problem;
  }

  /** Whether a directory mostly takes new data that no program flushes. See ./new_data.ts. */
  isBulk(directory: Path): boolean {
    const [writes, bytes] = this.#totals ??= [this.rates.totals(), this.#unflushedRates.totals()];
    return rateOf(directory, bytes).average >
      rateOf(directory, writes).average * BULK_BYTES_PER_WRITE;
  }

  /** Starts, ends a pause, or catches up with the mounts, the settings and the pins. */
  watch(settings: Settings, pins: readonly PinInfo[]): void {
    if (this.#pause) this.#endPause(this.#pause);
    const before = this.#settings as Settings | undefined;
    this.#settings = settings;
    const mounts = readMounts();
    const filesystems = listFilesystems(mounts);
    const visible = pins.filter(({ covered }) => !covered && this.host.isController);
    this.#files.watch(filesystems, visible.map(({ path }) => path));
    this.#turns.follow(filesystems, mounts);
    if (before === undefined) this.#turnStartMs = this.#periodStartMs = performance.now();
    this.#notePins(pins, settings.pinned_paths.filter((it) => !before?.pinned_paths.includes(it)));

    const pace = new ReadingPace(settings, visible.length > 0);
    if (this.#timer !== undefined && pace.hasLimitsOf(this.#pace)) return;
    clearTimeout(this.#timer);
    this.#pace = pace;
    this.#timer = setTimeout(() => this.#wake(), pace.pauseMs);
  }

  /** `newlyConfigured` may be pinned only at the next boot, when it is too late to measure them. */
  #notePins(pins: readonly PinInfo[], newlyConfigured: readonly Path[]): void {
    const { recorder } = this;
    const added = [...recorder.setPins(pins.map(({ path }) => path)), ...newlyConfigured];
    const isByRate = (path: Path) => pins.find((pin) => pin.path === path)?.origin === "automatic";
    // Pins by rate come and go too often to save the history for each.
    if (recorder.takeBaselines(added) && !added.every(isByRate)) recorder.save();
  }

  /**
   * For a change of the mounts at `path`, until the next `watch`. Looking up a path might wait at its
   * barrier, or keep it busy. What its disk is given meanwhile counts as ours.
   */
  pause(path: Path): void {
    if (this.#timer !== undefined) {
      this.catchUp();
      clearTimeout(this.#timer);
      this.#timer = undefined;
      this.#pause = { sinceMs: performance.now(), paths: [] };
    }
    this.#pause?.paths.push(path);
    this.#files.leavePins();
  }

  #endPause({ sinceMs, paths }: { sinceMs: number; paths: Path[] }): void {
    this.#pause = undefined;
    this.#files.read(); // A merge wrote these.
    // The period goes on where it stopped, or frequent pauses would keep it from ever ending.
    this.#periodStartMs += performance.now() - sinceMs;
    const mounts = readMounts();
    const ours = paths.flatMap((path) => disksHolding(path, mounts));
    const disks = this.#turns.takeTotals()
      .map((disk) => ours.includes(disk.disk) ? { ...disk, own: disk.total } : disk);
    this.#endTurn(disks, true);
  }

  /** The last `wantedSeconds` or a little more, but nothing from before the pins last changed. */
  answer(wantedSeconds: number): WearAnswer {
    const measured = addUp(this.recorder.ledger.latest(wantedSeconds));
    const disks = measured.disks.filter(({ disk }) => this.#turns.disks.includes(disk));
    const { isTraced } = this.#turns;
    return {
      measurement: { ...measured, disks, endSecond: this.seconds, isTraced },
      history: this.recorder.history,
    };
  }

  /** Takes in what has been written until now. */
  catchUp(): void {
    if (this.#timer === undefined) return;
    this.#files.read(this.#listener);
    this.#endPeriod();
    this.#takeTurn();
  }

  [Symbol.dispose](): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#files[Symbol.dispose]();
    this.#turns[Symbol.dispose]();
    if (this.host.isController) this.recorder.saveIfDue({ isEnding: true });
  }

  #isOurs(directory: Path): boolean {
    const { runtimeDirectory, stateDirectory } = this.locations;
    return isInStore(directory) || isWithin(directory, runtimeDirectory) ||
      isWithin(directory, stateDirectory);
  }

  #count(directory: Path): void {
    this.#counts.set(directory, (this.#counts.get(directory) ?? 0) + 1);
  }

  #wake(): void {
    const isBehind = this.#files.read(this.#listener);
    const nowMs = performance.now();
    const leftOfTurnMs = TURN_SECONDS * 1000 - (nowMs - this.#turnStartMs);
    const endsTurn = leftOfTurnMs < TURN_SECONDS * 1000 * (1 - NEARLY);
    // A turn that ran over would count two commits as one.
    const pauseMs = Math.min(this.#pace.next(isBehind), endsTurn ? Infinity : leftOfTurnMs);
    this.#timer = setTimeout(() => this.#wake(), pauseMs);
    if (!endsTurn && nowMs - this.#periodStartMs < this.#pace.periodMs * NEARLY) return;
    this.#endPeriod();
    if (endsTurn) this.#takeTurn();
    this.host.onAdvance();
  }

  #endPeriod(): void {
    const nowMs = performance.now();
    const seconds = Math.max(nowMs - this.#periodStartMs, 1) / 1000;
    const counts = [...this.#counts];
    const growth = this.newData.take(counts);
    for (const [directory, { bytes }] of growth) this.#turns.noteGrowth(directory, bytes);
    // After a stall the sampled files are old and flushed, so bulk data would look worth a pin. One
    // period therefore replaces at most half of an average, however long it has been.
    const halfLifeSeconds = Math.max(this.#settings.ema_half_life_seconds, seconds);
    this.rates.advance(counts, seconds, halfLifeSeconds);
    // The kernel flushes a fast copy by itself, and no program waits for that.
    this.#unflushedRates.advance(
      growth.map(([directory, { bytes, unflushedBytes }]) => [
        directory,
        this.#turns.mayHaveSynced(directory) ? unflushedBytes : bytes,
      ]),
      seconds,
      halfLifeSeconds,
    );
    this.#totals = undefined;
    this.seconds += seconds;
    this.#periodStartMs = nowMs;
    this.#counts.clear();
    this.#files.forgetPaths();
  }

  #takeTurn(): void {
    const seconds = (performance.now() - this.#turnStartMs) / 1000;
    this.#endTurn(this.#turns.take(seconds, this.seconds));
    if (this.host.isController) this.recorder.saveIfDue({ isEnding: false });
  }

  #endTurn(disks: readonly DiskWear[], isPinWork: boolean = false): void {
    const nowMs = performance.now();
    this.recorder.add((nowMs - this.#turnStartMs) / 1000, disks, isPinWork);
    this.#turnStartMs = nowMs;
  }
}
