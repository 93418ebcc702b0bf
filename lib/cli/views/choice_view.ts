// What `pin --auto` has chosen, for people.
import { display } from "../../base/escape.ts";
import { paint, table } from "../../base/output/output.ts";
import { basename } from "../../base/path.ts";
import { formatBytes, formatDuration } from "../../base/units.ts";
import type { Measurement } from "../../protocol/wear.ts";
import type { Choice, Pick } from "../../write_cache/auto/choice.ts";
import { holdsLogs } from "../../write_cache/auto/ruled_out.ts";
import { atLeastNothing, minus, perDay, plus } from "../../write_cache/wear/amounts.ts";
import { formatFlushes, formatWear, formatWriters } from "./wear_amounts.ts";

const MOST_LEFT = 5;
/** From this share of a disk's bytes on, a user would notice that `ramcache wear` shows more. */
const BURST_WORTH_TELLING = 0.1;

function whatIsLost({ path, syncs }: Pick): string {
  if (holdsLogs(path)) return "log lines";
  return syncs > 0 ? "commits" : "changes";
}

function pickRows(picks: readonly Pick[], intervalSeconds: number): string[] {
  const rows = picks.map((pick) => {
    const { bytes, flushes } = atLeastNothing(pick.saving);
    const loss = `${formatDuration(intervalSeconds)} of ${whatIsLost(pick)}`;
    const who = formatWriters(pick.writers);
    return [display(pick.path), formatBytes(bytes), formatFlushes(flushes), loss, who];
  });
  const heading = ["Pin", "Saves a day", "Flushes", "A power cut loses", "Who"];
  const [first, ...rest] = table([heading, ...rows], "lrr");
  return [paint("bold", first!), ...rest];
}

function outlook({ picks, bursts }: Choice, { disks, seconds }: Measurement): string[] {
  return disks.flatMap(({ disk, total }) => {
    const savings = picks.filter((pick) => pick.disk === disk).map(({ saving }) => saving);
    if (savings.length === 0) return [];
    const burst = plus(...bursts.filter((burst) => burst.disk === disk));
    const now = perDay(atLeastNothing(minus(total, burst)), seconds);
    const then = atLeastNothing(minus(now, plus(...savings)));
    return [
      `${basename(disk)} is given ${formatWear(now)} a day. Expect about ${formatWear(then)}.`,
      ...burst.bytes > total.bytes * BURST_WORTH_TELLING
        ? [`That leaves out ${formatBytes(burst.bytes)} of one-off writes.`]
        : [],
    ];
  });
}

export function describeChoice(
  choice: Choice,
  measurement: Measurement,
  intervalSeconds: number,
): string[] {
  const { picks, left } = choice;
  const measured = `Measured over ${formatDuration(measurement.seconds)}.`;
  const chosen = picks.length === 0
    ? [`${measured} Nothing that is not pinned yet would gain from a pin.`]
    : [measured, "", ...pickRows(picks, intervalSeconds), "", ...outlook(choice, measurement)];
  return [
    ...chosen,
    ...left.slice(0, MOST_LEFT)
      .map(({ path, refusal }) => `${display(path)} stays on the disk: ${refusal}.`),
  ];
}
