// Runs each program that ramcache drives as ramcache would, because versions differ in what they can do.
import { Failure } from "../../base/errors.ts";
import { ROOT, toPath } from "../../base/path.ts";
import { within } from "../../base/sleep.ts";
import { Inotifywait, inotifywaitVersion } from "../../linux/files/inotifywait.ts";
import { openQuietly } from "../../linux/files/page_cache.ts";
import { fstat } from "../../linux/files/stat.ts";
import { killChild } from "../../linux/process/child.ts";
import { type Argv, attempt, findProgram } from "../../linux/process/process.ts";
import { hasDeathSignal } from "../../linux/process/tied_child.ts";
import { startVmtouch } from "../../linux/process/vmtouch.ts";

/** A trial takes a moment, even on a slow machine. This only ends one that hangs. */
const TRIAL_MS = 20_000;
/** More than inotifywait 4.23 survives. */
const MANY_DIRECTORIES = 1100;

export interface Tool {
  path: string;
  version?: string;
  /** Why it does not do its job. */
  failure?: string;
}

async function inTime(trial: Promise<string | undefined>): Promise<string | undefined> {
  return await within(TRIAL_MS, trial) ? trial : "it did not answer";
}

/** Has vmtouch lock its own executable, which is small enough for any user's limit. */
async function tryVmtouch(path: string): Promise<string | undefined> {
  using file = openQuietly(null, toPath(path));
  const { pid, report, exit } = startVmtouch([file], fstat(file).size + 1);
  const failure = await inTime(report.then((result) => {
    if ("errorLine" in result) return result.errorLine || "it ended at once";
    return result.lockedBytes > 0 ? undefined : "it locked nothing";
  }));
  killChild(pid);
  await exit;
  return failure;
}

async function tryInotifywait(): Promise<string | undefined> {
  const { promise, resolve } = Promise.withResolvers<string | undefined>();
  const watcher = new Inotifywait(undefined, () => Array(MANY_DIRECTORIES).fill(ROOT), {
    onListening: () => resolve(undefined),
    onChange: () => {},
    onOverflow: () => {},
    onEnd: (cause) => resolve(cause.message),
  });
  return await inTime(promise).finally(() => watcher.stop());
}

function trySetpriv(): string | undefined {
  return hasDeathSignal() ? undefined : "it lacks --pdeathsig";
}

async function versionFrom(argv: Argv): Promise<string | undefined> {
  const { stdout, stderr } = await attempt(argv);
  return /\d+(\.\d+)+/.exec(stdout + stderr)?.[0];
}

async function examine(name: string, path: string): Promise<Omit<Tool, "path">> {
  switch (name) {
    case "vmtouch":
      return { version: await versionFrom([path]), failure: await tryVmtouch(path) };
    case "inotifywait":
      return { version: await inotifywaitVersion(), failure: await tryInotifywait() };
    case "setpriv":
      return { version: await versionFrom([path, "--version"]), failure: trySetpriv() };
    default:
      return { version: await versionFrom([path, "--version"]) };
  }
}

/** Undefined if it is not installed. */
export async function tryTool(name: string): Promise<Tool | undefined> {
  const path = findProgram(name);
  if (path === undefined) return undefined;
  try {
    return { path, ...await examine(name, path) };
  } catch (error) {
    if (error instanceof Failure) return { path, failure: error.message };
    throw error;
  }
}
