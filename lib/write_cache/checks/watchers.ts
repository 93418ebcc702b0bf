// A watch stays with the inode that it was set on. So a program that watches a directory hears
// nothing once the other copy shows there, and it counts as a user.
import { ignoring } from "../../base/errors.ts";
import { join, toPath } from "../../base/path.ts";
import { sleepSync } from "../../base/sleep.ts";
import type { Fd } from "../../linux/fd.ts";
import { listDirectory } from "../../linux/files/directory.ts";
import { handleOf } from "../../linux/files/file_handle.ts";
import { statCached } from "../../linux/files/stat.ts";
import { SystemError } from "../../linux/libc.ts";
import { type Mount, mountHolding, readMounts } from "../../linux/mounts/mount_table.ts";
import { describeProcess, listProcesses } from "../../linux/process/process_tree.ts";
import { isController } from "../../linux/process/untracked_reads.ts";
import { type Watch, watchesOf } from "../../linux/process/watches.ts";
import { serviceOf } from "../../systemd/restart_plan.ts";
import { CONTROLLER_UNIT } from "../../systemd/units.ts";
import { Busy, LASTING_MS, MAX_NAMED, nameProcess } from "./busy_processes.ts";

/** Whether a watch is on the copy of the directory that is about to go out of sight. */
export type WatchFilter = (watch: Watch) => boolean;

const JOURNAL = toPath("/var/log/journal");
/** Where a btrfs handle names its subvolume, and the length of the header of a stored handle. */
const HEX_DIGITS = { subvolume: [16, 32], header: 16 } as const;

/**
 * Whoever follows the journal watches its directories. If journald writes there, they also have its
 * files open. If it does not, there is nothing for them to miss.
 */
function journalInodesOn(device: number): bigint[] {
  if (mountHolding(JOURNAL, readMounts())?.device !== device) return [];
  return ignoring(SystemError, () => {
    const paths = [JOURNAL, ...listDirectory(JOURNAL).map(({ name }) => join(JOURNAL, name))];
    return paths.map((path) => statCached(path, { follow: false }).inode);
  }) ?? [];
}

/** Matches the watches in a pin, whose mount has a device of its own. */
export function watchesOn({ device }: Mount): WatchFilter {
  const harmless = journalInodesOn(device);
  return (watch) => watch.device === device && !harmless.includes(watch.inode);
}

/**
 * Matches the watches in the disk copy at `top`. Each subvolume of btrfs numbers its inodes by
 * itself.
 */
export function watchesAmong(inodes: ReadonlySet<bigint>, top: Fd, mount: Mount): WatchFilter {
  const isOnDisk = watchesOn(mount);
  const subvolume = mount.type === "btrfs"
    ? handleOf(top).slice(HEX_DIGITS.header).slice(...HEX_DIGITS.subvolume)
    : undefined;
  return (watch) =>
    isOnDisk(watch) && inodes.has(watch.inode) &&
    (subvolume === undefined || watch.handle?.slice(...HEX_DIGITS.subvolume) === subvolume);
}

/** A controller and its children set their watches anew when the mounts change. */
function isOurs(pid: number): boolean {
  const process = describeProcess(pid);
  const parent = process && describeProcess(process.parent);
  return [process, parent].some((summary) => summary !== undefined && isController(summary)) ||
    serviceOf(pid) === CONTROLLER_UNIT.name;
}

export function findWatchers(filter: WatchFilter): number[] {
  return listProcesses().filter((pid) => watchesOf(pid, () => isOurs(pid)).some(filter));
}

/** Refuses at the first look, because programs are waiting at the barrier meanwhile. */
export function refuseWatchers(filter: WatchFilter): void {
  const pids = findWatchers(filter);
  if (pids.length === 0) return;
  const more = pids.length > MAX_NAMED ? ` and ${pids.length - MAX_NAMED} more` : "";
  const names = pids.slice(0, MAX_NAMED).map(nameProcess).join(", ") + more;
  const verb = pids.length > 1 ? "watch" : "watches";
  throw new Busy(`${names} ${verb} it for changes, and would hear of no more`, false, pids);
}

export function refuseLastingWatchers(filter: WatchFilter): void {
  if (findWatchers(filter).length === 0) return;
  sleepSync(LASTING_MS);
  refuseWatchers(filter);
}
