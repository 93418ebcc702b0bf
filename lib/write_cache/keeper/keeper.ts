// The keeper of one disk's pins. It lives exactly as long as they do, with or without a controller.
// Its own thread only measures, spills, freezes and thaws. What may wait for the disk runs in a child.
import { setTimeout as sleep } from "node:timers/promises";
import { EXIT, Failure, ignoring } from "../../base/errors.ts";
import { clamp, sum } from "../../base/numbers.ts";
import type { Path } from "../../base/path.ts";
import { within } from "../../base/sleep.ts";
import type { Locations } from "../../config/locations.ts";
import { viewedPin } from "../../config/pin_names.ts";
import { type Fd, O, open } from "../../linux/fd.ts";
import { diskSpace } from "../../linux/files/fs.ts";
import { fstat, identityOf, stat } from "../../linux/files/stat.ts";
import { unless } from "../../linux/libc.ts";
import { collectIfGrown, IdleCollector } from "../../linux/memory/own_memory.ts";
import { continueWhenStopped } from "../../linux/mounts/freeze.ts";
import { readMounts } from "../../linux/mounts/mount_table.ts";
import { setNice } from "../../linux/process/priority.ts";
import { restartSplicesInto } from "../../linux/process/waiting_splices.ts";
import { drainTrace, removeAbandonedTrace, stopTracing } from "../ram_disk/changed_blocks.ts";
import { noteDirectLoops } from "../ram_disk/direct_loops.ts";
import { Brake, thawAbandoned } from "../ram_disk/freeze.ts";
import { keeperIsRunning, keeperLockPath, LOOK_NOW, pinsByDisk } from "../ram_disk/keepers.ts";
import { applyLimits } from "../ram_disk/limits.ts";
import { measureRamDisks, type RamDiskUse } from "../ram_disk/ram_disk.ts";
import { continueLockHolder, notePid } from "../store/context.ts";
import { ramPaths, readAreaSpace } from "../store/ram_area.ts";
import { areaPath, refuseOtherLayout } from "../store/ram_layout.ts";
import { isShutDown, watchForDesertion } from "./deserted.ts";
import { WriterPace } from "./pace.ts";
import { removeRescuedExecutable } from "./rescued_executable.ts";
import { saveEverything } from "./save_everything.ts";
import { Schedule } from "./schedule.ts";
import { Spiller, WORST_BYTES_PER_MS } from "./spiller.ts";

/**
 * The keeper and its children run ahead of ordinary programs, since writers may be waiting for
 * them.
 */
const NICE = -10;
/** How long the keeper waits between two looks at its pins. */
const PAUSE_MS = {
  /** The fastest writer adds 2.5 MiB in this time, which the spill's margin has room for. */
  shortest: 5,
  /** A pin is emptied with 30% of its room left, so this can be less exact. */
  forFilling: 50,
  /** Frozen writers add nothing, and a batch that ends wakes the keeper anyway. */
  braked: 200,
  /** Garbage is collected thoroughly only in a pause this long, since writers go unwatched meanwhile. */
  forCollecting: 200,
  longest: 1000,
};
/** Reviews come at least this often, since the disk can fill while nothing is written to a pin. */
const REVIEW_MS = 10_000;
/** A review is also due once the pins have taken this share of the room that was left at the last. */
const REVIEW_GROWTH = 1 / 16;
/** A longer freeze makes the keeper search all threads for the cause. Most freezes end sooner. */
const OVERDUE_FREEZE_MS = 200;
/** The trace's buffer holds a few thousand writes for each processor. */
const DRAIN_MS = 900;

class Keeper {
  readonly #spiller: Spiller;
  readonly #schedule: Schedule;
  readonly #collector = new IdleCollector();
  readonly #brakes = new Map<string, Brake>();
  #paces = new Map<string, WriterPace>();
  #ids: string[] = [];
  #uses: RamDiskUse[] = [];
  #lastReview = { dueAtMs: 0, state: "", dataBytes: 0, roomBytes: 0 };
  #frozenSinceMs: number | undefined;
  #drainedAtMs = 0;
  #wakeUp = Promise.withResolvers<void>();
  readonly #awaited = new WeakSet<Promise<void>>();
  #saving: Promise<void> | undefined;
  #isSaved = false;

  constructor(readonly locations: Locations, readonly disk: string, readonly lock: Fd) {
    this.#spiller = new Spiller(locations);
    this.#schedule = new Schedule(locations);
  }

  /** From now on the keeper starts no new step. It saves everything, and spills until that is done. */
  end(): void {
    const idle = this.#ids.filter((id) => id !== this.#schedule.emptyingId);
    const later = this.#schedule.end().then(() => this.#readIds());
    this.#saving ??= saveEverything(this.locations, idle, later)
      .then(() => void (this.#isSaved = true));
    this.#wakeUp.resolve();
  }

  lookNow(): void {
    this.#wakeUp.resolve();
  }

  /** Returns whether all its pins have gone. */
  async run(): Promise<boolean> {
    try {
      do await this.#waitForChange(this.#step()); while (this.#hasWork());
    } finally {
      for (const brake of this.#brakes.values()) brake.set(false);
    }
    return this.#ids.length === 0;
  }

  #hasWork(): boolean {
    if (this.#underWay().length > 0) return true;
    return !this.#isSaved && (this.#readIds().length > 0 || this.#spiller.pins.size > 0);
  }

  #underWay(): Promise<void>[] {
    return [
      ...this.#schedule.tasks.values(),
      ...this.#spiller.pins.values().flatMap(({ batch }) => batch ? [batch] : []),
      ...this.#brakes.values().flatMap(({ freezing }) => freezing ? [freezing] : []),
      ...this.#saving && !this.#isSaved ? [this.#saving] : [],
    ];
  }

  /** A keeper whose runtime directory has been replaced has no pins: another one serves the new directory. */
  #readIds(): string[] {
    const found = unless(["ENOENT"], () => stat(this.lock.path!));
    const isOurs = found !== undefined && identityOf(found) === identityOf(fstat(this.lock));
    return this.#ids = isOurs ? pinsByDisk(this.locations).get(this.disk) ?? [] : [];
  }

  /** Returns how long the next look can wait. Writers are stopped first, and let go last. */
  #step(): number {
    const ids = this.#readIds();
    const { emptyingId, needsTheDisk } = this.#schedule;
    this.#spiller.measure(ids, needsTheDisk ? ids.filter((id) => id !== emptyingId) : []);
    this.#applyBrakes(this.#spiller.waiting);
    this.#spiller.startBatches();
    this.#uses = measureRamDisks(this.locations).filter(({ id }) => ids.includes(id));
    const waiting = this.#spiller.waiting.union(this.#pinsTooFastToEmpty());
    this.#applyBrakes(waiting);
    const isFrozen = this.#tendFreezes();
    if (!this.#isWriterNearLimit()) ignoring(Failure, () => this.#reviewIfDue());
    this.#releaseBrakes(waiting);
    if (waiting.size > 0 && waiting.isSubsetOf(this.#brakes)) return PAUSE_MS.braked;
    if (this.#paces.size > 0) return PAUSE_MS.shortest;
    // Only half of the free room counts, because a pin is emptied before it is full.
    const fillMs = Math.min(
      ...this.#uses.map(({ freeBytes }) => freeBytes / 2 / WORST_BYTES_PER_MS),
    );
    const soonest = Math.min(
      this.#spiller.fillMs,
      Math.max(fillMs, PAUSE_MS.forFilling),
      this.#schedule.emptyingId ? PAUSE_MS.forFilling : Infinity, // a new pin is about to come
      isFrozen ? OVERDUE_FREEZE_MS : Infinity,
      this.#lastReview.dueAtMs - performance.now(),
    );
    return clamp(soonest, PAUSE_MS.shortest, PAUSE_MS.longest);
  }

  /**
   * Whether a writer could reach the end of the RAM area during slow work, such as a review. That work
   * then waits, but not for long, since such a writer is soon frozen.
   */
  #isWriterNearLimit(): boolean {
    const { isGrowing, fillMs, waiting } = this.#spiller;
    return isGrowing && fillMs < PAUSE_MS.longest && waiting.size === 0 && this.#brakes.size === 0;
  }

  /** Near a limit the keeper must look often, so it takes a full step only once a cheap look has seen a change. */
  async #waitForChange(pauseMs: number): Promise<void> {
    using opened = new DisposableStack();
    const counts = [...this.#spiller.pins.values()]
      .flatMap(({ zram, batch }) => batch ? [] : opened.use(zram.openCounts()) ?? []);
    const look = () =>
      ignoring(Failure, () =>
        [
          stat(areaPath(this.locations)).ctimeNs,
          this.#configTime(),
          this.#uses.map(({ id }) => diskSpace(ramPaths(this.locations, id).layers).usedBytes),
          counts.map((file) => file.read()),
        ].join());
    const before = look();
    const isQuiet = this.#frozenSinceMs === undefined && before !== undefined;
    if (this.#underWay().length > 0) this.#collector.setIdle(false);
    else if (isQuiet && pauseMs >= PAUSE_MS.forCollecting) this.#collector.setIdle(true);
    const endMs = isQuiet ? this.#lastReview.dueAtMs : 0;
    for (const work of this.#underWay().filter((work) => !this.#awaited.has(work))) {
      this.#awaited.add(work);
      work.then(() => this.#wakeUp.resolve());
    }
    do {
      if (!this.#isWriterNearLimit()) this.#doChoresIfDue();
      if (await within(pauseMs, this.#wakeUp.promise)) break;
    } while (performance.now() < endMs && look() === before);
    this.#wakeUp.resolve(); // or the promises that wait for it would pile up
    this.#wakeUp = Promise.withResolvers();
  }

  #doChoresIfDue(): void {
    if (performance.now() - this.#drainedAtMs < DRAIN_MS) return;
    drainTrace(this.locations); // Overwriting a file fills the trace, and shows in no look.
    // In a small or a full area, no pause is long enough for the thorough collection.
    collectIfGrown();
    this.#drainedAtMs = performance.now();
  }

  #configTime(): bigint | undefined {
    const file = this.#schedule.configFile;
    return file && ignoring(Failure, () => stat(file as Path).ctimeNs);
  }

  /** The pins that are to be emptied, and whose writers are too fast for that. */
  #pinsTooFastToEmpty(): Set<string> {
    const filling = this.#uses.filter((use) => this.#schedule.isAwaitingEmptying(use));
    this.#paces = new Map(filling.map(({ id }) => [id, this.#paces.get(id) ?? new WriterPace()]));
    const tooFast = filling.filter(({ id, dataBytes, freeBytes }) =>
      this.#paces.get(id)!.mustWait(performance.now(), dataBytes, freeBytes)
    );
    return new Set(tooFast.map(({ id }) => id));
  }

  #applyBrakes(waiting: ReadonlySet<string>): void {
    for (const id of waiting) {
      const brake = this.#brakes.get(id) ?? new Brake(ramPaths(this.locations, id));
      brake.set(true);
      if (brake.isOn) this.#brakes.set(id, brake);
      else this.#brakes.delete(id);
    }
  }

  #releaseBrakes(waiting: ReadonlySet<string>): void {
    for (const [id, brake] of this.#brakes) {
      if (!waiting.has(id)) brake.set(false);
      if (!brake.isOn) this.#brakes.delete(id);
    }
  }

  /** Whatever has become of a process that froze a pin, its writers go on. Returns whether any waits. */
  #tendFreezes(): boolean {
    const frozen = thawAbandoned(this.locations).filter((id) => this.#ids.includes(id));
    const nowMs = performance.now();
    this.#frozenSinceMs = frozen.length > 0 ? this.#frozenSinceMs ?? nowMs : undefined;
    const overdue = nowMs - (this.#frozenSinceMs ?? nowMs) >= OVERDUE_FREEZE_MS ? frozen : [];
    if (overdue.length > 0) this.#frozenSinceMs = nowMs;
    for (const id of overdue) continueLockHolder(this.locations, id);
    // Only a freeze that is still taking hold can be held up by a splice.
    const waiting = overdue.filter((id) =>
      !this.#brakes.get(id)?.isOn || this.#brakes.get(id)!.freezing
    );
    const views = waiting.length > 0 ? readMounts() : [];
    restartSplicesInto(
      views.filter((mount) => waiting.includes(viewedPin(mount) ?? "")).map(({ device }) => device),
    );
    return frozen.length > 0;
  }

  #reviewIfDue(): void {
    const last = this.#lastReview;
    const spills = new Map(this.#ids.map((id) => [id, this.#spiller.spills(id)]));
    const dataBytes = sum(this.#uses.map((use) => use.dataBytes));
    const areaBytes = () => readAreaSpace(this.locations)?.totalBytes;
    const describe = () =>
      [
        [...spills],
        this.#uses.length,
        [...this.#schedule.tasks.keys()],
        areaBytes(),
        this.#configTime(),
      ].join();
    const hasGrown = Math.abs(dataBytes - last.dataBytes) > last.roomBytes * REVIEW_GROWTH;
    if (performance.now() < last.dueAtMs && describe() === last.state && !hasGrown) return;
    last.dueAtMs = performance.now() + PAUSE_MS.longest; // in case the rest fails
    noteDirectLoops(this.locations);
    const dividedBytes = areaBytes();
    applyLimits(this.locations, spills);
    if (!this.#saving) this.#schedule.review(this.#ids);
    if (areaBytes() !== dividedBytes) applyLimits(this.locations, spills); // the config has changed
    const rooms = measureRamDisks(this.locations).map(({ freeBytes }) => freeBytes);
    this.#lastReview = {
      dueAtMs: performance.now() + Math.min(this.#schedule.dueInSeconds * 1000, REVIEW_MS),
      state: describe(),
      dataBytes,
      roomBytes: Math.min(this.#schedule.freeBytes, ...rooms),
    };
  }
}

/** Returns the exit code. Unless that is 0, a keeper is started again. */
export async function runKeeper(locations: Locations, disk: string): Promise<number> {
  refuseOtherLayout(locations);
  using _continuing = continueWhenStopped();
  setNice(NICE);
  let keeper: Keeper | undefined;
  for (const name of ["SIGHUP", "SIGINT", "SIGTERM"] as const) {
    Deno.addSignalListener(name, () => keeper ? keeper.end() : Deno.exit(EXIT.failed));
  }
  Deno.addSignalListener(LOOK_NOW, () => keeper?.lookNow());
  using _desertion = watchForDesertion(() => {
    if (!isShutDown(disk)) return keeper?.end();
    for (const id of pinsByDisk(locations).get(disk) ?? []) stopTracing(locations, id);
    Deno.exit(EXIT.done);
  });
  // A pin that was made while the keeper was leaving has seen its lock, and started no other
  // keeper.
  while (pinsByDisk(locations).has(disk)) {
    using lock = open(keeperLockPath(locations, disk), O.RDWR | O.CREAT);
    // `keeperIsRunning` and limit_and_thaw.sh each share the lock for a moment.
    for (; !lock.tryLock("exclusive"); await sleep(10)) {
      if (keeperIsRunning(locations, disk)) return EXIT.done;
    }
    notePid(lock);
    keeper = new Keeper(locations, disk, lock);
    if (!await keeper.run()) return EXIT.failed;
    keeper = undefined;
    // `unpin` waits for this clean-up only if it finds the lock held.
    removeAbandonedTrace(locations);
    removeRescuedExecutable(locations);
  }
  return EXIT.done;
}
