// A private mount namespace ends with its last process. A keeper must not be that process for ever:
// nobody could use its pins or unpin them, and they would hold their RAM and their disk.
import { open } from "../../linux/fd.ts";
import { syncFilesystem } from "../../linux/files/extents.ts";
import { hasErrno, SystemError } from "../../linux/libc.ts";
import { readMounts } from "../../linux/mounts/mount_table.ts";
import { sharesMountsWith } from "../../linux/mounts/namespaces.ts";
import { listProcesses, readAbout } from "../../linux/process/process_tree.ts";
import { KEEP_COMMAND } from "../ram_disk/keepers.ts";

/**
 * A look is cheap: it costs one `readlink` while the program that was found last is still there.
 */
const LOOK_MS = 1000;

/** Keepers, their shells and their children all have the command in their environment. */
function isProgramHere(pid: number): boolean {
  return sharesMountsWith(pid) && !readAbout(pid, "environ").includes(`=${KEEP_COMMAND}\0`);
}

/** Calls `onDeserted` once the last program has left, unless none was there to begin with. */
export function watchForDesertion(onDeserted: () => void): Disposable {
  let program = sharesMountsWith(1) ? undefined : listProcesses().find(isProgramHere);
  const timer = program && setInterval(() => {
    if (program === undefined || sharesMountsWith(program)) return;
    program = listProcesses().find(isProgramHere);
    if (program === undefined) onDeserted();
  }, LOOK_MS);
  return { [Symbol.dispose]: () => clearInterval(timer) };
}

/** Whether the filesystem with this mount id has been shut down, so that nothing can be saved on it. */
export function isShutDown(disk: string): boolean {
  const point = readMounts().find(({ id }) => `${id}` === disk)?.point;
  try {
    using top = point === undefined ? undefined : open(point);
    if (top) syncFilesystem(top);
    return false;
  } catch (error) {
    if (!(error instanceof SystemError)) throw error;
    return hasErrno(error, "EIO");
  }
}
