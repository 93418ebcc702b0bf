// What running programs have mapped: use that began before we were looking, or that we cannot hear.
import type { Path } from "../../base/path.ts";
import { unless } from "../../linux/libc.ts";
import { type Mount, readMounts, translatePath } from "../../linux/mounts/mount_table.ts";
import { sharesMountsWith } from "../../linux/mounts/namespaces.ts";
import { readMappingsOf } from "../../linux/process/process_files.ts";
import { GONE_OR_FORBIDDEN, listProcesses } from "../../linux/process/process_tree.ts";
import { isUnrelated } from "./ignored_processes.ts";
import type { UsageScope } from "./usage_scope.ts";

/** A program maps most of its files as it starts, so this many scans follow it closely. */
const YOUNG_SCANS = 3;
/** After that, only one scan in this many looks at the program, since each look reads its maps. */
const FULL_EVERY = 10;

interface Mapped {
  processes: number;
  /** How many of `processes` have started since the last scan. */
  newProcesses: number;
}

/** Counts the processes that map each file to read it. */
export class MappingScanner {
  #taken = 0;
  /** The scan that first met each process. */
  #met = new Map<number, number>();

  /** Yields after each process, so that the caller can do other work meanwhile. */
  *take(
    usage: { scope: UsageScope },
    mustBeFull: boolean,
  ): Generator<void, Map<Path, Mapped>> {
    const now = this.#taken++;
    const isFull = mustBeFull || now % FULL_EVERY === 0;
    this.#met = new Map(listProcesses().map((pid) => [pid, this.#met.get(pid) ?? now]));
    const files = new Map<Path, Mapped>();
    const ourMounts = readMounts();
    for (const [pid, first] of this.#met) {
      if (!isFull && now - first >= YOUNG_SCANS) continue;
      for (const path of filesMappedBy(pid, usage.scope, ourMounts)) {
        const mapped = files.get(path) ?? { processes: 0, newProcesses: 0 };
        mapped.processes++;
        mapped.newProcesses += Number(first === now && now > 0);
        files.set(path, mapped);
      }
      yield;
    }
    return files;
  }
}

function filesMappedBy(pid: number, scope: UsageScope, ourMounts: readonly Mount[]): Set<Path> {
  const mappings = isUnrelated(pid) === true ? readMappingsOf(pid) : new Map<Path, bigint>();
  if (mappings.size === 0 || sharesMountsWith(pid)) {
    return new Set([...mappings.keys()].flatMap((path) => scope.creditFor(path) ?? []));
  }
  // A sandbox has its own names for files: Flatpak shows a program's deployment at /app.
  const theirMounts = unless([...GONE_OR_FORBIDDEN, "EINVAL"], () => readMounts(pid)) ?? [];
  return new Set(
    [...mappings].flatMap(([path, inode]) =>
      [...new Set([path, ...translatePath(path, theirMounts, ourMounts)])].flatMap((ours) => {
        const credited = scope.creditFor(ours);
        const isInSnap = credited !== undefined && credited !== ours;
        return isInSnap || scope.examine(ours)?.inode === inode ? credited! : [];
      })
    ),
  );
}
