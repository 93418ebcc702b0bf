// Runs the command in a memory cgroup of its own. The kernel charges a page to whoever first reads
// it, so that cgroup's cache is exactly what the command brought in, at no cost per system call.
import { messageOf } from "../base/errors.ts";
import { quote } from "../base/escape.ts";
import { log } from "../base/output/log.ts";
import { toText } from "../base/path.ts";
import { formatBytes, KiB, MiB } from "../base/units.ts";
import { PAGE_BYTES } from "../linux/libc.ts";
import { findMemoryCgroup, lineage } from "../linux/memory/cgroup.ts";
import { CgroupMeter } from "../linux/memory/cgroup_meter.ts";
import { makeCgroup, type Site } from "../linux/memory/cgroup_site.ts";
import { type CgroupUse, CommandCgroup } from "../linux/memory/command_cgroup.ts";
import { readMemInfo } from "../linux/memory/meminfo.ts";
import { type HelperProcess, startStandby } from "../linux/process/helper_process.ts";
import { becomeUrgent } from "../linux/process/priority.ts";
import { bytesDirtiedBy } from "../linux/process/process_files.ts";
import { startCommand, type UserCommand } from "../linux/process/user_command.ts";
import { chooseLimit } from "./cgroup_limit.ts";
import {
  isWrapperCgroup,
  newCgroupName,
  release,
  releaseAbandonedBeside,
  releaseCommand,
} from "./cgroup_release.ts";
import type { Engine, Settings } from "./engine.ts";

/**
 * How often the limit is adjusted. A heap grows by a few MiB in `busy`. The pause is `idle` while
 * there is no limit and nothing changes.
 */
const TICK_MS = { busy: 3, idle: 12 };
/** No program fills its heap faster, so clean cache lasts a growing heap for a known time. */
const FASTEST_BYTES_PER_MS = 6 * MiB;
/** The kernel charges in batches, so the figures jitter. */
const DEADBAND_BYTES = 512 * KiB;

/** What a runtime would find unwrapped. The JVM takes all of RAM, or more, for no limit at all. */
function callersLimitBytes(): number {
  const own = findMemoryCgroup();
  const limits = (own ? lineage(own) : []).filter(({ directory }) => !isWrapperCgroup(directory))
    .map((cgroup) => {
      using meter = new CgroupMeter(cgroup);
      return meter.limitBytes();
    });
  return Math.min(...limits, readMemInfo().totalBytes - PAGE_BYTES);
}

export async function prepareCgroupEngine(
  command: UserCommand,
  settings: Settings,
): Promise<Engine> {
  const site = await makeCgroup(newCgroupName());
  const cgroup = new CommandCgroup(site);
  try {
    cgroup.handle.lock("exclusive");
    cgroup.protectHeap();
    cgroup.use();
    await releaseAbandonedBeside(site);
    settings.debug?.(`cgroup ${quote(site.directory)}`);
    return new CgroupEngine(command, settings, site, cgroup);
  } catch (error) {
    cgroup.remove();
    throw error;
  }
}

class CgroupEngine implements Engine {
  /** Should we be killed, a limit that no longer follows the heap would starve the command. */
  readonly #standby: HelperProcess;
  readonly #dirtiedBefore = bytesDirtiedBy(Deno.pid);
  #limitBytes = Infinity;
  #lastTotalBytes = 0;
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(
    readonly command: UserCommand,
    readonly settings: Settings,
    readonly site: Site,
    readonly cgroup: CommandCgroup,
  ) {
    const { file, value } = cgroup.unlimited;
    const urgent = { file: toText(file), value };
    this.#standby = startStandby(releaseCommand(site), { urgent });
    try {
      const inner = cgroup.makeInner(callersLimitBytes());
      cgroup.moveSelfTo(inner); // a child is born where its parent is
    } catch (error) {
      this.#standby[Symbol.dispose]();
      throw error;
    }
  }

  async start(): Promise<number> {
    try {
      return await startCommand(this.command);
    } finally {
      this.#unlessBroken(() => {
        this.cgroup.moveSelfTo(this.site.home);
        becomeUrgent(); // the limit must keep up with the heap on a busy machine too
        this.#tick();
      });
    }
  }

  suspending(): void {
    this.#unlessBroken(() => this.#setLimit(Infinity));
  }

  async finish(): Promise<void> {
    using _standby = this.#standby;
    using cgroup = this.cgroup;
    clearTimeout(this.#timer);
    // The count takes in the children that we have reaped.
    const wrote = bytesDirtiedBy(Deno.pid) > this.#dirtiedBefore;
    this.settings.debug?.(
      `evict ${formatBytes(cgroup.use().cacheBytes)} ${this.settings.repeats}×`,
    );
    await release(cgroup, this.site, { repeats: this.settings.repeats, wrote });
  }

  #tick(): void {
    const use = this.cgroup.use();
    this.#adjust(use);
    const next = () => this.#unlessBroken(() => this.#tick());
    this.#timer = setTimeout(next, this.#sleepMs(use));
    this.#lastTotalBytes = use.totalBytes;
  }

  #sleepMs({ totalBytes, cacheBytes, dirtyBytes, writebackBytes }: CgroupUse): number {
    if (this.#limitBytes === Infinity) {
      return totalBytes === this.#lastTotalBytes ? TICK_MS.idle : TICK_MS.busy;
    }
    // The kernel bounds the cache, and the command needs nothing of us until the clean part is gone.
    const cleanMs = (cacheBytes - dirtyBytes - writebackBytes) / FASTEST_BYTES_PER_MS;
    return Math.min(Math.max(cleanMs, TICK_MS.busy), TICK_MS.idle);
  }

  #adjust(use: CgroupUse): void {
    const policy = { maxCacheBytes: this.settings.maxCacheBytes, hard: this.site.version === 1 };
    const bytes = chooseLimit(use, this.#limitBytes, policy);
    if (bytes === this.#limitBytes || Math.abs(bytes - this.#limitBytes) < DEADBAND_BYTES) return;
    this.#setLimit(bytes);
    this.settings.debug?.(
      `limit ${bytes === Infinity ? "none" : formatBytes(bytes)}: ${formatBytes(use.totalBytes)} ` +
        `in use, ${formatBytes(use.cacheBytes)} of it cache, ${formatBytes(use.dirtyBytes)} dirty`,
    );
  }

  #setLimit(bytes: number): void {
    if (this.cgroup.setLimit(bytes)) this.#limitBytes = bytes;
  }

  #unlessBroken(step: () => void): void {
    try {
      step();
    } catch (error) {
      clearTimeout(this.#timer);
      log.warn(`${messageOf(error)}. The command goes on with no bound on its cache`);
      try {
        this.cgroup.setLimit(Infinity);
      } catch {
        // The cgroup has gone, and its limit with it.
      }
    }
  }
}
