// From a measurement and the history to the figures that users see.
import { sum } from "../../base/numbers.ts";
import { basename, type Path, toText } from "../../base/path.ts";
import { isPinMount } from "../../config/pin_names.ts";
import { identityOfDisk, readHealth, takesFlushes } from "../../linux/mounts/disk_counters.ts";
import { readMounts } from "../../linux/mounts/mount_table.ts";
import { mediumOf } from "../../linux/mounts/storage.ts";
import type { DayWear, DiskWear, Wear, WearAnswer } from "../../protocol/wear.ts";
import {
  type Daily,
  type DiskReport,
  type Savings,
  WEAR_REPORT_VERSION,
  type WearReport,
} from "../../protocol/wear_report.ts";
import { atLeastNothing, DAY_SECONDS, minus, perDay, plus } from "./amounts.ts";
import { causesOn } from "./causes.ts";
import { disksHolding } from "./filesystems.ts";
import { baselineOf, dateOf } from "./history.ts";
import { groupByPlace } from "./places.ts";

const CHART_DAYS = 30;

function daily(wear: Wear, seconds: number): Daily {
  const { bytes, flushes } = perDay(wear, seconds);
  return { bytes_per_day: Math.round(bytes), flushes_per_day: Math.round(flushes) };
}

/** The dates of the chart, oldest first. From noon, a change to summer time skips none. */
export function chartDates(): string[] {
  const noon = new Date().setHours(12) / 1000;
  return Array.from({ length: CHART_DAYS }, (_, i) => dateOf(noon - i * DAY_SECONDS)).reverse();
}

function savingsOf(days: readonly DayWear[], unmeasuredPins: number): Savings | null {
  const seconds = sum(days.map(({ pinnedSeconds }) => pinnedSeconds));
  return seconds === 0 ? null : {
    seconds: Math.round(seconds),
    before: daily(plus(...days.map(({ spared }) => spared)), seconds),
    after: daily(plus(...days.map(({ own }) => own)), seconds),
    unmeasured_pins: unmeasuredPins,
  };
}

/** The report for any user. It names no directory, and looks none up. */
export function publicReport(
  { measurement, history }: WearAnswer,
  pins: readonly Path[],
): WearReport {
  const { seconds } = measurement;
  const [dates, mounts] = [chartDates(), readMounts()];
  const reportDisk = ({ disk, total, own, swapBytes, directories }: DiskWear): DiskReport => {
    const id = identityOfDisk(disk);
    const kept = history.disks.find((it) => it.id === id)?.days ?? [];
    const days = dates.flatMap((date) => kept.find((day) => day.date === date) ?? []);
    const unmeasured = pins.filter((pin) =>
      disksHolding(pin, mounts).includes(disk) && !baselineOf(history, pin, id)
    );
    const swap = { bytes: swapBytes, flushes: 0 };
    return {
      name: basename(disk),
      medium: mediumOf(disk),
      has_write_cache: takesFlushes(disk),
      health: readHealth(disk) ?? null,
      total: daily(total, seconds),
      ramcache: daily(own, seconds),
      swap: daily(swap, seconds),
      unexplained: daily(atLeastNothing(minus(total, plus(own, swap, ...directories))), seconds),
      pins: savingsOf(days, unmeasured.length),
      days: days.map(({ date, seconds, bytes, flushes }) => ({
        date,
        seconds: Math.round(seconds),
        bytes,
        flushes: Math.round(flushes),
      })),
    };
  };
  const disks = measurement.disks.map(reportDisk);
  return {
    version: WEAR_REPORT_VERSION,
    seconds: Math.round(seconds),
    is_traced: measurement.isTraced,
    disks,
  };
}

export function fullReport(answer: WearAnswer, pins: readonly Path[]): WearReport {
  const report = publicReport(answer, pins);
  const { seconds, disks } = answer.measurement;
  const mounts = readMounts().filter((mount) => !isPinMount(mount));
  return {
    ...report,
    disks: disks.map(({ disk, directories }, i) => {
      const places = groupByPlace(directories, mounts);
      return {
        ...report.disks[i]!,
        directories: places.map((place) => ({
          path: toText(place.path),
          ...daily(place, seconds),
          writers: place.writers,
        })),
        causes: causesOn(disk, places, mounts),
      };
    }),
  };
}
