import { setTimeout as sleep } from "node:timers/promises";
import { EXIT } from "../../base/errors.ts";
import { formatJson, isInteractive, print, table } from "../../base/output/output.ts";
import { redrawer } from "../../base/output/redraw.ts";
import { ROOT, toText } from "../../base/path.ts";
import type { Locations } from "../../config/locations.ts";
import { effectiveUid } from "../../linux/process/process.ts";
import { askBriefly, controllerAnswers } from "../../protocol/client.ts";
import { metrics } from "../../protocol/metrics/status_metrics.ts";
import { wearMetrics } from "../../protocol/metrics/wear_metrics.ts";
import { readLiveStatus } from "../../protocol/status_file.ts";
import { ROOT_KNOWS_WHY } from "../../protocol/warning.ts";
import { readWearReport } from "../../protocol/wear_report.ts";
import { listPins, statusOf } from "../../write_cache/status.ts";
import { ROLLBACKS } from "../../write_cache/store/status_lists.ts";
import { privatePinWarnings } from "../../write_cache/warnings.ts";
import type { CommandSpec } from "../command.ts";
import { directoriesForJson } from "../views/breakdown_view.ts";
import { askForActivity, pinRows, rollbackRows, unattendedPinRows } from "../views/status_pins.ts";
import { adviceToStart, readService, serviceRows } from "../views/status_service.ts";
import { describeStatus, unlessStuck, warningRows } from "../views/status_view.ts";

const WATCH_INTERVAL_MS = 1000;

interface Options {
  json?: boolean;
  prometheus?: boolean;
  watch?: boolean;
}

async function report(
  locations: Locations,
  { json, prometheus }: Options,
): Promise<{ running: boolean; lines: string[] }> {
  const [activity, answers, breakdown, service] = await Promise.all([
    askForActivity(locations),
    controllerAnswers(locations),
    // The names may be private, so they are not in status.json.
    prometheus ? undefined : askBriefly(locations, "directories", {}),
    prometheus ? undefined : readService(locations),
  ]);
  const now = Date.now() / 1000;
  const live = readLiveStatus(locations);
  const pinWarnings = privatePinWarnings(locations, live !== undefined);
  const unattended = live ? [] : listPins(locations);
  const pins = unattended.filter(({ mounted }) => mounted).map(statusOf);
  const warnings = (live?.warnings ?? [])
    .map((text) => effectiveUid() === 0 ? text.replace(ROOT_KNOWS_WHY, "") : text);
  const written = live && { ...live, warnings: [...new Set([...warnings, ...pinWarnings])] };
  const current = written && unlessStuck(written, now, answers);
  const running = current !== undefined;
  if (prometheus) {
    const wear = running && readWearReport(locations);
    return { running, lines: [...metrics(current, pins), ...wear ? wearMetrics(wear) : []] };
  }
  const directories = running && answers ? breakdown : undefined;
  const rollbacks = ROLLBACKS.read(locations);
  if (json) {
    const top_directories = directories && directoriesForJson(directories);
    const fields = {
      running,
      ...current ?? { warnings: pinWarnings, ...pins.length > 0 && { pins } },
      top_directories,
      ...rollbacks.length > 0 &&
        {
          rollbacks: rollbacks.map(({ path, toEpoch }) => ({
            path: toText(path),
            to_epoch: toEpoch,
          })),
        },
      service,
    };
    return { running, lines: formatJson(fields).split("\n") };
  }
  const lines = current
    ? describeStatus(
      current,
      now,
      serviceRows(service),
      [...pinRows(current, now, activity), ...rollbackRows(rollbacks)],
      directories,
    )
    : [
      `No controller is running. ${adviceToStart(service)}`,
      ...table([
        ...serviceRows(service),
        ...unattendedPinRows(unattended, now),
        ...rollbackRows(rollbacks),
        ...warningRows(pinWarnings),
      ]),
    ];
  return { running, lines };
}

/** Into a pipe or a file, each report follows the one before. */
async function watch(locations: Locations, options: Options): Promise<never> {
  const show = isInteractive(Deno.stdout) ? redrawer() : (lines: string[]) => print(...lines, "");
  for (;;) {
    show((await report(locations, options)).lines);
    await sleep(WATCH_INTERVAL_MS);
  }
}

export const status: CommandSpec<Options> = {
  name: "status",
  summary: "show what is in RAM; exits 3 if no controller is running",
  example: "ramcache status --watch",
  options: [
    { flags: "--json", description: "print status.json, and the service's state" },
    {
      flags: "--prometheus",
      description: "print metrics for node_exporter's textfile collector",
      conflicts: ["json"],
    },
    { flags: "--watch", description: "redraw every second, until Ctrl-C" },
  ],
  async run({ options, locations }) {
    Deno.chdir(ROOT); // the runtime starts no child once its working directory is deleted
    if (options.watch) return await watch(locations, options);
    const { running, lines } = await report(locations, options);
    print(...lines);
    return running ? EXIT.done : EXIT.notRunning;
  },
};
