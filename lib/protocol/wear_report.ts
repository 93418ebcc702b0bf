// The figures of `ramcache wear`, as its JSON has them. The text and the metrics are made from these.
import * as v from "valibot";
import { join, type Path } from "../base/path.ts";
import { parseStoredFile } from "../base/stored.ts";
import { MiB } from "../base/units.ts";
import type { Locations } from "../config/locations.ts";
import { open } from "../linux/fd.ts";
import { removeFile, replaceFile } from "../linux/files/fs.ts";
import { unless } from "../linux/libc.ts";
import type { DiskHealth } from "../linux/mounts/disk_counters.ts";
import type { Medium } from "../linux/mounts/storage.ts";
import type { Writer } from "./wear.ts";

export const WEAR_REPORT_VERSION = 1;

export interface Daily {
  bytes_per_day: number;
  flushes_per_day: number;
}

export interface Savings {
  /** For how long the disk has had pins, within the last 30 days. */
  seconds: number;
  /** What the pinned directories cost before, and what ramcache has written since. */
  before: Daily;
  after: Daily;
  /** Pins that were made before any measurement. They count in `after` alone. */
  unmeasured_pins: number;
}

export interface Cause {
  cause: "access_times" | "commit_interval" | "swap" | "container_log";
  problem: string;
  change: string;
}

export interface DirectoryReport extends Daily {
  path: string;
  writers: Writer[];
}

export interface DiskReport {
  name: string;
  medium: Medium;
  /** A disk without a write cache is sent no flushes, so each fsync is counted as a flush. */
  has_write_cache: boolean;
  health: DiskHealth | null;
  total: Daily;
  ramcache: Daily;
  swap: Daily;
  unexplained: Daily;
  pins: Savings | null;
  days: { date: string; seconds: number; bytes: number; flushes: number }[];
  /** Only root is shown `directories` and `causes`. */
  directories?: DirectoryReport[];
  causes?: Cause[];
}

export interface WearReport {
  version: number;
  seconds: number;
  is_traced: boolean;
  disks: DiskReport[];
}

function pathOf({ runtimeDirectory }: Locations): Path {
  return join(runtimeDirectory, "wear.json");
}

/** Everyone can read it, so `report` must name no directory. */
export function publishWearReport(locations: Locations, report: WearReport): void {
  replaceFile(pathOf(locations), JSON.stringify(report), { mode: 0o644, durable: false });
}

export function removeWearReport(locations: Locations): void {
  removeFile(pathOf(locations));
}

/** Undefined if there is none. A controller that was killed leaves its last one behind. */
export function readWearReport(locations: Locations): WearReport | undefined {
  using file = unless(["ENOENT"], () => open(pathOf(locations)));
  const schema = v.custom<WearReport>((report) => Array.isArray((report as WearReport).disks));
  const format = { versions: [WEAR_REPORT_VERSION], schema, maxBytes: 16 * MiB };
  return file && parseStoredFile(file, format, pathOf(locations));
}
