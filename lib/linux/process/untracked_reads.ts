// How the controller recognises reads that are not use: those of a command under `nocache`,
// whichever engine it has, and of ramcache's own tools. Such a process takes a name of its own. The
// wrapper also adopts orphans, so it is an ancestor of all that it runs.
import type { Path } from "../../base/path.ts";
import { open } from "../fd.ts";
import { unless } from "../libc.ts";
import {
  adoptOrphans,
  describeProcess,
  type ProcessSummary,
  setProcessName,
} from "./process_tree.ts";

const WRAPPER_NAME = "ramcache:nc";
const TOOL_NAME = "ramcache:tool";
/** A compiled executable has this name from its file. A launcher's would be "deno". */
const CONTROLLER_NAME = "ramcache";

/**
 * A name is gone with its process, which may be before the controller looks. So the process also
 * holds this file open, and fanotify tells every controller when it comes and goes. Any user can
 * open it, whatever their runtime directory, and nothing else has had a use for it in years.
 * It has to be a regular file: a device gives no events with a descriptor.
 */
export const ANNOUNCEMENT_FILE = "/proc/execdomains" as Path;

function announce(name: string): void {
  setProcessName(name);
  unless(["ENOENT", "EACCES", "EPERM"], () => open(ANNOUNCEMENT_FILE));
}

export function markAsWrapper(): void {
  announce(WRAPPER_NAME);
  adoptOrphans();
}

/** What this process and its children read from now on does not count as use. */
export function markReadsUntracked(): void {
  unless(["ENOENT", "EACCES", "EROFS"], () => announce(TOOL_NAME));
}

export function hasUntrackedReads({ name }: ProcessSummary): boolean {
  return name === WRAPPER_NAME || name === TOOL_NAME;
}

/**
 * A controller opens files that have just been written, and its workers map all that it locks.
 * Another controller must not take that for use. A controller does not open ANNOUNCEMENT_FILE: an
 * announcement that lasted for months would hide every process that ends quickly.
 */
export function markAsController(): void {
  unless(["ENOENT", "EACCES", "EROFS"], () => setProcessName(CONTROLLER_NAME));
}

export function isController({ name }: ProcessSummary): boolean {
  return name === CONTROLLER_NAME;
}

export function isBelowWrapper(pid: number = Deno.pid): boolean {
  const parent = describeProcess(pid)?.parent;
  if (!parent) return false;
  return describeProcess(parent)?.name === WRAPPER_NAME || isBelowWrapper(parent);
}
