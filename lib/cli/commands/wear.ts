import { log } from "../../base/output/log.ts";
import { print, printJson } from "../../base/output/output.ts";
import type { Locations } from "../../config/locations.ts";
import { effectiveUid } from "../../linux/process/process.ts";
import { controllerIsRunning } from "../../protocol/client.ts";
import { wearMetrics } from "../../protocol/metrics/wear_metrics.ts";
import type { WearAnswer } from "../../protocol/wear.ts";
import { readWearReport, type WearReport } from "../../protocol/wear_report.ts";
import { listPins } from "../../write_cache/status.ts";
import { DAY_SECONDS } from "../../write_cache/wear/amounts.ts";
import { fullReport, publicReport } from "../../write_cache/wear/report.ts";
import type { CommandSpec } from "../command.ts";
import { askController, awaitController, sample, secondsOption } from "../measuring.ts";
import { describeWear } from "../views/wear_view.ts";

/** The kernel holds unsynced writes back for 30 s, so this sees them reach the disk twice. */
const DEFAULT_SECONDS = 60;

interface Options {
  seconds?: string;
  json?: boolean;
  prometheus?: boolean;
}

async function measure(locations: Locations, seconds: number): Promise<WearAnswer> {
  const meter = await sample(locations, seconds);
  const answer = meter.answer(Infinity);
  if (effectiveUid() !== 0) return answer;
  for (const problem of [meter.problem, meter.recorder.file.problem]) {
    if (problem) log.warn(problem);
  }
  // The controller's history is up to six hours newer than its file.
  return { ...answer, history: (await askController(locations, 0) ?? answer).history };
}

async function reportForRoot(locations: Locations, seconds?: number): Promise<WearReport> {
  const window = { leastSeconds: DEFAULT_SECONDS, wantedSeconds: DAY_SECONDS };
  const answer = (seconds === undefined ? await awaitController(locations, window) : undefined) ??
    await measure(locations, seconds ?? DEFAULT_SECONDS);
  return fullReport(answer, listPins(locations).map(({ path }) => path));
}

async function reportForOthers(locations: Locations, seconds?: number): Promise<WearReport> {
  const isPublished = seconds === undefined && controllerIsRunning(locations);
  const published = isPublished ? readWearReport(locations) : undefined;
  return published ?? publicReport(await measure(locations, seconds ?? DEFAULT_SECONDS), []);
}

export const wear: CommandSpec<Options> = {
  name: "wear",
  summary: "show what writes to each disk, and what pins have saved",
  example: "sudo ramcache wear",
  details: `Gives the bytes and flushes of each disk by its own counters, and the directories and
services that cause them. It takes the controller's last day, or the time since the pins
last changed. With no controller it measures for a minute. It changes nothing, and only
root sees directories.`,
  options: [
    { flags: "--seconds <N>", description: "measure for N seconds from now" },
    { flags: "--json", description: "print the figures as JSON" },
    { flags: "--prometheus", description: "print the figures as metrics", conflicts: ["json"] },
  ],
  untrackedReads: true,
  async run({ options, locations }) {
    const seconds = options.seconds === undefined ? undefined : secondsOption(options.seconds);
    const report = await (effectiveUid() === 0 ? reportForRoot : reportForOthers)(
      locations,
      seconds,
    );
    if (options.json) printJson(report);
    else print(...(options.prometheus ? wearMetrics : describeWear)(report));
  },
};
