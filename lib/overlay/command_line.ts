// What the write cache's commands have in common.
import type { Locations } from "../config/locations.ts";
import { EXIT, Failure } from "../errors.ts";
import { absolutePath, workingDirectory } from "../linux/fs.ts";
import { join, type Path, ROOT, toPath } from "../linux/path.ts";
import { type Context, requireRoot } from "./context.ts";
import { showProgress } from "./report.ts";

export function directoryOperand(operand: string): Path {
  if (operand === "") throw new Failure("Expected a directory, got an empty name", EXIT.usage);
  const path = toPath(operand);
  // What ".." means after a symbolic link only the kernel can tell.
  if (!path.split("/").includes("..")) return absolutePath(path);
  return path.startsWith("/") ? path : join(workingDirectory(), path);
}

/** Call it after `directoryOperand`: it leaves the working directory, which may be in a pin. */
export function commandContext(locations: Locations): Context {
  requireRoot();
  Deno.chdir(ROOT);
  return { locations, onProgress: showProgress };
}
