// What status says of the pins, with or without a controller.
import { Failure, ignoring } from "../base/errors.ts";
import { quote, shellWord } from "../base/escape.ts";
import { join } from "../base/path.ts";
import { formatBytes, formatDuration } from "../base/units.ts";
import type { Locations } from "../config/locations.ts";
import { exists } from "../linux/files/fs.ts";
import { unless } from "../linux/libc.ts";
import { ROOT_KNOWS_WHY, type Warning } from "../protocol/warning.ts";
import { describeBypass, privateBypasses, publicBypasses } from "./bypasses.ts";
import { disksWithoutKeeper } from "./ram_disk/keepers.ts";
import { type AreaUse, FILLING, readAreaUse } from "./ram_disk/limits.ts";
import { listPins, type PinInfo } from "./status.ts";
import { remadeStoreWarnings } from "./store/live_pin.ts";
import { describeOtherLayout } from "./store/ram_layout.ts";
import { readRecords } from "./store/records.ts";
import { KEPT_DIRECTORIES, LEFT_UNPINNED } from "./store/status_lists.ts";

export function checkpointAge({ lastSyncAgeSeconds }: PinInfo): string {
  return formatDuration(lastSyncAgeSeconds);
}

/** The detail is for the log, which gets it once, and not for each percent. */
function areaWarnings(area: AreaUse | undefined): Warning[] {
  if (area === undefined || area.fullness < FILLING) return [];
  const text = (how: string) =>
    `The RAM area is ${how} full: idle pins are written back, and no new one is made. If its ` +
    `${formatBytes(area.sizeBytes)} run out, writes to pinned directories fail. ` +
    "Raise write_cache.tmpfs_size";
  return [{
    text: text(`${Math.round(area.fullness * 100)}%`),
    detail: text(`over ${FILLING * 100}%`),
  }];
}

function fillingWarnings({ path, ram, isCopy, cannotEmpty }: PinInfo): Warning[] {
  const name = quote(path);
  if (cannotEmpty) {
    const word = shellWord(path);
    const text = (why: string) =>
      `The pin ${name} must be emptied, since ${why}, and it is in use. If it fills, writes to it ` +
      "fail. End the programs that use it, which is enough, or if they are services run: " +
      `sudo ramcache unpin --restart ${word} && sudo ramcache pin --restart ${word}`;
    return [{ text: text(cannotEmpty.why), detail: text("it is filling") }];
  }
  if (!isCopy || (ram?.fullness ?? 0) < FILLING) return [];
  return [{
    text: `The copy pin ${name} is over ${FILLING * 100}% full. If it fills, writes to it fail. ` +
      "Raise write_cache.tmpfs_size",
  }];
}

/** These name no cause, since the process that tried the checkpoint has logged it. */
function checkpointWarnings(pin: PinInfo): Warning[] {
  const [name, age] = [quote(pin.path), checkpointAge(pin)];
  if (pin.lastSyncError !== undefined) {
    return [{
      text: `Checkpoints of ${name} fail; the last good one is ${age} old${ROOT_KNOWS_WHY}`,
      isLogged: true,
    }];
  }
  const overdue = `The checkpoint of ${name} is overdue, so its disk may have stopped answering`;
  return pin.isOverdue ? [{ text: `${overdue}; the last one is ${age} old`, detail: overdue }] : [];
}

/** The warnings about mounted pins. Their paths are no secret: they are in everybody's mount table. */
export function publicPinWarnings(pins: readonly PinInfo[], area: AreaUse | undefined): Warning[] {
  return [
    ...areaWarnings(area),
    ...pins.flatMap(fillingWarnings),
    ...pins.flatMap(checkpointWarnings),
    ...publicBypasses(pins).map((bypass) => ({ text: describeBypass(bypass) })),
    ...pins.filter(({ covered }) => covered).map(({ path }) => ({
      text: `Another mount hides the pin ${quote(path)}, which cannot be unpinned until that goes`,
    })),
  ];
}

/** The causes behind those warnings, which may name private files and processes. */
export function pinProblems(pins: readonly PinInfo[]): string[] {
  return pins.flatMap(({ path, lastSyncError, cannotEmpty }) => [
    ...lastSyncError === undefined ? [] : [`Cannot checkpoint ${quote(path)}: ${lastSyncError}`],
    ...cannotEmpty ? [cannotEmpty.message] : [],
  ]);
}

/** These are repeated for as long as the kept directories exist. */
function keptWarnings(locations: Locations): string[] {
  return KEPT_DIRECTORIES.read(locations).filter(({ path }) =>
    ignoring(Failure, () => exists(path))
  )
    .map(({ pin, path, parts }) =>
      `Not everything in ${quote(pin)} could be written back in place: see ` +
      `${parts.map((part) => quote(join(path, part))).join(" and ")}. ` +
      `Then remove ${quote(path)}, which ends this warning`
    );
}

/** What is not in status.json: with no controller, that is everything. Empty for anyone but root. */
export function privatePinWarnings(locations: Locations, hasController: boolean): string[] {
  const otherLayout = describeOtherLayout(locations);
  if (otherLayout !== undefined) return [otherLayout, ...keptWarnings(locations)];
  const { records = [], unreadable = [] } = unless(["EACCES"], () => readRecords(locations)) ?? {};
  const pins = listPins(locations).filter(({ mounted }) => mounted);
  const lacksKeeper = pins.length > 0 && disksWithoutKeeper(locations).length > 0;
  const unpublished = hasController || pins.length === 0
    ? []
    : publicPinWarnings(pins, readAreaUse(locations));
  return [
    ...unreadable.map(({ message }) => message),
    ...pins.filter(({ hasFailed }) => hasFailed).map(({ path }) =>
      `A write to the RAM disk of ${
        quote(path)
      } has failed, so it is checkpointed no more, and further writes may fail. ` +
      "Unpin it, which goes back to the last checkpoint and keeps the newer files aside"
    ),
    ...lacksKeeper
      ? ["The process that checkpoints and spills the pins has ended. Run: sudo ramcache recover"]
      : [],
    ...unpublished.map(({ text }) => text.replace(ROOT_KNOWS_WHY, "")),
    ...privateBypasses(pins).map(describeBypass),
    ...LEFT_UNPINNED.read(locations).map(({ warning }) => warning),
    ...remadeStoreWarnings(records),
    ...keptWarnings(locations),
  ];
}
