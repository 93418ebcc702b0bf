// Files that running programs hold open: they may be read for months, and never opened again.
import type { Path } from "../../base/path.ts";
import { readLink } from "../../linux/files/fs.ts";
import { unless } from "../../linux/libc.ts";
import { descriptorsOf, isOpenDirectly } from "../../linux/process/process_files.ts";
import { GONE_OR_FORBIDDEN, listProcesses } from "../../linux/process/process_tree.ts";
import { isUnrelated } from "./ignored_processes.ts";

/**
 * Returns for each held path whether all its holders use O_DIRECT. It goes by names alone, so that
 * no filesystem is asked anything, and yields after each process.
 */
export function* filesHeldOpen(): Generator<void, Map<Path, boolean>> {
  const isOnlyDirect = new Map<Path, boolean>();
  for (const pid of listProcesses()) {
    for (const link of isUnrelated(pid) ? descriptorsOf(pid) : []) {
      const path = unless([...GONE_OR_FORBIDDEN, "ENAMETOOLONG"], () => readLink(link));
      if (!path?.startsWith("/") || isOnlyDirect.get(path) === false) continue;
      isOnlyDirect.set(path, isOpenDirectly(pid, link));
    }
    yield;
  }
  return isOnlyDirect;
}

export function pathsHeldOnlyDirectly(): Path[] {
  for (const steps = filesHeldOpen();;) {
    const { done, value } = steps.next();
    if (done) return [...value.keys()].filter((path) => value.get(path));
  }
}
