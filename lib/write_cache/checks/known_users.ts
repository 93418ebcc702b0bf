// A try to pin or unpin holds up the directory's programs, so it is not repeated against the very
// processes that defeated the last one.
import { ignoring } from "../../base/errors.ts";
import type { Path } from "../../base/path.ts";
import { isPinMount } from "../../config/pin_names.ts";
import { O, open } from "../../linux/fd.ts";
import { stat } from "../../linux/files/stat.ts";
import { SystemError } from "../../linux/libc.ts";
import { type Mount, mountHolding, readMounts } from "../../linux/mounts/mount_table.ts";
import { diskUsers, findUsers } from "./busy_processes.ts";
import { findWatchers, watchesAmong, watchesOn } from "./watchers.ts";

/**
 * In a disk copy this finds only the watches on its top, since the others would take a walk of the
 * tree.
 */
function watchersOf(path: Path, inode: bigint, mount: Mount): number[] {
  if (isPinMount(mount)) return findWatchers(watchesOn(mount));
  using top = open(path, O.PATH);
  return findWatchers(watchesAmong(new Set([inode]), top, mount));
}

/** Who is using what shows at `path` now. Our read cache, which would make way, does not count. */
export function usersOf(path: Path): number[] {
  return ignoring(SystemError, () => {
    const mount = mountHolding(path, readMounts());
    const { device, inode } = stat(path);
    const users = findUsers(diskUsers(path, device, mount)).map(({ pid }) => pid);
    return [...new Set([...users, ...mount ? watchersOf(path, inode, mount) : []])];
  }) ?? [];
}

/** The files that programs have open for writing in what shows at `path` now. */
export function filesBeingWritten(path: Path): Path[] {
  return ignoring(SystemError, () => {
    const copy = diskUsers(path, stat(path).device, mountHolding(path, readMounts()));
    return findUsers(copy).filter(({ writes }) => writes).map((use) => use.path);
  }) ?? [];
}

export function areAllStillUsing(path: Path, pids: readonly number[]): boolean {
  if (pids.length === 0) return false;
  const users = usersOf(path);
  return pids.every((pid) => users.includes(pid));
}
