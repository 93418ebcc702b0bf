// Timing one run of a command, and emptying the cache before it.
import { ignoring } from "../base/errors.ts";
import { openQuietly } from "../linux/files/page_cache.ts";
import { fstat } from "../linux/files/stat.ts";
import { PAGE_BYTES, SystemError } from "../linux/libc.ts";
import { type Ending, waitFor } from "../linux/process/posix_spawn.ts";
import { bytesFetchedBy } from "../linux/process/process_files.ts";
import { startCommand, type UserCommand } from "../linux/process/user_command.ts";
import { dropFile } from "../nocache/residency.ts";
import type { FileRead } from "./files_read.ts";

export interface Timing {
  seconds: number;
  /** Read from the disk, by the command and all that it waited for. */
  diskBytes: number;
}

export async function timeRun(command: UserCommand): Promise<Timing & { ending: Ending }> {
  const fetchedBefore = bytesFetchedBy(Deno.pid);
  const began = performance.now();
  const ending = await waitFor(await startCommand(command));
  const seconds = (performance.now() - began) / 1000;
  return { ending, seconds, diskBytes: bytesFetchedBy(Deno.pid) - fetchedBefore };
}

/** Returns how many bytes are known to have stayed: those that some program maps or locks. */
export function evict(files: readonly FileRead[]): number {
  let pages = 0;
  for (const { path } of files) {
    // The command may have removed it since.
    ignoring(SystemError, () => {
      using file = openQuietly(null, path);
      pages += dropFile(file, fstat(file), 1)?.pages ?? 0;
    });
  }
  return pages * PAGE_BYTES;
}

export function medianRun(runs: readonly Timing[]): Timing {
  return runs.toSorted((a, b) => a.seconds - b.seconds)[runs.length >> 1]!;
}
