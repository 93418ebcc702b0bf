// Each step of the write cache runs in a child process, which can wait for a disk for as long as it
// takes.
import { messageOf } from "../../base/errors.ts";
import { readUnwrittenBytes } from "../../linux/memory/meminfo.ts";
import { CHILD_COMMAND } from "../../linux/process/child_names.ts";
import { askChild, type Job } from "../../linux/process/job.ts";
import { spawn } from "../../linux/process/process.ts";
import { notify } from "../../systemd/notify.ts";
import { RAM_LAYOUT } from "../store/ram_layout.ts";
import { lastingSelfCommand } from "./rescued_executable.ts";
import { logResult, type PinTask, type TaskResult } from "./steps.ts";

export const PIN_TASK: Job = { name: "pin-task", title: "its process", revision: RAM_LAYOUT };

/** How long systemd is asked to wait for the next sign of progress. */
const EXTRA_TIME_SECONDS = 120;
const FLUSH_WATCH_MS = 2000;

/** Keeps systemd from timing out a unit that is starting or stopping. */
export function askForMoreTime(): void {
  notify(`EXTEND_TIMEOUT_USEC=${EXTRA_TIME_SECONDS * 1e6}`);
}

/** One flush of a slow disk can take minutes, and only the kernel can tell that it advances. */
function watchFlushing(onProgress: () => void): Disposable {
  let unwrittenBytes = 0;
  const timer = setInterval(() => {
    const before = unwrittenBytes;
    unwrittenBytes = readUnwrittenBytes();
    if (unwrittenBytes < before) onProgress();
  }, FLUSH_WATCH_MS);
  return { [Symbol.dispose]: () => clearInterval(timer) };
}

async function runInChild(task: PinTask, onProgress: () => void): Promise<TaskResult> {
  // Neither our death nor a Ctrl-C at our terminal should end a merge half way.
  const child = spawn(await lastingSelfCommand(task.locations, CHILD_COMMAND, PIN_TASK.name), {
    stdin: "piped",
    stdout: "piped",
    detached: true,
  });
  using _watch = watchFlushing(onProgress);
  const result = await askChild<TaskResult>(child, PIN_TASK, { content: task }, { onProgress });
  onProgress(); // the next step must not begin with what is left of this one's time
  return result;
}

/** Logs what came of the task. */
export async function runPinTask(task: PinTask, onProgress: () => void): Promise<TaskResult> {
  const result = await runInChild(task, onProgress).catch((error): TaskResult => {
    const message = `Cannot ${task.step.action}: ${messageOf(error)}`;
    return { news: [], warnings: [], failure: { message } };
  });
  logResult(result, task.previous);
  return result;
}
