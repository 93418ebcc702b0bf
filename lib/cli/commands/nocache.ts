import { EXIT, Failure } from "../../base/errors.ts";
import { log } from "../../base/output/log.ts";
import { MiB } from "../../base/units.ts";
import { sizeInBytes } from "../../config/size.ts";
import { readMemInfo } from "../../linux/memory/meminfo.ts";
import { endAs } from "../../linux/process/foreground.ts";
import { debugLog } from "../../nocache/debug_log.ts";
import { ENGINE_NAMES, type EngineName, type Settings } from "../../nocache/engine.ts";
import { runWithoutCaching } from "../../nocache/wrapper.ts";
import { type CommandSpec, countOption, sizeOption } from "../command.ts";

interface Options {
  repeat?: string;
  flushAll?: boolean;
  debugLog?: string;
  maxCache?: string;
  engine?: EngineName;
}

const DEFAULT_MAX_CACHE = "64M";
/**
 * Each tracked file takes a descriptor. Closed ones are evicted long before there are this many.
 */
const DEFAULT_TRACKED_FILES = 16384;

/** A variable that some profile set long ago is no reason to fail a backup. */
function countFromEnvironment(name: string): number | undefined {
  const value = Deno.env.get(name);
  try {
    return value ? countOption(name, value) : undefined;
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    log.warn(`${error.message}. It is ignored`);
    return undefined;
  }
}

function maxCacheBytes(value: string): number {
  const bytes = sizeInBytes(sizeOption("--max-cache", value), readMemInfo().totalBytes);
  if (bytes >= MiB) return bytes;
  throw new Failure(`--max-cache: expected at least 1M, got ${JSON.stringify(value)}`, EXIT.usage);
}

function settingsFrom(options: Options): Settings {
  const cgroupOnly = options.engine === "cgroup";
  if (options.flushAll && cgroupOnly) {
    throw new Failure("-f needs the per-file engine: leave out --engine cgroup", EXIT.usage);
  }
  const flushAll = options.flushAll ?? Boolean(countFromEnvironment("NOCACHE_FLUSHALL"));
  if (flushAll && cgroupOnly) log.warn("NOCACHE_FLUSHALL is ignored with --engine cgroup");
  const repeats = options.repeat === undefined
    ? countFromEnvironment("NOCACHE_NR_FADVISE")
    : countOption("-n", options.repeat);
  return {
    maxCacheBytes: maxCacheBytes(options.maxCache ?? DEFAULT_MAX_CACHE),
    repeats: repeats || 1,
    flushAll: flushAll && !cgroupOnly,
    maxTrackedFiles: countFromEnvironment("NOCACHE_MAX_FDS") || DEFAULT_TRACKED_FILES,
    debug: options.debugLog === undefined ? undefined : debugLog(options.debugLog),
  };
}

export const nocache: CommandSpec<Options> = {
  name: "nocache",
  summary: "run a command so that it leaves the page cache as it found it",
  example: "ramcache nocache tar -cf /backup/home.tar /home",
  details: "Pages that were cached before stay. Those that the command brings in go as it runs.\n" +
    "It ends as the command did: 126 if that cannot be run, and 127 if it is not found.",
  passThrough: true,
  operands: [
    { name: "<COMMAND>", description: "the program to run", completes: "command" },
    { name: "[ARG...]", description: "its arguments, passed on as they are", completes: "file" },
  ],
  options: [
    { flags: "-n, --repeat <N>", description: "do each eviction N times (NOCACHE_NR_FADVISE)" },
    {
      flags: "-f, --flush-all",
      description: "also evict what was cached before (NOCACHE_FLUSHALL)",
    },
    {
      flags: "-D, --debug-log <FILE>",
      description: "log what is kept and evicted",
      completes: "file",
    },
    {
      flags: "--max-cache <SIZE>",
      description: `cache that the command may use meanwhile (default: ${DEFAULT_MAX_CACHE})`,
    },
    {
      flags: "--engine <NAME>",
      description: "cgroup is faster than per-file, but leaves the caller's systemd unit",
      choices: ENGINE_NAMES,
    },
  ],
  async run({ operands: [program, ...args], options }) {
    const settings = settingsFrom(options);
    settings.debug?.(`Executing: ${[program, ...args].join(" ")}`);
    return endAs(await runWithoutCaching([program!, ...args], settings, options.engine));
  },
};
