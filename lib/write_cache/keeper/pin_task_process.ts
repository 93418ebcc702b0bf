// Each step of the write cache runs in a child process, which can wait for a disk for as long as it
// takes. The child reads a task, writes a space whenever it has advanced, and then the result.
import { Failure, messageOf } from "../../base/errors.ts";
import { readUnwrittenBytes } from "../../linux/memory/meminfo.ts";
import { feed, spawn } from "../../linux/process/process.ts";
import { notify } from "../../systemd/notify.ts";
import { RAM_LAYOUT } from "../store/ram_layout.ts";
import { lastingSelfCommand } from "./rescued_executable.ts";
import { logResult, type PinTask, type TaskResult } from "./steps.ts";

export const PIN_TASK_COMMAND = "internal-pin-task";

/** How long systemd is asked to wait for the next sign of progress. */
const EXTRA_TIME_SECONDS = 120;
const FLUSH_WATCH_MS = 2000;

/** For a unit that is starting or stopping. */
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

async function askChild(task: PinTask, onProgress: () => void): Promise<TaskResult> {
  // Neither our death nor a Ctrl-C at our terminal should end a merge half way.
  const child = spawn(await lastingSelfCommand(task.locations, PIN_TASK_COMMAND), {
    stdin: "piped",
    stdout: "piped",
    detached: true,
  });
  using _watch = watchFlushing(onProgress);
  await feed(child, new TextEncoder().encode(JSON.stringify({ ...task, layout: RAM_LAYOUT })));
  let text = "";
  const decoder = new TextDecoder();
  for await (const bytes of child.stdout) {
    text = (text + decoder.decode(bytes, { stream: true })).trimStart();
    onProgress();
  }
  const { success, signal, code } = await child.status;
  if (success) return JSON.parse(text);
  throw new Failure(`its process ended (${signal ?? `exit code ${code}`})`);
}

/** Logs what came of the task. */
export async function runPinTask(task: PinTask, onProgress: () => void): Promise<TaskResult> {
  const result = await askChild(task, onProgress).catch((error): TaskResult => {
    const message = `Cannot ${task.step.action}: ${messageOf(error)}`;
    return { news: [], warnings: [], failure: { message } };
  });
  logResult(result, task.previous);
  return result;
}
