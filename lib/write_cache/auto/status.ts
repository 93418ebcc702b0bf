// What status says of the write cache: the part for everyone, and the part for root alone.
import { overlaps, type Path } from "../../base/path.ts";
import type { HotDirectory, WriteActivity } from "../../protocol/messages.ts";
import type { Status } from "../../protocol/status_file.ts";
import { ROOT_KNOWS_WHY, type Warning } from "../../protocol/warning.ts";
import { statusOf } from "../status.ts";
import { pinProblems, publicPinWarnings } from "../warnings.ts";
import { perDay } from "../wear/amounts.ts";
import { rateOf } from "../wear/rates.ts";
import { candidatesOf } from "./candidates.ts";
import { rank, RECENT_SECONDS } from "./choice.ts";
import type { WriteCache } from "./scheduler.ts";

const MAX_HOTTEST = 5;
const MAX_PROBLEMS = 32;

function rounded(rate: number): number {
  return Math.round(rate * 100) / 100;
}

export type WriteCacheStatus = Pick<Status, "pins" | "ram_area_bytes" | "ram_area_used_bytes">;

/** The path of a pin is no secret: it is in everybody's mount table. */
export function writeCacheStatus(cache: WriteCache): WriteCacheStatus {
  const { pins, area, meter } = cache;
  const rates = pins.length > 0 ? meter.rates.totals() : new Map();
  return {
    pins: pins.map((pin) => ({
      ...statusOf(pin),
      writes_per_second: rounded(rateOf(pin.path, rates).average),
    })),
    ram_area_bytes: area?.sizeBytes ?? 0,
    ram_area_used_bytes: area?.usedBytes ?? 0,
  };
}

export function writeCacheWarnings(cache: WriteCache): Warning[] {
  const { pins, policy, settings, meter, remembered } = cache;
  if (!cache.isAvailable) {
    const isWanted = settings.pinned_paths.length + settings.auto_pin_roots.length > 0;
    return isWanted ? [{ text: "The write cache needs root, so nothing is pinned" }] : [];
  }
  const hasFailed = (action: "pin" | "recover", path?: Path) =>
    Boolean(policy.retries.get({ action, path })?.message);
  // The causes were logged when they happened.
  const failures = [
    ...cache.needsRecovery && hasFailed("recover") ? ["A pin is not yet recovered"] : [],
    ...policy.pending.keys().some((path) => hasFailed("pin", path))
      ? ["A directory that should be pinned is not"]
      : [],
  ];
  const unusable = (text: string, detail?: string) =>
    detail === undefined ? [] : [{ text, detail }];
  return [
    ...cache.otherLayout ? [{ text: cache.otherLayout }] : [],
    ...publicPinWarnings(pins, cache.area),
    ...failures.map((text) => ({ text: text + ROOT_KNOWS_WHY, isLogged: true })),
    ...unusable("The list of pins cannot be read", cache.problem),
    ...unusable("Some writes cannot be counted", meter.problem),
    ...unusable("The history of wear cannot be kept", meter.recorder.file.problem),
    ...unusable("Busy directories cannot be remembered", remembered.problem),
  ];
}

function hottest(cache: WriteCache): HotDirectory[] {
  const { settings, meter, locations, isSuspended } = cache;
  if (isSuspended) return [];
  const { measurement } = meter.answer(RECENT_SECONDS);
  const isSaved = (path: Path) => settings.pinned_paths.some((saved) => overlaps(path, saved));
  const circumstances = { ...measurement, intervalSeconds: settings.sync_interval_seconds };
  return rank(candidatesOf(measurement, circumstances, locations, isSaved), circumstances)
    .filter(({ path, refusal }) => refusal === undefined && !cache.hasFileTooLarge(path)).slice(
      0,
      MAX_HOTTEST,
    )
    .map((place) => ({ path: place.path, daily: perDay(place, measurement.seconds) }));
}

export function writeActivity(cache: WriteCache): WriteActivity {
  const { pins, policy: { retries, pending, remembered, wanted } } = cache;
  const problems = [
    cache.needsRecovery ? retries.get({ action: "recover" })?.message : undefined,
    ...pinProblems(pins),
    ...new Set([...pending, ...remembered, ...retries.pathsOf("pin")]).values()
      .map((path) => retries.get({ action: "pin", path })?.message),
    ...new Set(
      wanted.filter(({ action }) => action === "unpin").map((step) => retries.get(step)?.message),
    ),
  ];
  return {
    hottest: hottest(cache),
    problems: problems.flatMap((text) => text || []).slice(0, MAX_PROBLEMS),
  };
}
