// Pinning several paths in one go, so that a service that uses more than one is restarted only once.
import { EXIT, Failure, failureOf } from "../base/errors.ts";
import { quote, shellWord } from "../base/escape.ts";
import { log } from "../base/output/log.ts";
import { print } from "../base/output/output.ts";
import { isWithin, join, type Path } from "../base/path.ts";
import { formatDuration } from "../base/units.ts";
import { loadConfig } from "../config/load.ts";
import type { Locations } from "../config/locations.ts";
import { previewConfig } from "../config/save.ts";
import type { PinnedPath } from "../config/schema.ts";
import { sizeInBytes } from "../config/size.ts";
import { readMemInfo } from "../linux/memory/meminfo.ts";
import { WEAKNESSES } from "../protocol/ram_kinds.ts";
import { pinsUnitIsActive } from "../systemd/service.ts";
import { type WaysOn, withPathsFreed } from "../write_cache/checks/busy_services.ts";
import {
  entryOf,
  resolveSettings,
  type Settings,
  syncIntervalOf,
} from "../write_cache/keeper/settings.ts";
import { pin } from "../write_cache/pin.ts";
import type { PinRequest, PinResult } from "../write_cache/pin_request.ts";
import { report } from "../write_cache/report.ts";
import { FOR_OVERLAYS } from "../write_cache/store/filesystems.ts";
import { refuseOtherLayout } from "../write_cache/store/ram_layout.ts";
import type { PinRecord } from "../write_cache/store/records.ts";
import { commandContext, reportFailures } from "./pin_arguments.ts";
import { checkSavable, savePins } from "./saved_pins.ts";

export interface PinningOptions {
  /** Add the entries to pinned_paths. One that is busy is then pinned at the next boot. */
  save?: boolean;
  /** Stop the services and containers that are in the way, and start them again. */
  restart?: boolean;
  /** The caller has already said what a pin is, and what a power cut costs. */
  isExplained?: boolean;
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

function describeRisk({ copy, scratch }: PinRecord): string[] {
  if (scratch) return ["It is now a mount point."];
  const mountPoint = copy?.isFile
    ? "It is now a mount point, so it can no longer be renamed, replaced or removed. Its fsync"
    : "It is now a mount point, and fsync in it";
  return [
    `${mountPoint} reaches only RAM:`,
    "a power cut loses what was written since the last checkpoint.",
  ];
}

function describeNewPin(record: PinRecord): string[] {
  const { path, copy } = record;
  const lines = [`Pinned ${quote(path)}. ${describeRisk(record).join("\n")}`];
  if (copy === undefined) return lines;
  const why = copy.isFile || FOR_OVERLAYS.includes(copy.filesystem)
    ? ""
    : `, since ${copy.filesystem} cannot take an overlay pin`;
  return [...lines, `This is a copy pin${why}: all of it is in RAM, and is read from there too.`];
}

/** `configuredSeconds` is the interval of a pin that has none of its own. */
function announcePin(result: PinResult, configuredSeconds: number, isExplained?: boolean): void {
  const { path, scratch, except = [], intervalSeconds = configuredSeconds } = result.record;
  report({ outcomes: result.recovered ? [result.recovered] : [], failures: [] });
  for (const warning of result.warnings) log.warn(warning);
  if (isExplained) return print(`Pinned ${quote(path)}.`);
  print(
    ...result.alreadyPinned ? [`${quote(path)} is already pinned.`] : describeNewPin(result.record),
    scratch
      ? "It is a scratch pin: what is written to it is dropped at unpin, at a reboot, and if it fills."
      : `${result.alreadyPinned ? "A checkpoint" : "One"} is made every ${
        formatDuration(intervalSeconds)
      }.`,
    ...except.map((exception) => `${quote(join(path, exception))} stays on the disk.`),
  );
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

function flagsOf({ path, copy, scratch, except = [], sync_interval_seconds }: PinnedPath): string {
  return [
    copy && "--copy ",
    scratch && "--scratch ",
    sync_interval_seconds && `--interval ${sync_interval_seconds}s `,
    ...except.map((exception) => `--except ${shellWord(join(path, exception))} `),
  ].filter(Boolean).join("");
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
  const configured = entryOf(settings, path);
  return {
    path,
    origin: save ? "configured" : "manual",
    areaBytes: sizeInBytes(settings.tmpfs_size, readMemInfo().totalBytes),
    copy: entry.copy ?? configured?.copy,
    // Whoever asks for an interval wants checkpoints.
    scratch: entry.scratch ?? (seconds === undefined && configured?.scratch),
    except: entry.except ?? configured?.except,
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
      const seconds = entry.sync_interval_seconds ?? syncIntervalOf(settings, entry.path);
      announcePin(results.at(-1)!, seconds, options.isExplained);
    }
    return [...latestFailures.values()];
  };
  const ways = waysOn(entries, options);
  const failures = await withPathsFreed(locations, [...waiting.keys()], ways, pinWaiting);
  await announceLimits(locations, results);

  const isBusy = ({ exitCode }: Failure) => exitCode === EXIT.busy;
  const forBoot = [...latestFailures].filter(([, failure]) => save && isBusy(failure));
  const excused = forBoot.length > 0 && !restart ? failures.filter(isBusy) : [];
  for (const { message } of excused) log.warn(message);
  const exitCode = reportFailures(failures.filter((failure) => !excused.includes(failure)));
  if (forBoot.length > 0) await saveForBoot(locations, forBoot.map(([entry]) => entry));
  return exitCode;
}
