// A Status, for people.
import { printable } from "../../base/escape.ts";
import { sum } from "../../base/numbers.ts";
import { paint, type Style, table } from "../../base/output/output.ts";
import { formatBytes, formatDuration, plural } from "../../base/units.ts";
import { STUCK_MS } from "../../protocol/client.ts";
import type { DirectoryPortion } from "../../protocol/messages.ts";
import {
  describeLockedFiles,
  FILL_LIMITS,
  lockedDirectoryBytes,
  type State,
  type Status,
} from "../../protocol/status_file.ts";
import { usageRows } from "./breakdown_view.ts";
import { directoryRows } from "./status_directories.ts";

const BAR_WIDTH = 60;
/** A loaded machine may miss one check, and a short interval needs some slack besides. */
const OVERDUE = { checks: 2, extraSeconds: 10 };
const STATE_STYLES: Record<State, Style> = {
  scanning: "cyan",
  locking: "cyan",
  steady: "green",
  released: "yellow",
  stuck: "red",
};

interface Share {
  label: string;
  bytes: number;
  /** Different for each share, so that the bar can be read without colour. */
  glyph: string;
  style: Style;
}

function shares(status: Status): Share[] {
  const pinned = status.ram_area_used_bytes;
  const programs = Math.max(status.programs_bytes - pinned, 0);
  const locked = status.locked_cost_bytes + lockedDirectoryBytes(status);
  const free = Math.max(status.total_bytes - programs - pinned - locked, 0);
  return [
    { label: "programs", bytes: programs, glyph: "█", style: "blue" },
    { label: "locked", bytes: locked, glyph: "▓", style: "green" },
    { label: "write cache", bytes: pinned, glyph: "▒", style: "magenta" },
    { label: "free", bytes: free, glyph: "·", style: "dim" },
  ];
}

function bar(parts: readonly Share[]): string {
  const total = sum(parts.map(({ bytes }) => bytes));
  let bytesSoFar = 0;
  let drawn = 0;
  return parts.map(({ bytes, glyph, style }) => {
    const width = Math.round((bytesSoFar += bytes) / total * BAR_WIDTH) - drawn;
    drawn += width;
    return paint(style, glyph.repeat(width));
  }).join("");
}

function ago(epoch: number, nowEpoch: number): string {
  const seconds = Math.max(Math.round(nowEpoch - epoch), 0);
  return seconds < 90 ? `${seconds} s ago` : `${formatDuration(seconds)} ago`;
}

function describeScan(status: Status, nowEpoch: number): string {
  const files = plural(status.scanned_files, "file");
  if (status.state === "scanning") return `under way, ${files} so far`;
  return status.last_scan_epoch === 0
    ? "none yet"
    : `${ago(status.last_scan_epoch, nowEpoch)}, ${files}`;
}

/** Why less is locked than the free memory suggests. */
function restraintRows({ fill_limited_by: limit, swapped_bytes: swapped }: Status): string[][] {
  return [
    ...limit ? [["", `No further unused files are locked: ${FILL_LIMITS[limit]}`]] : [],
    ...swapped ? [["", `The budget keeps room for ${formatBytes(swapped)} that is in swap`]] : [],
  ];
}

/** A controller that has stopped reporting or answering is "stuck", whatever it last wrote. */
export function unlessStuck(status: Status, nowEpoch: number, answers: boolean): Status {
  const allowedSeconds = OVERDUE.checks * status.check_interval_seconds + OVERDUE.extraSeconds;
  const overdue = nowEpoch - status.timestamp > allowedSeconds;
  if (answers && !overdue) return status;
  const sign = overdue
    ? `last reported ${ago(status.timestamp, nowEpoch)}`
    : `did not answer within ${STUCK_MS / 1000} s`;
  const warning = `The controller ${sign}; it may be stopped, overloaded or waiting for a disk`;
  return { ...status, state: "stuck", warnings: [warning, ...status.warnings] };
}

export function warningRows(warnings: readonly string[]): string[][] {
  return warnings.map((text) => ["Warning", paint("yellow", printable(text))]);
}

export function describeStatus(
  status: Status,
  nowEpoch: number,
  serviceRows: string[][] = [],
  pinRows: string[][] = [],
  directories: readonly DirectoryPortion[] = [],
): string[] {
  const parts = shares(status);
  const legend = parts.map(({ label, bytes, glyph, style }) =>
    `${paint(style, glyph)} ${label} ${formatBytes(bytes)}`
  );
  const files = describeLockedFiles(status);
  const rows = [
    ["State", `${paint(STATE_STYLES[status.state], status.state)} (pid ${status.pid})`],
    ...serviceRows,
    ["RAM", `${bar(parts)} ${formatBytes(status.total_bytes)}`],
    ["", legend.join("  ")],
    [
      "Locked",
      `${files}, ${formatBytes(status.locked_cost_bytes)} of a ${
        formatBytes(status.budget_bytes)
      } budget`,
    ],
    ...restraintRows(status),
    ...usageRows(status, directories),
    ...directoryRows(status),
    ["Last scan", describeScan(status, nowEpoch)],
  ];
  if (status.released_paths > 0) {
    const what = status.state === "released" ? "everything" : plural(status.released_paths, "path");
    rows.push(["Released", `${what}, until \`ramcache resume\``]);
  }
  return table([...rows, ...pinRows, ...warningRows(status.warnings)]);
}
