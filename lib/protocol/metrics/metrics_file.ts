// The controller's metrics, in a file that node_exporter's textfile collector can read through a link.
// It is in the runtime directory, because a file on the disk that changes every few seconds is wear.
import { join } from "../../base/path.ts";
import type { Locations } from "../../config/locations.ts";
import { replaceFile } from "../../linux/files/fs.ts";
import type { Status } from "../status_file.ts";
import { readWearReport } from "../wear_report.ts";
import { metrics } from "./status_metrics.ts";
import { wearMetrics } from "./wear_metrics.ts";

/** Without a status, the file says that no controller is running. */
export function writeMetrics(locations: Locations, status: Status | undefined): void {
  const wear = status && readWearReport(locations);
  const text = [...metrics(status), ...wear ? wearMetrics(wear) : [], ""].join("\n");
  const path = join(locations.runtimeDirectory, "ramcache.prom");
  replaceFile(path, text, { mode: 0o644, durable: false });
}
