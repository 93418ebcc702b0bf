// Carrying out one step of the write cache. A step blocks its thread, so ./pin_task_process.ts runs
// it in a child.
import { EXIT, Failure } from "../../base/errors.ts";
import { quote } from "../../base/escape.ts";
import { overlaps, type Path } from "../../base/path.ts";
import { readAwaitedMounts } from "../../linux/mounts/fstab.ts";
import { serveJob } from "../../linux/process/job.ts";
import { suspendPaths } from "../../protocol/suspend_path.ts";
import { resolveTrusted } from "../checks/eligibility.ts";
import { areAllStillUsing, usersOf } from "../checks/known_users.ts";
import { recover, type Results, sync, unpin } from "../operations.ts";
import { pin } from "../pin.ts";
import { describeKept, describeOutcome } from "../report.ts";
import { listPins } from "../status.ts";
import type { Context } from "../store/context.ts";
import { emptyPin } from "./empty.ts";
import { PIN_TASK } from "./pin_task_process.ts";
import type { EmptyStep, PinStep, PinTask, Step, TaskResult } from "./steps.ts";

function summarize({ outcomes, failures }: Results, step: Step): TaskResult {
  const why = "why" in step ? ` (${step.why})` : "";
  const news = outcomes.filter(({ result }) => result !== "synced" && result !== "not-saved")
    .map((outcome) => describeOutcome(outcome) + why);
  const warnings = outcomes.flatMap(describeKept);
  if (failures.length === 0) return { news, warnings };
  const message = failures.map(({ message }) => message).join("\n");
  const isOnlyBusy = failures.every(({ exitCode }) => exitCode === EXIT.busy);
  if (!isOnlyBusy) return { news, warnings, failure: { message } };
  return { news, warnings, failure: { message, users: step.path ? usersOf(step.path) : [] } };
}

function makePin(context: Context, step: PinStep, areaBytes: number): TaskResult {
  const { path, origin, why } = step;
  if (origin !== "configured" && resolveTrusted(path) !== path) {
    throw new Failure(`Cannot pin ${quote(path)}: it has become a symbolic link`);
  }
  // The disk would hide the pin, or systemd take the pin for the disk and never mount that.
  const awaited = readAwaitedMounts().find((point) => overlaps(point, path));
  if (awaited !== undefined) {
    throw new Failure(
      `Cannot pin ${quote(path)}: ${quote(awaited)} is in /etc/fstab, and not mounted yet`,
    );
  }
  const { alreadyPinned, recovered, warnings } = pin(context, { ...step, areaBytes });
  if (alreadyPinned) return { news: [], warnings };
  const earlier = summarize({ outcomes: recovered ? [recovered] : [], failures: [] }, step);
  return {
    news: [...earlier.news, `Pinned ${quote(path)} (${why})`],
    warnings: [...earlier.warnings, ...warnings],
    pinned: true,
  };
}

async function empty(context: Context, step: EmptyStep): Promise<TaskResult> {
  const { isPinnedAgain, hasRestarted, warnings, ...results } = await emptyPin(context, step);
  const summary = summarize(results, step);
  const news = isPinnedAgain ? [`Emptied ${quote(step.path)} (${step.why})`] : summary.news;
  return { ...summary, news, warnings: [...summary.warnings, ...warnings], hasRestarted };
}

async function runStep(context: Context, { step, areaBytes }: PinTask): Promise<TaskResult> {
  switch (step.action) {
    case "pin":
      return makePin(context, step, areaBytes!);
    case "recover":
      return summarize(recover(context), step);
    case "sync":
      return summarize(sync(context, step.path ?? step.ids), step);
    case "unpin":
      return summarize(
        unpin({ ...context, isShutdown: step.isShutdown }, step.path ?? step.ids),
        step,
      );
    case "empty":
      return await empty(context, step);
  }
}

/** The directories on which the step may mount or unmount something. */
function affectedPaths({ step, locations }: PinTask): Path[] {
  if (step.action === "sync" || step.action === "empty") return []; // the latter sees to it itself
  if (step.path !== undefined) return [step.path];
  return listPins(locations)
    .filter(({ id, mounted }) =>
      step.action === "unpin" ? step.ids?.includes(id) ?? true : !mounted
    )
    .map(({ path }) => path);
}

export async function performTask(task: PinTask, onProgress: () => void): Promise<TaskResult> {
  const { locations, step, previous } = task;
  const path = step.action === "sync" ? undefined : step.path;
  if (path !== undefined && areAllStillUsing(path, previous?.users ?? [])) {
    return { news: [], warnings: [], failure: previous };
  }
  await using _suspended = await suspendPaths(locations, affectedPaths(task));
  try {
    return await runStep({ locations, onProgress }, task);
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    return summarize({ outcomes: [], failures: [error] }, step);
  }
}

/** The child's side of ./pin_task_process.ts. */
export function servePinTask(): Promise<void> {
  return serveJob<PinTask, TaskResult>(PIN_TASK, async (task, parent) => ({
    content: await performTask(task, () => parent.report(1)),
  }));
}
