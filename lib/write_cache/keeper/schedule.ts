// The keeper's slow work: it gathers the facts, asks ./duties.ts, and has a child take each step. One
// checkpoint and one emptying may run at a time, so that a long merge delays no other pin.
import { Backoff } from "../../base/backoff.ts";
import { Failure, ignoring } from "../../base/errors.ts";
import type { Path } from "../../base/path.ts";
import { loadConfig } from "../../config/load.ts";
import type { Locations } from "../../config/locations.ts";
import { defaultConfig } from "../../config/schema.ts";
import { sizeInBytes } from "../../config/size.ts";
import { readMemInfo } from "../../linux/memory/meminfo.ts";
import { isAlive } from "../../linux/process/process_tree.ts";
import { sharedConfigFile } from "../ram_disk/keepers.ts";
import { FILLING, readAreaUse, readDiskUse } from "../ram_disk/limits.ts";
import type { RamDiskUse } from "../ram_disk/ram_disk.ts";
import { listPins, type PinInfo } from "../status.ts";
import { continueLockHolder } from "../store/context.ts";
import { noteCheckpoint, noteKeeping } from "../store/notes.ts";
import { resizeArea } from "../store/ram_area.ts";
import {
  type DiskFacts,
  diskFullness,
  type Emptying,
  type PinFacts,
  pinsToCheckpoint,
  pinsToEmpty,
} from "./duties.ts";
import { askForMoreTime, runPinTask } from "./pin_task_process.ts";
import { nowSeconds, Retries } from "./retries.ts";
import { resolveSettings, type Settings, syncIntervalOf } from "./settings.ts";

/** Services are restarted for one pin no more often than this: six hours, at the default interval. */
const RESTART_SPACING = { checkpoints: 72, mostSeconds: 6 * 3600 };
/** A pin that is filling cannot wait long for the next try. */
const LONGEST_EMPTYING_WAIT_SECONDS = 60;
/** How soon to look again at a pin that is due, and that another process is working on. */
const LOCKED_WAIT_SECONDS = 1;

/**
 * A busy pin gets a real try this often even if its users are the same, since they may not be the
 * cause.
 */
const REAL_TRY_SECONDS = 300;
/**
 * The wait before another restart, after services were restarted in vain, as for a merge that had
 * no room.
 */
const VAIN_RESTART_WAIT_MS = { first: 600_000, longest: 6 * 3600_000 };

interface EmptyingHistory {
  triedAt: number;
  restartedAt: number;
  vainRestarts: Backoff;
}

export class Schedule {
  readonly tasks = new Map<"sync" | "empty", Promise<void>>();
  emptyingId: string | undefined;
  /** While a pin is merged onto a tight disk, no other may take the room that it counts on. */
  needsTheDisk = false;
  /** When `review` is needed at the latest. */
  dueInSeconds = 0;
  configFile: Path | undefined;
  freeBytes = Infinity;
  readonly #retries = new Retries();
  #settings: Settings | undefined;
  /** By pin id: the size that the pin had when the keeper first saw its last checkpoint. */
  #saved = new Map<string, { atBootSeconds?: number; dataBytes: number }>();
  readonly #emptyings = new Map<Path, EmptyingHistory>();
  /** By id, as of the last review: whether an emptying is about to keep it from filling. */
  #willBeEmptied = new Map<string, "urgently" | "if it fills" | "no">();
  #isEmptyingUrgently = false;
  #resolvedFor = "";
  #isEnding = false;
  readonly #onProgress = () => this.#isEnding && askForMoreTime();

  constructor(readonly locations: Locations) {}

  /** Resolves when the steps that are under way have ended. */
  async end(): Promise<void> {
    this.#isEnding = true;
    await Promise.all(this.tasks.values());
  }

  /**
   * Whether a pin's room has to last until an emptying has stopped its writers. A fast one can fill a
   * pin between two reviews, or before the first, so `fullness` is the caller's own, fresh reading.
   */
  isAwaitingEmptying({ id, fullness }: RamDiskUse): boolean {
    if (this.#isEnding) return false;
    if (id === this.emptyingId) return this.#isEmptyingUrgently;
    const outlook = this.#willBeEmptied.get(id) ?? "if it fills";
    return outlook === "urgently" || (outlook === "if it fills" && fullness >= FILLING);
  }

  review(ids: readonly string[]): void {
    const settings = this.#readSettings(ids);
    const pins = listPins(this.locations).filter(({ id, ram }) => ids.includes(id) && ram);
    const disk = this.#gather(pins, settings);
    const now = nowSeconds();
    this.#retries.review(now, isAlive);
    const mayTry = (action: "sync" | "empty", { path }: PinFacts) =>
      this.#retries.allows({ action, path }, now);

    const wanted = [...pinsToEmpty(disk)];
    const isIdle = ({ id }: PinFacts) => !continueLockHolder(this.locations, id);
    const isTight = diskFullness(disk) >= FILLING;
    const emptying = this.tasks.has("empty") || (isTight && this.tasks.has("sync"))
      ? undefined
      : wanted.find(({ pin }) => mayTry("empty", pin) && isIdle(pin));
    this.#willBeEmptied = new Map(pins.map(({ id, path, isCopy, hasFailed }) => {
      if (hasFailed || this.#retries.get({ action: "empty", path })) return [id, "no"];
      if (wanted.some(({ pin, isUrgent }) => pin.id === id && isUrgent)) return [id, "urgently"];
      return [id, isCopy ? "no" : "if it fills"];
    }));
    if (emptying) this.#start("empty", this.#empty(emptying, settings));
    this.needsTheDisk = this.tasks.has("empty") && (this.needsTheDisk || isTight);

    const candidates = disk.pins.filter((pin) => pin !== emptying?.pin && mayTry("sync", pin));
    const due = this.tasks.has("sync") || this.needsTheDisk
      ? []
      : pinsToCheckpoint(disk, candidates);
    const ready = pinsToCheckpoint(disk, due.filter(isIdle));
    if (ready.length > 0) this.#start("sync", this.#checkpoint(ready));

    for (const { id, path, intervalSeconds } of disk.pins) {
      const why = wanted.find(({ pin, isUrgent }) => pin.id === id && isUrgent)?.why;
      const failure = why && this.#retries.get({ action: "empty", path });
      const cannotEmpty = failure ? { why, message: failure.message } : undefined;
      noteKeeping(this.locations, id, { intervalSeconds, cannotEmpty });
    }
    const waits = disk.pins.map((pin) => pin.intervalSeconds - pin.checkpointAgeSeconds);
    this.dueInSeconds = Math.min(
      ...waits.map((seconds) => seconds > 0 ? seconds : LOCKED_WAIT_SECONDS),
      wanted.length > 0 ? LOCKED_WAIT_SECONDS : Infinity,
    );
  }

  /** A config that cannot be read, or that an editor is just saving, changes nothing. */
  #readSettings(ids: readonly string[]): Settings {
    const configFile = sharedConfigFile(this.locations);
    const loaded = ignoring(Failure, () => loadConfig({ ...this.locations, configFile }));
    const before = this.#settings;
    this.configFile = loaded?.file ?? this.configFile;
    if (before && (loaded === undefined || loaded.isEmpty)) return before;
    // Resolving a path may wait at the barrier of a pin that is being merged, so it is done seldom.
    const resolvedFor = JSON.stringify([loaded?.config.write_cache, ids]);
    if (before && (resolvedFor === this.#resolvedFor || this.tasks.has("empty"))) return before;
    this.#resolvedFor = resolvedFor;
    const settings = this.#settings = resolveSettings(loaded?.config ?? defaultConfig());
    if (before && JSON.stringify(before) !== JSON.stringify(settings)) {
      resizeArea(this.locations, sizeInBytes(settings.tmpfs_size, readMemInfo().totalBytes));
      this.#retries.clear();
    }
    return settings;
  }

  #gather(pins: readonly PinInfo[], settings: Settings): DiskFacts {
    this.#saved = new Map(pins.map(({ id, lastSyncBootSeconds: atBootSeconds, ram }) => {
      const known = this.#saved.get(id);
      const isSame = known && known.atBootSeconds === atBootSeconds;
      return [id, isSame ? known : { atBootSeconds, dataBytes: ram!.dataBytes }];
    }));
    const uses = pins.map(({ id }) => readDiskUse(this.locations, id));
    this.freeBytes = Math.min(...uses.map((use) => use?.freeBytes ?? Infinity));
    const facts = pins.map((pin, i): PinFacts => ({
      id: pin.id,
      path: pin.path,
      isCopy: pin.isCopy,
      checkpointAgeSeconds: pin.lastSyncAgeSeconds,
      intervalSeconds: pin.ownIntervalSeconds ?? syncIntervalOf(settings, pin.path),
      lastCheckpointFailed: pin.lastSyncError !== undefined,
      fullness: pin.ram!.fullness,
      // Emptying a scratch pin drops its files, so that is never done for the sake of other pins.
      fixedBytes: pin.ram!.kind === "zram" || pin.isScratch ? 0 : pin.ram!.ramBytes,
      unsavedBytes: pin.isScratch
        ? 0
        : Math.max(pin.ram!.dataBytes - this.#saved.get(pin.id)!.dataBytes, 0),
      diskBytes: (uses[i]?.storeBytes ?? 0) + (uses[i]?.spillFileBytes ?? 0),
      reserveBytes: uses[i]?.reserveBytes ?? 0,
      mergeBytes: pin.mergeBytes,
    }));
    // Emptying a pin whose RAM disk has failed would take it back to its last checkpoint.
    const sound = facts.filter((_, i) => !pins[i]!.hasFailed);
    return { pins: sound, freeBytes: this.freeBytes, area: readAreaUse(this.locations) };
  }

  #start(lane: "sync" | "empty", task: Promise<void>): void {
    this.tasks.set(lane, task.finally(() => this.tasks.delete(lane)));
  }

  async #checkpoint(due: readonly PinFacts[]): Promise<void> {
    const { locations } = this;
    const previous = this.#retries.get({ action: "sync", path: due[0]!.path });
    const step = { action: "sync", ids: due.map(({ id }) => id) } as const;
    const before = new Map(this.#saved);
    const { failure } = await runPinTask({ locations, step, previous }, this.#onProgress);
    const after = listPins(locations);
    for (const { id, path, intervalSeconds } of due) {
      const pin = after.find((pin) => pin.id === id);
      if (pin === undefined || pin.lastSyncBootSeconds !== before.get(id)?.atBootSeconds) {
        this.#retries.remove({ action: "sync", path });
        continue;
      }
      const message = failure?.message ?? "it was not made";
      this.#retries.add({ action: "sync", path }, { message }, nowSeconds(), intervalSeconds);
      // A checkpoint that fails before it has begun, or is killed, leaves no note of its own.
      if (pin.lastSyncError === undefined) noteCheckpoint(locations, { id }, { error: message });
    }
  }

  async #empty({ pin, why, isUrgent }: Emptying, settings: Settings): Promise<void> {
    const { id, path, intervalSeconds } = pin;
    const { checkpoints, mostSeconds } = RESTART_SPACING;
    const history = this.#emptyings.get(path) ?? {
      triedAt: -Infinity,
      restartedAt: -Infinity,
      vainRestarts: new Backoff(VAIN_RESTART_WAIT_MS.first, VAIN_RESTART_WAIT_MS.longest),
    };
    this.#emptyings.set(path, history);
    const spacingSeconds = Math.min(checkpoints * intervalSeconds, mostSeconds);
    const step = {
      ...{ action: "empty", id, path, why } as const,
      mayRestart: isUrgent && settings.restart_when_full &&
        history.vainRestarts.remainingMs(performance.now()) === 0,
      wasRestartedLately: nowSeconds() - history.restartedAt < spacingSeconds,
    };
    // With the users of the last try, the child does nothing for as long as they are all still there.
    const last = this.#retries.get(step);
    const isRepeat = last?.mayRestart === step.mayRestart &&
      nowSeconds() - history.triedAt < REAL_TRY_SECONDS;
    if (!isRepeat) history.triedAt = nowSeconds();
    const previous = last && { message: last.message, users: isRepeat ? last.users : undefined };
    this.emptyingId = id;
    this.#isEmptyingUrgently = isUrgent && !isRepeat;
    const task = { locations: this.locations, step, previous };
    const { failure, hasRestarted } = await runPinTask(task, this.#onProgress);
    this.emptyingId = undefined;
    if (failure === undefined) {
      if (hasRestarted) history.restartedAt = nowSeconds();
      return this.#retries.remove(step);
    }
    if (hasRestarted) history.vainRestarts.fail(performance.now());
    const failed = { ...failure, mayRestart: step.mayRestart };
    this.#retries.add(step, failed, nowSeconds(), LONGEST_EMPTYING_WAIT_SECONDS);
  }
}
