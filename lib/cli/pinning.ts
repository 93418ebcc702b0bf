// Pinning several paths in one go, so that a service that uses more than one is restarted only once.
import { EXIT, Failure, failureOf } from "../base/errors.ts";
import { quote, shellWord } from "../base/escape.ts";
import { log } from "../base/output/log.ts";
import { print } from "../base/output/output.ts";
import { isWithin, type Path } from "../base/path.ts";
import { formatDuration } from "../base/units.ts";
import { loadConfig } from "../config/load.ts";
import type { Locations } from "../config/locations.ts";
import { previewConfig } from "../config/save.ts";
import type { PinnedPath } from "../config/schema.ts";
import { sizeInBytes } from "../config/size.ts";
import { readMemInfo } from "../linux/memory/meminfo.ts";
import { WEAKNESSES } from "../protocol/ram_kinds.ts";
import { pinsUnitIsActive } from "../systemd/service.ts";
import { type WaysOn, whileFree } from "../write_cache/checks/busy_services.ts";
import {
  entryOf,
  resolveSettings,
  type Settings,
  syncIntervalOf,
} from "../write_cache/keeper/settings.ts";
import { pin, type PinRequest, type PinResult } from "../write_cache/pin.ts";
import { report } from "../write_cache/report.ts";
import { FOR_OVERLAYS } from "../write_cache/store/filesystems.ts";
import { refuseOtherLayout } from "../write_cache/store/ram_layout.ts";
import { commandContext, reportFailures } from "./pin_arguments.ts";
import { checkSavable, savePins } from "./saved_pins.ts";

export interface PinningOptions {
  /** Add the entries to pinned_paths. One that is busy is then pinned at the next boot. */
  save?: boolean;
  /** Stop the services and containers that are in the way, and start them again. */
  restart?: boolean;
}

function refuseOverlaps(entries: readonly PinnedPath[]): void {
  for (const { path } of entries) {
    const outer = entries.find((other) => other.path !== path && isWithin(path, other.path));
    if (outer === undefined) continue;
    throw new Failure(
      `Cannot pin both ${quote(outer.path)} and ${quote(path)}, which is inside it. Name only one`,
      EXIT.usage,
    );
  }
}

function describePin({ path, copy }: PinResult): string[] {
  const mountPoint = copy?.isFile
    ? "It is now a mount point, so it can no longer be renamed, replaced or removed."
    : "It is now a mount point,";
  const lines = [
    `Pinned ${quote(path)}. ${mountPoint} ${copy?.isFile ? "Its fsync" : "and fsync in it"} ` +
    "reaches only RAM:",
    "a power cut loses what was written since the last checkpoint.",
  ];
  if (copy === undefined) return lines;
  const why = copy.isFile || FOR_OVERLAYS.includes(copy.filesystem)
    ? ""
    : `, since ${copy.filesystem} cannot take an overlay pin`;
  return [...lines, `This is a copy pin${why}: all of it is in RAM, and is read from there too.`];
}

function announcePin(result: PinResult, intervalSeconds: number): void {
  report({ outcomes: result.recovered ? [result.recovered] : [], failures: [] });
  for (const warning of result.warnings) log.warn(warning);
  if (result.alreadyPinned) print(`${quote(result.path)} is already pinned.`);
  else print(...describePin(result));
  print(`One is made every ${formatDuration(intervalSeconds)}.`);
}

/** Prints what holds for all the pins alike. */
async function announceLimits(locations: Locations, results: readonly PinResult[]): Promise<void> {
  const weaknesses = results.flatMap(({ ram }) => (ram && WEAKNESSES[ram.kind]) ?? []);
  for (const weakness of new Set(weaknesses)) print(`${weakness}.`);
  if (results.length === 0 || await pinsUnitIsActive(locations)) return;
  print(
    "After a power cut, `ramcache recover` must run before any program uses it. To have that " +
      "done at every boot, run `ramcache install`.",
  );
}

async function saveForBoot(locations: Locations, entries: readonly PinnedPath[]): Promise<void> {
  await savePins(locations, entries);
  const condition = await pinsUnitIsActive(locations)
    ? ""
    : ", once you have run `sudo ramcache install`";
  const subject = entries.length === 1 ? "The pin takes" : "The busy pins take";
  print(`${subject} effect at the next boot${condition}.`);
}

function flagsOf({ copy, sync_interval_seconds: seconds }: PinnedPath): string {
  return [...copy ? ["--copy "] : [], ...seconds ? [`--interval ${seconds}s `] : []].join("");
}

/** The commands that pin `entries`: one for each set of options. */
function commandsFor(entries: readonly PinnedPath[], commonFlags: string): string {
  return [...Map.groupBy(entries, flagsOf)].map(([flags, alike]) =>
    `sudo ramcache pin ${commonFlags}${flags}${alike.map(({ path }) => shellWord(path)).join(" ")}`
  ).join(" && ");
}

function waysOn(entries: readonly PinnedPath[], { save, restart = false }: PinningOptions): WaysOn {
  return {
    restart,
    withRestart: commandsFor(entries, save ? "--save --restart " : "--restart "),
    withReboot: save
      ? undefined
      : `Or save it for the next boot, and reboot: ${commandsFor(entries, "--save ")}`,
  };
}

/** What the entry does not say is taken from the config's entry for the same path. */
function requestFor(entry: PinnedPath, settings: Settings, save: boolean = false): PinRequest {
  const { path, sync_interval_seconds: seconds } = entry;
  return {
    path,
    origin: save ? "configured" : "manual",
    areaBytes: sizeInBytes(settings.tmpfs_size, readMemInfo().totalBytes),
    copy: entry.copy ?? entryOf(settings, path)?.copy,
    // A saved interval lives in the config alone, so that a later edit there takes effect.
    intervalSeconds: save && seconds !== undefined ? null : seconds,
  };
}

/**
 * Pins each entry, prints what has happened, and returns the exit code. The paths are absolute and
 * have no links in them. One that fails does not stop the others.
 */
export async function pinAll(
  locations: Locations,
  entries: readonly PinnedPath[],
  options: PinningOptions,
): Promise<number> {
  const { save, restart } = options;
  refuseOverlaps(entries);
  refuseOtherLayout(locations);
  const context = commandContext(locations);
  const { config } = save ? previewConfig(locations) : loadConfig(locations);
  const settings = resolveSettings(config);
  if (save) checkSavable(locations, entries);

  const waiting = new Map<Path, PinnedPath>(entries.map((entry) => [entry.path, entry]));
  const latestFailures = new Map<PinnedPath, Failure>();
  const results: PinResult[] = [];
  const pinWaiting = async (): Promise<Failure[]> => {
    latestFailures.clear();
    for (const entry of waiting.values()) {
      const request = requestFor(entry, settings, save);
      const failure = failureOf(() => results.push(pin(context, request)));
      if (failure) {
        latestFailures.set(entry, failure);
        continue;
      }
      waiting.delete(entry.path);
      // The controller waits meanwhile, and so never sees the pin without its entry.
      if (save) await savePins(locations, [entry]);
      const result = results.at(-1)!;
      const seconds = entry.sync_interval_seconds ?? result.intervalSeconds;
      announcePin(result, seconds ?? syncIntervalOf(settings, result.path));
    }
    return [...latestFailures.values()];
  };
  const ways = waysOn(entries, options);
  const failures = await whileFree(locations, [...waiting.keys()], ways, pinWaiting);
  await announceLimits(locations, results);

  const isBusy = ({ exitCode }: Failure) => exitCode === EXIT.busy;
  const forBoot = [...latestFailures].filter(([, failure]) => save && isBusy(failure));
  const excused = forBoot.length > 0 && !restart ? failures.filter(isBusy) : [];
  for (const { message } of excused) log.warn(message);
  const exitCode = reportFailures(failures.filter((failure) => !excused.includes(failure)));
  if (forBoot.length > 0) await saveForBoot(locations, forBoot.map(([entry]) => entry));
  return exitCode;
}
