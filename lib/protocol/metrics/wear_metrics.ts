// A WearReport, as metrics. Names are a public interface: add, but never rename.
import type { Daily, DiskReport, WearReport } from "../wear_report.ts";
import { family, labels, type Sample } from "./metric_format.ts";

type Series = [figures: Daily, labels?: Record<string, string>];

/** Each makes two metrics: NAME_bytes_per_day and NAME_flushes_per_day. */
const DAILY: readonly [name: string, help: string, read: (disk: DiskReport) => Series[]][] = [
  ["wear", "that a disk is given, by its own counters", ({ total }) => [[total]]],
  [
    "wear_part",
    "of ramcache's own, of swap, and with no known cause",
    (disk) => (["ramcache", "swap", "unexplained"] as const).map((part) => [disk[part], { part }]),
  ],
  [
    "wear_directory",
    "that a directory causes",
    ({ directories = [] }) =>
      directories.map((it) => [it, {
        path: it.path,
        writers: it.writers.map(({ name }) => name).sort().join(),
      }]),
  ],
  [
    "wear_before_pins",
    "that the pinned directories caused before",
    ({ pins }) => pins ? [[pins.before]] : [],
  ],
  ["wear_after_pins", "that ramcache writes for them", ({ pins }) => pins ? [[pins.after]] : []],
];

export function wearMetrics({ seconds, disks }: WearReport): string[] {
  const daily = DAILY.flatMap(([name, help, read]) =>
    (["bytes", "flushes"] as const).flatMap((unit) => {
      const samples = disks.flatMap((disk) =>
        read(disk).map(([figures, more]): Sample => [
          figures[`${unit}_per_day`],
          labels({ disk: disk.name, ...more }),
        ])
      );
      return family(`${name}_${unit}_per_day`, `The ${unit} a day ${help}.`, samples);
    })
  );
  const life = disks.flatMap(({ name, health }): Sample[] =>
    health ? [[health.life_used_percent.from / 100, labels({ disk: name })]] : []
  );
  return [
    ...family("wear_measured_seconds", "The time that the wear figures are from.", [[seconds]]),
    ...daily,
    ...family("wear_life_used_ratio", "The least of its life that an eMMC says it has used.", life),
  ];
}
