// The kernel's limits on what the locker may do, raised where we are allowed to.
import { formatCount } from "../../base/units.ts";
import type { Config } from "../../config/schema.ts";
import { raiseLimit } from "../../linux/limits.ts";
import { readSysctl } from "../../linux/sysctl.ts";
import type { FileLimit } from "../budget/file_limit.ts";
import type { ChunkLimits } from "./chunk_plan.ts";
import { MAX_WORKERS } from "./worker_table.ts";

/** The runtime, the watchers and the counter files keep about half this many open. */
const OTHER_OPEN_FILES = 96;
/** A worker needs some mappings for its program and its libraries. */
const OTHER_MAPPINGS = 500;
const DEFAULT_MAX_MAP_COUNT = 65530;

export interface LockerLimits extends ChunkLimits {
  openFiles: number;
  maxWorkers: number;
  /** The config may ask for a pause after each chunk that is read, up to a total. */
  pacing?: { pauseMs: number; totalMs: number };
}

/** Open files go in equal parts to the chunk being read, the one being locked, and the workers. */
export function lockerLimits(
  config: Config,
  chunkBytes: number,
  fileLimit: FileLimit,
): LockerLimits {
  const mappings = readSysctl("vm.max_map_count");
  // Out of mappings, vmtouch skips the remaining files and carries on.
  const files = Math.min(
    config.vmtouch_chunk_max_paths,
    (mappings ?? DEFAULT_MAX_MAP_COUNT) - OTHER_MAPPINGS,
  );
  const wanted = Math.min(3 * files + config.fd_limit_reserve, config.fd_limit_auto_max);
  const openFiles = raiseLimit("openFiles", wanted);
  const share = Math.max(Math.floor((openFiles - OTHER_OPEN_FILES) / 3), 2);
  return {
    openFiles,
    maxWorkers: Math.min(share, MAX_WORKERS),
    maxFiles: Math.min(share, files, fileLimit.filesPerWorker),
    maxBytes: chunkBytes,
    pacing: {
      pauseMs: config.vmtouch_feed_pause_seconds * 1000,
      totalMs: config.vmtouch_feed_target_extra_seconds * 1000,
    },
  };
}

export function workerLimitWarning(
  { openFiles, maxWorkers }: LockerLimits,
): string {
  if (maxWorkers === MAX_WORKERS) {
    return `There can be only ${formatCount(MAX_WORKERS)} workers. To lock more, raise ` +
      "vmtouch_chunk_max_paths or vmtouch_chunk_target_bytes";
  }
  return `The open-file limit (ulimit -n) of ${
    formatCount(openFiles)
  } allows too few workers. To lock ` +
    "more, raise nofile in /etc/security/limits.conf (LimitNOFILE= in a systemd unit)";
}
