// A WearReport, for people.
import { printable } from "../../base/escape.ts";
import { paint, table } from "../../base/output/output.ts";
import { formatBytes, formatDuration, plural } from "../../base/units.ts";
import type { DiskHealth } from "../../linux/mounts/disk_counters.ts";
import type { Wear } from "../../protocol/wear.ts";
import type { Daily, DiskReport, Savings, WearReport } from "../../protocol/wear_report.ts";
import { DAY_SECONDS, minus, plus, times, weightOf } from "../../write_cache/wear/amounts.ts";
import { chartDates } from "../../write_cache/wear/report.ts";
import { formatFlushes, formatWear, formatWriters } from "./wear_amounts.ts";

/** Further directories, and those under this share of a disk's wear, are added up in one row. */
const ROWS = { most: 8, leastShare: 0.002 };
const BARS = "▁▂▃▄▅▆▇█";
/** A day that was watched for less says too little for the chart. */
const LEAST_DAY_SECONDS = 60;
/** Until then the first checkpoints are missing from the sum, and the cost of pinning swamps it. */
const LEAST_SAVINGS_SECONDS = 600;

function wearOf({ bytes_per_day: bytes, flushes_per_day: flushes }: Daily): Wear {
  return { bytes, flushes };
}

function percent(part: number, whole: number): string {
  return whole > 0 ? `${Math.round(100 * part / whole)}%` : "";
}

/** A container's id is cut to the length that `docker ps` shows. */
function shortPath(path: string): string {
  return printable(path.replace(/(?<=\/[0-9a-f]{12})[0-9a-f]{52}(?=\/|$)/, "…"));
}

function sourceRows(disk: DiskReport): string[][] {
  const total = wearOf(disk.total);
  const row = (name: string, wear: Wear, writers: string = "") => [
    formatBytes(wear.bytes),
    percent(wear.bytes, total.bytes),
    formatFlushes(wear.flushes),
    percent(wear.flushes, total.flushes),
    name,
    writers,
  ];
  const shown = (disk.directories ?? []).slice(0, ROWS.most)
    .filter((it) => weightOf(wearOf(it)) >= weightOf(total) * ROWS.leastShare);
  const [own, swap, unexplained] = [disk.ramcache, disk.swap, disk.unexplained].map(wearOf);
  const others = disk.directories
    ? plus(...disk.directories.slice(shown.length).map(wearOf))
    : minus(total, plus(own!, swap!, unexplained!));
  const rest = {
    [shown.length > 0 ? "other directories" : "directories"]: others,
    "ramcache's own writes": own!,
    "swap": swap!,
  };
  return [
    ["Bytes", "", "Flushes", "", "Where", shown.length > 0 ? "Who" : ""],
    ...shown.map((it) => row(shortPath(it.path), wearOf(it), formatWriters(it.writers))),
    ...Object.entries(rest).filter(([, { bytes }]) => bytes > 2).map(([name, wear]) =>
      row(name, wear)
    ),
    row("unexplained", unexplained!),
  ];
}

function describeSavings(
  { seconds, before, after, unmeasured_pins: unmeasured }: Savings,
): string[] {
  if (seconds < LEAST_SAVINGS_SECONDS) {
    return [`what they save shows after ${formatDuration(LEAST_SAVINGS_SECONDS)}`];
  }
  const sums = `ramcache has written ${formatWear(wearOf(after))} a day for them`;
  const missing = `${plural(unmeasured, "pin")} had no measurement before, and can show no saving`;
  if (weightOf(wearOf(before)) === 0) return [sums, ...unmeasured > 0 ? [missing] : []];
  const { bytes, flushes } = times(minus(wearOf(before), wearOf(after)), seconds / DAY_SECONDS);
  const verb = (amount: number) => amount < 0 ? "added" : "saved";
  const second = verb(flushes) === verb(bytes) ? "" : `${verb(flushes)} `;
  return [
    `${verb(bytes)} ${formatBytes(Math.abs(bytes))} and ${second}` +
    `${formatFlushes(Math.abs(flushes))} flushes in ${formatDuration(seconds)}`,
    `before: ${formatWear(wearOf(before))} a day, by the pinned directories`,
    `since:  ${formatWear(wearOf(after))} a day, by ramcache, pinning included`,
    ...unmeasured > 0 ? [missing] : [],
  ];
}

/** Each bar is the day's rate while it was watched, so that a part of a day compares with a whole. */
export function chart(days: DiskReport["days"], dates: readonly string[]): string[] {
  const rates = dates.map((date) => {
    const day = days.find((day) => day.date === date && day.seconds >= LEAST_DAY_SECONDS);
    return day && day.bytes / day.seconds * DAY_SECONDS;
  });
  if (rates.every((rate) => rate === undefined)) return [];
  const most = Math.max(...rates.map((rate) => rate ?? 0));
  const bars = rates.map((rate) =>
    rate === undefined ? "·" : BARS[Math.round(rate / (most || 1) * (BARS.length - 1))]
  );
  return [`${bars.join("")}  up to ${formatBytes(most)} a day`];
}

function describeHealth({ life_used_percent: { from, to }, spare_blocks }: DiskHealth): string {
  const life = to === null ? "it is past its rated life" : `${from} to ${to}% of its life is used`;
  const spares = { normal: "", warning: ", and 80% of", urgent: ", and 90% of" };
  const used = spares[spare_blocks ?? "normal"];
  return `by its own estimate, ${life}${used && `${used} its spare blocks are gone`}`;
}

function describeDisk(disk: DiskReport, isAttributed: boolean): string[] {
  const title = paint("bold", `${printable(disk.name)} (${disk.medium})`);
  const isWritten = weightOf(wearOf(disk.total)) > 0;
  const facts = Object.entries({
    "Flushes": isWritten && !disk.has_write_cache
      ? ["it has no write cache to flush, so each fsync counts as one"]
      : [],
    "Health": disk.health ? [describeHealth(disk.health)] : [],
    "Pins": disk.pins ? describeSavings(disk.pins) : [],
    "30 days": chart(disk.days, chartDates()),
  }).flatMap(([label, lines]) => lines.map((line, i) => [i === 0 ? label : "", line]));
  const causes = (isWritten ? disk.causes ?? [] : [])
    .flatMap(({ problem, change }) => [`- ${problem}`, `  ${paint("cyan", change)}`]);
  const sections = [
    isWritten && isAttributed ? table(sourceRows(disk), "rrrr") : [],
    table(facts),
    causes.length > 0 ? ["No pin helps with these:", ...causes] : [],
  ].filter((lines) => lines.length > 0);
  return [
    `${title}: ${isWritten ? `${formatWear(wearOf(disk.total))} a day` : "nothing was written"}`,
    ...sections.flatMap((lines) => ["", ...lines.map((line) => `  ${line}`)]),
  ];
}

export function describeWear({ seconds, is_traced: isTraced, disks }: WearReport): string[] {
  if (disks.length === 0) return ["No disk is mounted for writing."];
  const isRoot = disks.some(({ directories }) => directories !== undefined);
  const hasDirectories = disks.some(({ directories }) => directories?.length);
  const heaviestFirst = disks.toSorted((a, b) =>
    weightOf(wearOf(b.total)) - weightOf(wearOf(a.total))
  );
  return [
    ...heaviestFirst.flatMap((disk) => [...describeDisk(disk, isRoot || isTraced), ""]),
    `Measured over ${formatDuration(seconds)}.` +
    (isRoot ? "" : " To see which directories are written: sudo ramcache wear") +
    (hasDirectories ? " To see what is worth a pin: sudo ramcache pin --auto" : ""),
    ...isRoot && !isTraced
      ? ["This kernel cannot trace, so a directory shows only by how much its files grew."]
      : [],
  ];
}
