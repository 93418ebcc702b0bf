// status.json: the controller's public account of itself.
import * as v from "valibot";
import { Failure } from "../base/errors.ts";
import { sum } from "../base/numbers.ts";
import { join, type Path } from "../base/path.ts";
import { parseStoredFile, UnreadableFile } from "../base/stored.ts";
import { formatCount, MiB, plural } from "../base/units.ts";
import type { Locations } from "../config/locations.ts";
import { clockChangeSeconds, monotonicSeconds } from "../linux/clock.ts";
import { open } from "../linux/fd.ts";
import { removeFile, replaceFile } from "../linux/files/fs.ts";
import { unless } from "../linux/libc.ts";
import { controllerIsRunning } from "./client.ts";
import { RAM_KINDS } from "./ram_kinds.ts";

export const STATUS_VERSION = 1;

/** Why a file has its rank, best first. */
export const REASONS = [
  "priority",
  "used",
  "programs",
  "runtimes",
  "desktop",
  "other",
  "last",
] as const;

/** Why files with no history leave part of the budget empty. */
export const FILL_LIMITS = {
  config: "fill_spare_memory is off",
  battery: "the machine is on battery",
  programs_cache: "they take only free memory, and the page cache has the rest",
} as const;
export type FillLimit = keyof typeof FILL_LIMITS;

const portionSchema = v.object({ files: v.number(), cost_bytes: v.number() });

/** Of the files that are locked only in part. */
const rangeTotalsSchema = v.object({ files: v.number(), ranges: v.number(), bytes: v.number() });

const pinSchema = v.object({
  path: v.string(),
  origin: v.picklist(["manual", "configured", "automatic"]),
  ram_bytes: v.number(),
  /** All that was written before this is on the disk. */
  last_sync_epoch: v.number(),
  last_sync_failed: v.boolean(),
  last_sync_overdue: v.optional(v.boolean()),
  writes_per_second: v.number(),
  /** Whether it is a copy pin. */
  copy: v.boolean(),
  /** Whether it is never saved. */
  scratch: v.optional(v.boolean()),
  /** Its subdirectories that stay on the disk. */
  except: v.optional(v.array(v.string())),
  ram_kind: v.optional(v.picklist(RAM_KINDS)),
  /** Its changed files, or all those of a copy pin, before compression, whether in RAM or spilled. */
  data_bytes: v.number(),
  spilled_bytes: v.number(),
  /** How much more can be written to it now. */
  free_bytes: v.number(),
  /** By checkpoints and spilling, since it was pinned. */
  disk_written_bytes: v.number(),
});

const cachedDirectoriesSchema = v.object({
  /** An entry of directory_cache_paths; null for the way to the used files of one filesystem. */
  path: v.nullable(v.string()),
  filesystem: v.nullable(v.string()),
  state: v.picklist(["locked", "best_effort", "waiting", "released", "not_cached"]),
  entries: v.number(),
  /** Its part of the budget, beside `locked_cost_bytes`. An estimate for a best effort. */
  cost_bytes: v.number(),
  incomplete_because: v.nullable(v.string()),
});

/** Everyone can read it, so it names no file that only its owner could list. */
const statusSchema = v.object({
  version: v.number(),
  pid: v.number(),
  timestamp: v.number(),
  /** The same moment by a clock that nobody sets. */
  monotonic_seconds: v.optional(v.number()),
  check_interval_seconds: v.number(),
  /** Only the `status` command says "stuck". */
  state: v.picklist(["scanning", "locking", "steady", "released", "stuck"]),
  warnings: v.array(v.string()),

  /** 0 until the first scan has finished. */
  last_scan_epoch: v.number(),
  scanned_files: v.number(),
  budget_bytes: v.number(),
  /** Null if only the budget limits unused files. */
  fill_limited_by: v.nullable(v.picklist(Object.keys(FILL_LIMITS) as FillLimit[])),
  selected_files: v.number(),
  /** As the kernel confirms. Bytes are whole pages; the cost adds the kernel's bookkeeping. */
  locked_files: v.number(),
  locked_bytes: v.number(),
  locked_cost_bytes: v.number(),
  locked_by_reason: v.object(v.entriesFromList(REASONS, portionSchema)),
  /** These files and bytes are included in `locked_files` and `locked_bytes`. */
  locked_in_part: rangeTotalsSchema,
  /** The share of opens, over the last hour or so, whose file was locked. Null if none was heard. */
  recent_hit_ratio: v.nullable(v.number()),
  cached_directories: v.array(cachedDirectoriesSchema),
  workers: v.number(),
  released_paths: v.number(),
  /** The machine's, or those of the tightest cgroup limit. */
  total_bytes: v.number(),
  available_bytes: v.number(),
  programs_bytes: v.number(),
  /** What programs have in swap. The budget keeps room for it. */
  swapped_bytes: v.number(),

  pins: v.array(pinSchema),
  /** 0 while nothing is pinned. */
  ram_area_bytes: v.number(),
  ram_area_used_bytes: v.number(),

  // As the Python controller wrote them.
  target_locked_gib: v.number(),
  selected_gib: v.number(),
  memtotal_gib: v.number(),
  memavailable_gib: v.number(),
  working_used_gib: v.number(),
  cached_gib: v.number(),
  active_file_gib: v.number(),
  inactive_file_gib: v.number(),
  mlocked_gib: v.number(),
  unevictable_gib: v.number(),
});

export type Status = v.InferOutput<typeof statusSchema>;
export type State = Status["state"];
export type CachedDirectories = v.InferOutput<typeof cachedDirectoriesSchema>;
export type PinStatus = v.InferOutput<typeof pinSchema>;
export type PinOrigin = PinStatus["origin"];
export type ByReason = Status["locked_by_reason"];
export type RangeTotals = v.InferOutput<typeof rangeTotalsSchema>;
export type Reason = keyof ByReason;

/** The RAM that locked directories take. */
export function lockedDirectoryBytes({ cached_directories: cached }: Status): number {
  return sum(cached.filter(({ state }) => state === "locked").map((one) => one.cost_bytes));
}

/** Files that are no longer selected stay locked until their chunk is rebuilt. */
export function describeLockedFiles({ locked_files, selected_files }: Status): string {
  return locked_files < selected_files
    ? `${formatCount(locked_files)} of ${plural(selected_files, "file")}`
    : plural(locked_files, "file");
}

/** Moves its times by as much as the clock has been set since it was written. */
function byPresentClock(status: Status): Status {
  const { timestamp, monotonic_seconds, last_scan_epoch, pins } = status;
  if (monotonic_seconds === undefined) return status;
  const change = clockChangeSeconds(timestamp, monotonicSeconds() - monotonic_seconds);
  return {
    ...status,
    timestamp: timestamp + change,
    last_scan_epoch: last_scan_epoch && last_scan_epoch + change,
    pins: pins.map((pin) => ({ ...pin, last_sync_epoch: pin.last_sync_epoch + change })),
  };
}

function statusPath({ runtimeDirectory }: Locations): Path {
  return join(runtimeDirectory, "status.json");
}

export function writeStatus(locations: Locations, status: Status): void {
  replaceFile(statusPath(locations), JSON.stringify(status, null, 2) + "\n", {
    mode: 0o644,
    durable: false,
  });
}

export function removeStatus(locations: Locations): void {
  removeFile(statusPath(locations));
}

/** Undefined unless a controller is running: what a dead one left behind is not status. */
export function readLiveStatus(locations: Locations): Status | undefined {
  if (!controllerIsRunning(locations)) return undefined;
  const path = statusPath(locations);
  using file = unless(["ENOENT"], () => open(path));
  if (file === undefined) return undefined;
  const format = { versions: [STATUS_VERSION], schema: statusSchema, maxBytes: 16 * MiB };
  try {
    return byPresentClock(parseStoredFile(file, format, path));
  } catch (error) {
    if (!(error instanceof UnreadableFile)) throw error;
    throw new Failure(
      `${error.message}. If the running controller is another release's, ask that release, ` +
        "or upgrade it with `sudo ramcache install`",
    );
  }
}

/** Only a controller counts writes. */
export type PinFigures = Omit<PinStatus, "writes_per_second"> & Partial<PinStatus>;
