import { dirname, isWithin, join, normalize, type Path } from "../../base/path.ts";
import { counter } from "../counters.ts";
import { listDirectory } from "../files/directory.ts";
import { readKernelFile } from "../files/fs.ts";
import { unless } from "../libc.ts";
import { type Mount, readMounts } from "../mounts/mount_table.ts";

export interface Cgroup {
  version: 1 | 2;
  directory: Path;
  /** The highest ancestor that we can see. */
  mountPoint: Path;
}

/** Finds the cgroup that controls memory, given the text of /proc/PID/cgroup. */
export function locateMemoryCgroup(
  membership: string,
  mounts: readonly Mount[],
): Cgroup | undefined {
  const v1 = /^\d+:(?:[^:]*,)?memory(?:,[^:]*)?:(.*)$/m.exec(membership);
  const name = (v1 ?? /^0::(.*)$/m.exec(membership))?.[1] as Path | undefined;
  if (name === undefined || name.startsWith("/..")) return undefined; // outside our namespace
  const mount = mounts.findLast(({ type, filesystemOptions, root }) =>
    (v1 ? type === "cgroup" && filesystemOptions.includes("memory") : type === "cgroup2") &&
    isWithin(name, root)
  );
  return mount && {
    version: v1 ? 1 : 2,
    directory: normalize(`${mount.point}/${name.slice(mount.root.length)}` as Path),
    mountPoint: mount.point,
  };
}

/** Raspberry Pi OS boots with cgroup v2, but without that controller. */
function offersMemory({ mountPoint }: Cgroup): boolean {
  const file = join(mountPoint, "cgroup.controllers");
  return /\bmemory\b/.test(unless(["ENOENT", "EACCES"], () => readKernelFile(file)) ?? "memory");
}

export function findMemoryCgroup(pid: number | "self" = "self"): Cgroup | undefined {
  const membership = unless(["ENOENT"], () => readKernelFile(`/proc/${pid}/cgroup`));
  const found = membership === undefined ? undefined : locateMemoryCgroup(membership, readMounts());
  return found?.version === 2 && !offersMemory(found) ? undefined : found;
}

/** A cgroup and its ancestors, nearest first. */
export function lineage(cgroup: Cgroup): Cgroup[] {
  if (cgroup.directory === cgroup.mountPoint) return [cgroup];
  return [cgroup, ...lineage({ ...cgroup, directory: dirname(cgroup.directory) })];
}

/** How the kernel answers about a cgroup that has been removed, or is closed to us. */
export const GONE_OR_CLOSED = ["ENOENT", "ENODEV", "EACCES"] as const;

/** Visits a cgroup and those below it, parents first. Where `visit` returns false, it goes no deeper. */
export function walkCgroups(directory: Path, visit: (directory: Path) => boolean | void): void {
  if (visit(directory) === false) return;
  const entries = unless(GONE_OR_CLOSED, () => listDirectory(directory)) ?? [];
  for (const { name, kind } of entries) {
    if (kind === "directory") walkCgroups(join(directory, name), visit);
  }
}

export const MEMORY_FILES = {
  1: { limits: ["memory.limit_in_bytes"], usage: "memory.usage_in_bytes" },
  2: { limits: ["memory.max", "memory.high"], usage: "memory.current" },
} as const;

/** No limit is "max" on v2, and nearly 2^63 on v1. */
export function parseLimit(text: string): number {
  const bytes = Number(text);
  return bytes < 2 ** 62 ? bytes : Infinity;
}

/** The page cache that the kernel can drop, in memory.stat. It includes the cgroup's descendants. */
export function parseCacheBytes(text: string, version: 1 | 2): number {
  const field = (key: string) => counter(text, version === 1 ? `total_${key}` : key) ?? 0;
  return field("active_file") + field("inactive_file");
}
