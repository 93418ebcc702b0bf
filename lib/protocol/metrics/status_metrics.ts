// A Status, in Prometheus's text format. Names are a public interface: add, but never rename.
import type { PinFigures, State, Status } from "../status_file.ts";
import { family, labels, type Sample } from "./metric_format.ts";

const STATES: readonly State[] = ["scanning", "locking", "steady", "released", "stuck"];

type Gauge<T> = [name: string, help: string, read: (from: T) => number];

const GAUGES: readonly Gauge<Status>[] = [
  ["status_timestamp_seconds", "When the controller last reported.", (s) => s.timestamp],
  [
    "last_scan_timestamp_seconds",
    "When a scan last ended; 0 if none has.",
    (s) => s.last_scan_epoch,
  ],
  ["scanned_files", "Files that the last scan found.", (s) => s.scanned_files],
  ["selected_files", "Files chosen to be locked.", (s) => s.selected_files],
  ["locked_files", "Files that the kernel confirms are locked.", (s) => s.locked_files],
  ["locked_bytes", "Size of the locked pages.", (s) => s.locked_bytes],
  ["locked_cost_bytes", "RAM taken by locks, with bookkeeping.", (s) => s.locked_cost_bytes],
  [
    "locked_range_bytes",
    "The part of locked_bytes in files that are not locked whole.",
    (s) => s.locked_in_part.bytes,
  ],
  ["budget_bytes", "RAM that locks may take.", (s) => s.budget_bytes],
  ["workers", "Running workers.", (s) => s.workers],
  ["memory_total_bytes", "RAM, or the tightest cgroup limit.", (s) => s.total_bytes],
  ["memory_available_bytes", "The part of it that is available.", (s) => s.available_bytes],
  ["warnings", "Warnings that `ramcache status` shows.", (s) => s.warnings.length],
  ["pins", "Directories in the write cache.", (s) => s.pins.length],
  ["ram_area_bytes", "Size of the write cache; 0 with no pins.", (s) => s.ram_area_bytes],
  ["ram_area_used_bytes", "The part of it that is used.", (s) => s.ram_area_used_bytes],
];

const PIN_GAUGES: readonly Gauge<PinFigures>[] = [
  ["pin_ram_bytes", "RAM that a pinned directory takes.", (pin) => pin.ram_bytes],
  ["pin_data_bytes", "Its changed files, before compression.", (pin) => pin.data_bytes],
  ["pin_spilled_bytes", "What it has moved from RAM to the disk.", (pin) => pin.spilled_bytes],
  ["pin_free_bytes", "How much more can be written to it.", (pin) => pin.free_bytes],
  [
    "pin_disk_written_bytes",
    "What it has written to the disk since it was pinned.",
    (pin) => pin.disk_written_bytes,
  ],
  [
    "pin_can_spill",
    "Whether it goes on to the disk when its RAM is full.",
    (pin) => Number(pin.ram_kind === "zram"),
  ],
  ["pin_last_sync_failed", "Whether the last try failed.", (pin) => pin.last_sync_failed ? 1 : 0],
  [
    "pin_last_sync_overdue",
    "Whether a checkpoint is late.",
    (pin) => pin.last_sync_overdue ? 1 : 0,
  ],
];

function pinMetrics(all: readonly PinFigures[]): string[] {
  const pins = all.map((pin) => [labels({ path: pin.path }), pin] as const);
  // An alert on the age of a checkpoint must not fire for a pin that is never saved.
  const savings = pins.filter(([, pin]) => !pin.scratch)
    .map(([path, pin]): Sample => [pin.last_sync_epoch, path]);
  const rates = pins.flatMap(([path, { writes_per_second: rate }]): Sample[] =>
    rate === undefined ? [] : [[rate, path]]
  );
  return [
    ...PIN_GAUGES.flatMap(([name, help, read]) =>
      family(name, help, pins.map(([path, pin]) => [read(pin), path]))
    ),
    ...family("pin_last_sync_timestamp_seconds", "When it was last saved.", savings),
    ...family("pin_writes_per_second", "Moving average of writes to it.", rates),
  ];
}

/** Pins are kept without a controller too. Root's `pins` stand in for those of its status then. */
export function metrics(status: Status | undefined, pins: readonly PinFigures[] = []): string[] {
  const up = family("up", "Whether a controller is running.", [[status ? 1 : 0]]);
  if (status === undefined) return [...up, ...pinMetrics(pins)];
  const states = STATES.map((it): Sample => [it === status.state ? 1 : 0, labels({ state: it })]);
  return [
    ...up,
    ...family("state", "What the controller is doing.", states),
    ...GAUGES.flatMap(([name, help, read]) => family(name, help, [[read(status)]])),
    ...family(
      "locked_reason_cost_bytes",
      "RAM taken by locks, by the reason for the files' rank.",
      Object.entries(status.locked_by_reason)
        .map(([reason, portion]) => [portion.cost_bytes, labels({ reason })]),
    ),
    ...family(
      "recent_hit_ratio",
      "Share of recent opens whose file was locked.",
      status.recent_hit_ratio === null ? [] : [[status.recent_hit_ratio]],
    ),
    ...pinMetrics(status.pins),
  ];
}
