import { Failure, failureOf, ignoring } from "../../base/errors.ts";
import { log } from "../../base/output/log.ts";
import type { Path } from "../../base/path.ts";
import type { Locations } from "../../config/locations.ts";
import { viewedPin } from "../../config/pin_names.ts";
import type { Config } from "../../config/schema.ts";
import { sizeInBytes } from "../../config/size.ts";
import { readMemInfo } from "../../linux/memory/meminfo.ts";
import { mountHolding, readMounts } from "../../linux/mounts/mount_table.ts";
import { effectiveUid } from "../../linux/process/process.ts";
import { isAlive } from "../../linux/process/process_tree.ts";
import { publishWearReport, removeWearReport } from "../../protocol/wear_report.ts";
import { checkPlace } from "../checks/eligibility.ts";
import { askForMoreTime, runPinTask } from "../keeper/pin_task_process.ts";
import { nowSeconds } from "../keeper/retries.ts";
import { resolveSettings, type Settings } from "../keeper/settings.ts";
import type { Step } from "../keeper/steps.ts";
import { disksWithoutKeeper, shareConfigFile } from "../ram_disk/keepers.ts";
import { applyLimits, type AreaUse, FILLING, readAreaUse } from "../ram_disk/limits.ts";
import { measureRamDisks, type RamDiskUse } from "../ram_disk/ram_disk.ts";
import { describeOutcome } from "../report.ts";
import { listPins, type PinInfo } from "../status.ts";
import { resizeArea } from "../store/ram_area.ts";
import { describeOtherLayout } from "../store/ram_layout.ts";
import { readRecords } from "../store/records.ts";
import { LEFT_UNPINNED } from "../store/status_lists.ts";
import { DAY_SECONDS, TURN_SECONDS } from "../wear/amounts.ts";
import { Meter } from "../wear/meter.ts";
import { publicReport } from "../wear/report.ts";
import { BusyDirectories } from "./busy_directories.ts";
import { Policy } from "./policy.ts";

/** How often the figures for other users and for metrics are brought up to date. */
const REPORT_SECONDS = 60;

interface WriteCacheHost {
  /** Status should be written anew. */
  onChange(): void;
  isScanning(): boolean;
}

/**
 * False after a crash, under the barrier of a killed unpin, or once a directory above is renamed.
 */
function showsAtItsPath({ path, mounted }: PinInfo): boolean {
  const top = mountHolding(path, readMounts());
  return mounted && top?.point === path && viewedPin(top) !== undefined;
}

/**
 * A text that changes when the area crosses the fullness that the policy acts on, or a pin comes or
 * goes.
 */
function outlineOf(area: AreaUse | undefined, disks: readonly RamDiskUse[]): string {
  return [(area?.fullness ?? 0) >= FILLING, ...disks.map(({ id }) => id).sort()].join();
}

/**
 * count writes → policy → one step at a time, in a child process. It runs on the meter's timer.
 * Only root has a write cache.
 */
export class WriteCache {
  readonly isAvailable = effectiveUid() === 0;
  readonly meter: Meter;
  readonly policy: Policy;
  readonly remembered: BusyDirectories;
  /** The pins that this run has made. */
  readonly made = new Set<Path>();
  settings: Settings;
  /** Mounted, as of the last `refresh`. */
  pins: PinInfo[] = [];
  area: AreaUse | undefined;
  needsRecovery = false;
  /** A step may need the read cache to make way, so the controller keeps going until it has ended. */
  isWorking = false;
  /** Why the pins cannot be listed. */
  problem: string | undefined;
  /** What to do about another release's pins. No step is taken until they have gone. */
  otherLayout: string | undefined;

  #config: Config;
  #suspensions = 0;
  #nextReportSecond = TURN_SECONDS;
  #outline = "";
  #isStopping = false;

  constructor(readonly locations: Locations, config: Config, readonly host: WriteCacheHost) {
    this.#config = config;
    this.settings = resolveSettings(config);
    this.meter = new Meter(locations, { onAdvance: () => this.#advance(), isController: true });
    this.remembered = new BusyDirectories(locations);
    this.policy = new Policy(this.settings, this.remembered.directories);
  }

  start(): void {
    this.refresh();
    if (this.needsRecovery) return void this.#take({ action: "recover" });
    for (const { path } of this.pins) log.info(describeOutcome({ path, result: "still-pinned" }));
  }

  /** Takes no further step. */
  stopScheduling(): void {
    this.#isStopping = true;
  }

  /** Stops measuring too. */
  stop(): void {
    this.stopScheduling();
    this.meter[Symbol.dispose]();
    removeWearReport(this.locations);
  }

  /** While this is true, a path may be under a barrier, so no path may be looked up. */
  get isSuspended(): boolean {
    return this.#suspensions > 0;
  }

  /** Someone is changing the mounts, until `ended`. What we could see meanwhile would mislead. */
  suspend(path: Path, ended: Promise<void>): void {
    this.#suspensions++;
    this.meter.pause(path);
    ended.then(() => {
      this.#suspensions--;
      this.refresh();
      this.host.onChange();
    });
  }

  /** Catches up with the config, and with pins, whoever made or ended them. */
  refresh(config: Config = this.#config): void {
    this.#config = config;
    if (!this.isAvailable || this.#suspensions > 0 || this.#isStopping) return;
    this.policy.configure(this.settings = resolveSettings(this.#config));
    this.problem = failureOf(() => this.#readPins())?.message;
    this.meter.watch(this.settings, this.pins);
    this.remembered.replace([...this.policy.remembered]);
  }

  #readPins(): void {
    this.otherLayout = describeOtherLayout(this.locations);
    if (this.otherLayout) return;
    const all = listPins(this.locations);
    this.pins = all.filter(({ mounted }) => mounted);
    this.#shareSettings();
    this.needsRecovery = !all.every(showsAtItsPath) || this.#lacksKeeper ||
      readRecords(this.locations).unreadable.length > 0;
    this.area = readAreaUse(this.locations);
    this.#outline = outlineOf(this.area, all.flatMap(({ ram }) => ram ?? []));
    this.policy.observe(this.pins, nowSeconds());
    for (const path of this.made) if (!all.some((pin) => pin.path === path)) this.made.delete(path);
  }

  /** A file is copied to RAM as a whole before it is written to. */
  hasFileTooLarge(directory: Path): boolean {
    return this.meter.newData.largestIn(directory) >= this.#areaBytes * FILLING;
  }

  /** Judges a directory by where it lies, and by what is written to it. */
  #isWorthPinning(directory: Path): boolean {
    return !this.meter.isBulk(directory) && !LEFT_UNPINNED.has(this.locations, directory) &&
      !this.hasFileTooLarge(directory) &&
      !failureOf(() => checkPlace(directory, this.locations, [], readMounts()));
  }

  #publishWear(): void {
    if (this.meter.seconds < this.#nextReportSecond) return;
    const answer = this.meter.answer(DAY_SECONDS);
    if (answer.measurement.seconds < TURN_SECONDS) return; // The pins have only just changed.
    this.#nextReportSecond = this.meter.seconds + Math.min(this.meter.seconds, REPORT_SECONDS);
    const report = publicReport(answer, this.pins.map(({ path }) => path));
    // The controller warns of a runtime directory that cannot be written, when status.json fails too.
    failureOf(() => publishWearReport(this.locations, report));
  }

  #advance(): void {
    this.#publishWear();
    if (this.otherLayout) {
      if (describeOtherLayout(this.locations)) return;
      this.refresh();
      this.host.onChange();
    }
    const { pins, policy, meter } = this;
    if (pins.length > 0) this.#watchArea();
    const hasWork = pins.length > 0 || this.needsRecovery || policy.pending.size > 0 ||
      this.settings.auto_pin_roots.length > 0;
    if (!hasWork || this.isWorking || this.#isStopping) return;
    const now = nowSeconds();
    policy.retries.review(now, isAlive);
    const step = policy.next({
      now,
      countedSeconds: meter.seconds,
      rates: meter.rates.totals(),
      area: this.area,
      needsRecovery: this.needsRecovery,
      isScanning: this.host.isScanning(),
      isWorthPinning: (directory) => this.#isWorthPinning(directory),
    });
    if (step !== undefined) this.#take(step);
  }

  get #areaBytes(): number {
    return sizeInBytes(this.settings.tmpfs_size, readMemInfo().totalBytes);
  }

  get #lacksKeeper(): boolean {
    return disksWithoutKeeper(this.locations).length > 0;
  }

  #shareSettings(): void {
    ignoring(Failure, () => {
      shareConfigFile(this.locations);
      if (resizeArea(this.locations, this.#areaBytes)) applyLimits(this.locations);
    });
  }

  #watchArea(): void {
    this.needsRecovery ||= this.#lacksKeeper;
    this.area = readAreaUse(this.locations);
    if (this.#outline === outlineOf(this.area, measureRamDisks(this.locations))) return;
    this.refresh();
    this.host.onChange();
  }

  async #take(step: Step): Promise<void> {
    this.isWorking = true;
    const { pinned, failure } = await runPinTask({
      locations: this.locations,
      step,
      areaBytes: this.#areaBytes,
      previous: this.policy.retries.get(step),
    }, () => this.#isStopping && askForMoreTime());
    if (pinned) this.made.add(step.path!);
    this.policy.record(step, failure, nowSeconds());
    this.isWorking = false;
    this.refresh();
    this.host.onChange();
  }
}
