// Emptying and removing a command's cgroup: our own, or that of a wrapper that was killed.
import { setTimeout as sleep } from "node:timers/promises";
import { Failure } from "../base/errors.ts";
import { basename, dirname, join, type Path, toPath, toText } from "../base/path.ts";
import { listDirectory } from "../linux/files/directory.ts";
import { hasErrno, unless } from "../linux/libc.ts";
import type { Site } from "../linux/memory/cgroup_site.ts";
import { CommandCgroup } from "../linux/memory/command_cgroup.ts";
import { HelperProcess } from "../linux/process/helper_process.ts";
import { type Argv, childCommand, findProgram } from "../linux/process/process.ts";
import { isAlive } from "../linux/process/process_tree.ts";

const NAME = /^ramcache-nocache-(\d+)-[0-9a-f]+$/;
/** The user is waiting for the wrapper to end, so the last steps are looked at often. */
const POLL_MS = 2;
/** The kernel adds up a cgroup's counts every 2 s, so only after this is a count of 0 sure. */
const COUNTS_SETTLE_MS = 2100;
/** A disk that has taken nothing for this long is given up on. One that spins up takes less. */
const STUCK_DISK_MS = 30_000;
/** A process that is exiting can be neither moved nor left in a cgroup that is being removed. */
const REMOVAL_TIMEOUT_MS = 5000;

export function newCgroupName(): string {
  return `ramcache-nocache-${Deno.pid}-${Math.floor(Math.random() * 2 ** 32).toString(16)}`;
}

export function isWrapperCgroup(directory: Path): boolean {
  return NAME.test(basename(directory));
}

function unwrittenBytes(cgroup: CommandCgroup): number {
  const { dirtyBytes, writebackBytes } = cgroup.use();
  return dirtyBytes + writebackBytes;
}

/** Only `sync` can start the writes, but we wait for ours alone: not for another, slower disk. */
async function writeBack(cgroup: CommandCgroup): Promise<void> {
  if (findProgram("sync") === undefined) return; // reclaim starts them too, only later
  const sync = new HelperProcess(["sync"]);
  cgroup.reclaim(); // the clean pages can go meanwhile
  let least = Infinity;
  let since = performance.now();
  while (sync.running) {
    const bytes = unwrittenBytes(cgroup);
    if (bytes < least) [least, since] = [bytes, performance.now()];
    if (performance.now() - since > (bytes === 0 ? COUNTS_SETTLE_MS : STUCK_DISK_MS)) break;
    await sleep(POLL_MS);
  }
  sync.detach();
}

async function remove(cgroup: CommandCgroup, { home }: Site): Promise<void> {
  const deadline = performance.now() + REMOVAL_TIMEOUT_MS;
  for (;;) {
    try {
      return cgroup.remove();
    } catch (error) {
      if (!hasErrno(error, "EBUSY") || performance.now() > deadline) throw error;
    }
    await sleep(POLL_MS);
    cgroup.evacuate(home);
  }
}

/** Processes that are still in it go on at `site.home`. `wrote` is for writes too small to show. */
export async function release(
  cgroup: CommandCgroup,
  site: Site,
  { repeats = 1, wrote = false } = {},
): Promise<void> {
  try {
    cgroup.setLimit(Infinity);
    cgroup.evacuate(site.home);
    if (wrote || unwrittenBytes(cgroup) > 0) await writeBack(cgroup);
    for (let round = 0; round < repeats; round++) cgroup.reclaim();
  } finally {
    await remove(cgroup, site);
  }
}

/** The command line of the standby that calls `releaseAbandoned`. */
export function releaseCommand({ version, directory, home }: Site): Argv {
  return childCommand("release-cgroup", String(version), toText(directory), toText(home));
}

export async function releaseAbandoned([version, directory, home]: string[]): Promise<void> {
  const site: Site = {
    version: version === "1" ? 1 : 2,
    directory: toPath(directory!),
    home: toPath(home!),
  };
  using cgroup = unless(["ENOENT"], () => new CommandCgroup(site));
  if (cgroup?.handle.tryLock("exclusive")) await release(cgroup, site);
}

/** Releases the cgroups of wrappers that were killed together with their standby. */
export async function releaseAbandonedBeside(site: Site): Promise<void> {
  const parent = dirname(site.directory);
  for (const { name } of listDirectory(parent)) {
    const pid = NAME.exec(name)?.[1];
    // A wrapper that has only just made its cgroup has yet to lock it.
    if (pid === undefined || isAlive(Number(pid))) continue;
    try {
      using cgroup = new CommandCgroup({ ...site, directory: join(parent, name) });
      if (!cgroup.handle.tryLock("exclusive")) continue;
      cgroup.setLimit(Infinity);
      // On v2 nothing says where its processes came from, so it stays until they have ended.
      if (site.version === 1 || !cgroup.populated) await release(cgroup, site);
    } catch (error) {
      if (!(error instanceof Failure)) throw error; // another user's, or just removed by another
    }
  }
}
