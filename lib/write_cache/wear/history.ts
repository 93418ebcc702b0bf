// What each disk was given day by day, and what each pinned directory cost before its pin.
import * as v from "valibot";
import type { Path } from "../../base/path.ts";
import { pathSchema } from "../../base/stored.ts";
import { formatTime, MiB } from "../../base/units.ts";
import type { Locations } from "../../config/locations.ts";
import type { Baseline, DayWear, WearHistory } from "../../protocol/wear.ts";
import { StateFile } from "../store/state_file.ts";
import { plus } from "./amounts.ts";

/** The spare days are for the wrong dates that a machine without a clock has as it boots. */
const MOST = { disks: 8, days: 40, baselines: 64 };
/**
 * A new baseline replaces an earlier one if it was measured for at least as long, or for this long.
 */
const LONG_ENOUGH_SECONDS = 3600;

const amount = v.pipe(v.number(), v.finite(), v.minValue(0));
const wear = { bytes: amount, flushes: amount };
const day = v.object({
  date: v.string(),
  seconds: amount,
  ...wear,
  pinnedSeconds: amount,
  spared: v.object(wear),
  own: v.object(wear),
});
const FORMAT = {
  versions: [1],
  maxBytes: MiB,
  schema: v.object({
    disks: v.array(v.object({ id: v.string(), days: v.array(day) })),
    baselines: v.array(
      v.object({ path: pathSchema, diskId: v.string(), seconds: amount, ...wear }),
    ),
  }),
};

export function dateOf(epoch: number): string {
  return formatTime(epoch).split(" ")[0]!;
}

/** The order is that of last use, never that of the dates, so a wrong clock pushes no day out. */
function putLast<T>(list: readonly T[], old: T | undefined, entry: T, most: number): T[] {
  return [...list.filter((other) => other !== old), entry].slice(-most);
}

export function addToDay(history: WearHistory, id: string, more: DayWear): WearHistory {
  const disk = history.disks.find((disk) => disk.id === id);
  const old = disk?.days.find(({ date }) => date === more.date);
  const sum = old === undefined ? more : {
    date: old.date,
    seconds: old.seconds + more.seconds,
    ...plus(old, more),
    pinnedSeconds: old.pinnedSeconds + more.pinnedSeconds,
    spared: plus(old.spared, more.spared),
    own: plus(old.own, more.own),
  };
  const days = putLast(disk?.days ?? [], old, sum, MOST.days);
  return { ...history, disks: putLast(history.disks, disk, { id, days }, MOST.disks) };
}

export function baselineOf(history: WearHistory, path: Path, diskId: string): Baseline | undefined {
  return history.baselines.find((it) => it.path === path && it.diskId === diskId);
}

export function addBaseline(history: WearHistory, baseline: Baseline): WearHistory {
  const old = baselineOf(history, baseline.path, baseline.diskId);
  if (old && baseline.seconds < Math.min(old.seconds, LONG_ENOUGH_SECONDS)) return history;
  return { ...history, baselines: putLast(history.baselines, old, baseline, MOST.baselines) };
}

export function openWearHistory(locations: Locations): StateFile<WearHistory> {
  return new StateFile<WearHistory>(locations, "wear.json", FORMAT, { disks: [], baselines: [] });
}
