// When to pin and unpin. It is told the facts and the time, and touches nothing.
import { isWithin, overlaps, type Path } from "../../base/path.ts";
import type { PinOrigin } from "../../protocol/status_file.ts";
import { coversExceptions } from "../checks/exceptions.ts";
import { Retries } from "../keeper/retries.ts";
import { entryOf, type Settings } from "../keeper/settings.ts";
import type { PinStep, Step, StepFailure } from "../keeper/steps.ts";
import { type AreaUse, FILLING } from "../ram_disk/limits.ts";
import { hotSpots } from "../wear/hot_spots.ts";
import { rateOf, type RateTotals } from "../wear/rates.ts";

export const MAX_AUTOMATIC_PINS = 32;

export interface Pin {
  path: Path;
  origin: PinOrigin;
  isScratch?: boolean;
  except?: readonly Path[];
}

interface Situation {
  /** Seconds, on a clock that never jumps. */
  now: number;
  /** For how long writes have been counted. */
  countedSeconds: number;
  rates: RateTotals;
  area: AreaUse | undefined;
  /** Whether a pin is left from a crash. */
  needsRecovery: boolean;
  /** Each try to pin makes a scan start over, so a pin that has failed waits for its end. */
  isScanning: boolean;
  /** False where `pin` is sure to refuse, or would only add to the disk's wear. */
  isWorthPinning(directory: Path): boolean;
}

interface TrackedPin extends Pin {
  since: number;
}

export class Policy {
  readonly retries = new Retries();
  /** Hot directories that were found busy, oldest first. Each stays until its pin has ended. */
  readonly remembered: Set<Path>;
  /** To be pinned whatever their rate, because they are newly configured. */
  readonly pending = new Set<Path>();
  /** What `next` last wished for, most urgent first, with the steps that have to wait. */
  wanted: Step[] = [];
  #settings!: Settings;
  #pins: TrackedPin[] = [];
  #recentlyUnpinned: { path: Path; unpinnedAt: number }[] = [];

  constructor(settings: Settings, remembered: readonly Path[] = []) {
    this.remembered = new Set(remembered);
    this.configure(settings);
  }

  configure(settings: Settings): void {
    const before = this.#settings?.pinned_paths ?? [];
    this.#settings = settings;
    for (const path of before.filter((path) => !settings.pinned_paths.includes(path))) {
      this.pending.delete(path);
      this.retries.remove({ action: "pin", path });
    }
    for (const path of settings.pinned_paths) {
      if (!before.includes(path) && !this.#isPinned(path)) this.pending.add(path);
    }
    for (const path of this.remembered) if (!this.mayPinByRate(path)) this.remembered.delete(path);
  }

  /** Takes note of what is pinned now, whoever has pinned or unpinned. */
  observe(pins: readonly Pin[], now: number): void {
    const before = this.#pins;
    const sinceOf = (pin: Pin) => before.find(({ path }) => path === pin.path)?.since ?? now;
    this.#pins = pins.map((pin) => ({ ...pin, since: sinceOf(pin) }));
    for (const { path } of before.filter(({ path }) => !this.#isPinned(path))) {
      this.#recentlyUnpinned.push({ path, unpinnedAt: now });
      this.remembered.delete(path);
      this.retries.remove({ action: "unpin", path });
    }
    for (const { path, isScratch, except } of pins) {
      this.pending.delete(path);
      if (!isScratch || !this.#isConfiguredToSave(path, except)) {
        this.retries.remove({ action: "pin", path });
      }
      this.#forgetAround(path);
    }
    const { min_pin_seconds } = this.#settings;
    this.#recentlyUnpinned = this.#recentlyUnpinned.filter(({ unpinnedAt }) =>
      now - unpinnedAt < min_pin_seconds
    );
  }

  /** The most urgent step, if any is due. */
  next(situation: Situation): Step | undefined {
    if (!situation.needsRecovery) this.retries.remove({ action: "recover" });
    this.wanted = [...this.#dueSteps(situation)];
    return this.wanted.find((step) => this.retries.allows(step, situation.now));
  }

  record(step: Step, failure: StepFailure | undefined, now: number): void {
    // A recovery that reports success and leaves the need as it was must not repeat without end.
    if (step.action === "recover") failure ??= { message: "" };
    if (failure === undefined) return this.retries.remove(step);
    this.retries.add(step, failure, now);
    if (step.action !== "pin" || step.origin !== "automatic") return;
    if (failure.users === undefined) this.remembered.delete(step.path);
    else if (this.mayPinByRate(step.path)) this.#remember(step.path);
  }

  /** The pins that need no count of writes: those of a boot. */
  bootPins(): PinStep[] {
    return [...this.#pendingPins(), ...this.#rememberedPins()];
  }

  mayPinByRate(directory: Path): boolean {
    const { auto_pin_roots, pinned_paths } = this.#settings;
    return auto_pin_roots.some((root) => isWithin(directory, root)) &&
      !pinned_paths.some((path) => overlaps(path, directory));
  }

  *#dueSteps(situation: Situation): Generator<Step> {
    if (situation.needsRecovery) yield { action: "recover" };
    yield* this.#savingScratchPins();
    yield* this.#unpinning(situation);
    if ((situation.area?.fullness ?? 0) < FILLING) {
      const mayTry = (step: Step) => !situation.isScanning || !this.retries.get(step);
      yield* this.#pinning(situation).filter(mayTry);
    }
  }

  /** A scratch pin would drop what its entry now says is saved. Pinning it again makes it save. */
  *#savingScratchPins(): Generator<Step> {
    for (const { path, origin, isScratch, except } of this.#pins) {
      if (!isScratch || origin !== "configured" || !this.#isConfiguredToSave(path, except)) {
        continue;
      }
      yield this.#configuredPin(path);
    }
  }

  #isConfiguredToSave(path: Path, except: readonly Path[] | undefined): boolean {
    const entry = entryOf(this.#settings, path);
    return entry !== undefined && !(entry.scratch && coversExceptions(except, entry.except));
  }

  *#unpinning({ now, countedSeconds, rates }: Situation): Generator<Step> {
    const { min_pin_seconds, ema_half_life_seconds, unpin_below_writes_per_second: floor } =
      this.#settings;
    for (const { path, origin, since } of this.#pins) {
      if (origin === "manual" || this.#settings.pinned_paths.includes(path)) continue;
      if (origin === "configured" || !this.mayPinByRate(path)) {
        yield { action: "unpin", path, why: "the config no longer asks for it" };
        continue;
      }
      // An average starts from nothing, also for a pin that was there before us.
      if (now - since < min_pin_seconds || countedSeconds < ema_half_life_seconds) continue;
      const { average, recent } = rateOf(path, rates);
      if (Math.max(average, recent) >= floor) continue;
      yield { action: "unpin", path, why: `${average.toFixed(1)} writes a second, below ${floor}` };
    }
  }

  *#pinning({ now, rates, isWorthPinning }: Situation): Generator<Step> {
    yield* this.#pendingPins();
    const automatic = this.#pins.filter(({ origin }) => origin === "automatic");
    if (automatic.length >= MAX_AUTOMATIC_PINS) return;
    const { min_pin_seconds, pin_above_writes_per_second: threshold } = this.#settings;
    const resting = this.#recentlyUnpinned.filter(({ unpinnedAt }) =>
      now - unpinnedAt < min_pin_seconds
    );
    const taken = [...this.pending, ...[...this.#pins, ...resting].map(({ path }) => path)];
    const isFree = (path: Path) => !taken.some((other) => overlaps(other, path));
    const isEligible = (path: Path) =>
      this.mayPinByRate(path) && isFree(path) && !this.#wasRefused(path, now) &&
      isWorthPinning(path);
    for (const path of hotSpots(rates, threshold, isEligible)) {
      const why = `${rateOf(path, rates).average.toFixed(1)} writes a second, above ${threshold}`;
      yield { action: "pin", path, origin: "automatic", why };
    }
    yield* this.#rememberedPins().filter(({ path }) => isFree(path));
  }

  #pendingPins(): PinStep[] {
    return [...this.pending].map((path) => this.#configuredPin(path));
  }

  #configuredPin(path: Path): PinStep {
    const { sync_interval_seconds: _, ...entry } = entryOf(this.#settings, path) ?? {};
    return { action: "pin", ...entry, path, origin: "configured", why: "it is in pinned_paths" };
  }

  #rememberedPins(): PinStep[] {
    const why = "it was busy when it was hot";
    return [...this.remembered].map((path) => ({ action: "pin", path, origin: "automatic", why }));
  }

  #isPinned(directory: Path): boolean {
    return this.#pins.some(({ path }) => path === directory);
  }

  #wasRefused(path: Path, now: number): boolean {
    const step = { action: "pin", path } as const;
    return !this.retries.allows(step, now) && this.retries.get(step)?.users === undefined;
  }

  /** Pins cannot nest. */
  #forgetAround(directory: Path): void {
    for (const path of this.remembered) {
      if (path !== directory && overlaps(path, directory)) this.remembered.delete(path);
    }
  }

  #remember(directory: Path): void {
    this.#forgetAround(directory);
    this.remembered.add(directory);
    const [oldest] = this.remembered;
    if (this.remembered.size > MAX_AUTOMATIC_PINS) this.remembered.delete(oldest!);
  }
}
