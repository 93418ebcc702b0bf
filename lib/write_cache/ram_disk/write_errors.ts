// A write that fails below a pin's ext4 is reported once. After that the pages look clean, and read
// back as something else once they leave the cache. So the first error is remembered for good.
import { Failure } from "../../base/errors.ts";
import { type Fd, O, open } from "../../linux/fd.ts";
import { syncFilesystem } from "../../linux/files/extents.ts";
import { exists } from "../../linux/files/fs.ts";
import { hasErrno } from "../../linux/libc.ts";
import { hasLoggedAWarning } from "../../linux/mounts/scratch_ext4.ts";
import { Zram } from "../../linux/mounts/zram.ts";
import type { RamPaths } from "../store/ram_area.ts";

/** Its files may be damaged, so they must not replace those of the last checkpoint. */
export class RamDiskFailed extends Failure {}

export function noteWriteError(paths: RamPaths): void {
  open(paths.failed, O.WRONLY | O.CREAT).close();
}

export function hasFailedAWrite(paths: RamPaths): boolean {
  return exists(paths.failed);
}

/** Writes what is dirty to the RAM disk. Throws RamDiskFailed if any write to it has ever failed. */
export function flushRamDisk(paths: RamPaths, layers: Fd): void {
  try {
    syncFilesystem(layers);
  } catch (error) {
    if (!hasErrno(error, "EIO", "ENOSPC", "ENOMEM", "EROFS")) throw error;
    noteWriteError(paths);
  }
  // A program in a copy pin can get the error first, by a `syncfs` of its own. An overlay takes none.
  const hasFailed = Zram.find(paths.zram)?.hasFailedAWrite() ??
    (exists(paths.copy) && hasLoggedAWarning(layers));
  if (hasFailed) noteWriteError(paths);
  if (hasFailedAWrite(paths)) throw new RamDiskFailed("a write to its RAM disk has failed");
}
