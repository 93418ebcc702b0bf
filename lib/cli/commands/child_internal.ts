// The processes that ramcache starts of itself. Each loads only the code that it needs.
import { CHILD_COMMAND, type ChildName } from "../../linux/process/child_names.ts";
import type { CommandSpec } from "../command.ts";

const CHILDREN: Record<ChildName, (operands: string[]) => Promise<void>> = {
  // Jobs, which answer their parent: see lib/linux/process/job.ts.
  "scan": async () => (await import("../../read_cache/rank/scan_process.ts")).serveScan(),
  "survey": async () =>
    (await import("../../read_cache/directories/survey_process.ts")).serveSurvey(),
  "pin-task": async () => (await import("../../write_cache/keeper/pin_task.ts")).servePinTask(),
  // Standbys, which take over from a parent that has gone: see `startStandby`.
  "forward-calls": async () => (await import("../../linux/fuse/forwarder.ts")).serveForwarder(),
  "answer-file-calls": async () =>
    (await import("../../linux/process/file_watch.ts")).answerUntilAllHaveGone(),
  "release-cgroup": async (operands) =>
    (await import("../../nocache/cgroup_release.ts")).releaseAbandoned(operands),
};

export const child: CommandSpec = {
  name: CHILD_COMMAND,
  summary: "do a piece of work for another process of ramcache",
  internal: true,
  operands: [
    { name: "<NAME>", description: "the work", choices: Object.keys(CHILDREN) },
    { name: "[OPERAND...]", description: "what it needs to know" },
  ],
  run: ({ operands: [name, ...rest] }) => CHILDREN[name as ChildName](rest),
};
