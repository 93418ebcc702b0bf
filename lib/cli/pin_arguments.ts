// What the write cache's commands have in common.
import { EXIT, Failure } from "../base/errors.ts";
import { join, type Path, ROOT } from "../base/path.ts";
import type { Locations } from "../config/locations.ts";
import { absolutePath, workingDirectory } from "../linux/files/fs.ts";
import { userPath } from "../linux/process/working_directory.ts";
import { report, showProgress } from "../write_cache/report.ts";
import { type Context, requireRoot } from "../write_cache/store/context.ts";
import type { OptionSpec } from "./command.ts";

export const RESTART_OPTION: OptionSpec = {
  flags: "--restart",
  description: "stop the services and containers in the way, and start them again",
};

/** Prints the failures, and returns the exit code. */
export function reportFailures(failures: Failure[]): number {
  const code = report({ outcomes: [], failures });
  return failures.length === 1 ? failures[0]!.exitCode : code;
}

export function directoryOperand(operand: string): Path {
  if (operand === "") {
    throw new Failure(
      "Expected a directory or a file, got an empty name. Give its path",
      EXIT.usage,
    );
  }
  const path = userPath(operand);
  // What ".." means after a symbolic link only the kernel can tell.
  if (!path.split("/").includes("..")) return absolutePath(path);
  return path.startsWith("/") ? path : join(workingDirectory(), path);
}

/** This leaves the working directory, which may be in a pin. So call `directoryOperand` first. */
export function commandContext(locations: Locations): Context {
  requireRoot();
  Deno.chdir(ROOT);
  return { locations, onProgress: showProgress };
}
