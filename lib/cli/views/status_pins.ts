// The write cache's rows of `status`.
import { display, printable } from "../../base/escape.ts";
import { paint } from "../../base/output/output.ts";
import { formatBytes, formatDuration, formatTime } from "../../base/units.ts";
import type { Locations } from "../../config/locations.ts";
import { effectiveUid } from "../../linux/process/process.ts";
import { askBriefly } from "../../protocol/client.ts";
import type { HotDirectory, WriteActivity } from "../../protocol/messages.ts";
import { WEAKNESSES } from "../../protocol/ram_kinds.ts";
import type { PinFigures, PinStatus, Status } from "../../protocol/status_file.ts";
import { warnOfCharges } from "../../write_cache/ram_disk/charges.ts";
import { type PinInfo, statusOf } from "../../write_cache/status.ts";
import type { Rollback } from "../../write_cache/store/status_lists.ts";
import { pinProblems } from "../../write_cache/warnings.ts";
import { formatWear } from "./wear_amounts.ts";

/** For root only. Asking also makes the controller bring the pins in status.json up to date. */
export async function askForActivity(locations: Locations): Promise<WriteActivity | undefined> {
  return effectiveUid() === 0 ? await askBriefly(locations, "writes", {}) : undefined;
}

function labelled(label: string, lines: readonly string[]): string[][] {
  return lines.map((line, i) => [i === 0 ? label : "", line]);
}

function describeSaving(
  { ram_bytes, last_sync_epoch, scratch }: PinFigures,
  nowEpoch: number,
): string {
  if (scratch) return `${formatBytes(ram_bytes)} in RAM, scratch: never saved`;
  const age = formatDuration(Math.max(Math.round(nowEpoch - last_sync_epoch), 1));
  return `${formatBytes(ram_bytes)} in RAM, on disk as of ${age} ago`;
}

function describeSizes(pin: PinFigures): string[] {
  const sizes = Object.entries({
    "before compression": pin.data_bytes,
    "spilled": pin.spilled_bytes,
    "free": pin.free_bytes,
    "written to the disk": pin.disk_written_bytes,
  }).map(([what, bytes]) => `${formatBytes(bytes)} ${what}`);
  const exceptions = (pin.except ?? []).map((path) => `  ${printable(path)} stays on the disk`);
  return [`  ${sizes.join(", ")}`, ...exceptions];
}

function describePin(pin: PinStatus, nowEpoch: number): string[] {
  const rate = `${pin.writes_per_second.toFixed(1)} writes/s`;
  return [
    `${printable(pin.path)} (${pin.origin}${pin.copy ? ", copy" : ""}): ${rate}, ${
      describeSaving(pin, nowEpoch)
    }`,
    ...describeSizes(pin),
  ];
}

/**
 * Weaknesses of the pins that last for as long as the kernel does, and so are no warnings for a
 * monitor to raise.
 */
function weaknessRows(pins: readonly PinFigures[]): string[][] {
  const kinds = [...new Set(pins.flatMap(({ ram_kind }) => ram_kind ?? []))];
  const texts = kinds.flatMap((kind) => [WEAKNESSES[kind] ?? [], warnOfCharges(kind)].flat());
  return labelled("Limits", [...new Set(texts)]);
}

function hotRows(hottest: readonly HotDirectory[]): string[][] {
  const lines = hottest.map(({ path, daily }) => `${display(path)}: ${formatWear(daily)} a day`);
  const advice = paint("dim", "  to pin what matters:  sudo ramcache pin --auto --restart");
  return labelled("Most written", lines.length > 0 ? [...lines, advice] : []);
}

function problemRows(problems: readonly string[]): string[][] {
  const lines = problems.flatMap((text) => text.split("\n"));
  return labelled("Held up", lines.map((text) => paint("yellow", printable(text))));
}

export function pinRows(status: Status, nowEpoch: number, activity?: WriteActivity): string[][] {
  const { pins, ram_area_bytes: size, ram_area_used_bytes: used } = status;
  return [
    ...labelled("Pinned", pins.flatMap((pin) => describePin(pin, nowEpoch))),
    ...labelled("RAM area", size > 0 ? [`${formatBytes(used)} of ${formatBytes(size)}`] : []),
    ...weaknessRows(pins),
    ...problemRows(activity?.problems ?? []),
    ...hotRows(activity?.hottest ?? []),
  ];
}

/** Rollbacks are over and done with, so they are no warnings for a monitor to raise. */
export function rollbackRows(rollbacks: readonly Rollback[]): string[][] {
  const lines = rollbacks.map(({ path, toEpoch }) =>
    `${display(path)}: to ${toEpoch === undefined ? "its last checkpoint" : formatTime(toEpoch)}`
  );
  return labelled("Went back", lines);
}

/** For when no controller runs. */
export function unattendedPinRows(pins: readonly PinInfo[], nowEpoch: number): string[][] {
  const lines = pins.flatMap((pin) =>
    pin.mounted
      ? [
        `${display(pin.path)}: ${describeSaving(statusOf(pin), nowEpoch)}`,
        ...describeSizes(statusOf(pin)),
      ]
      : `${display(pin.path)}: waits for \`ramcache recover\``
  );
  return [
    ...labelled("Pinned", lines),
    ...weaknessRows(pins.map(statusOf)),
    ...problemRows(pinProblems(pins)),
  ];
}
