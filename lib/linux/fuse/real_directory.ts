// The directory that a lifted barrier stands for. A later pin or unpin may have covered it again.
import { setTimeout as sleep } from "node:timers/promises";
import type { Path } from "../../base/path.ts";
import { type Fd, O } from "../fd.ts";
import { openExactly } from "../files/resolve.ts";
import { statCached } from "../files/stat.ts";
import { bind, cString, ERRNO, SystemError } from "../libc.ts";
import { type Mount, mountHolding, readMounts } from "../mounts/mount_table.ts";

const libc = bind({ access: { parameters: ["buffer", "i32"], result: "i32", nonblocking: true } });
const R_OK = 4;
/**
 * Our own barrier shows only for an instant of an unpin. If it shows for this long, it has been
 * left there.
 */
const OWN_BARRIER_LIMIT_MS = 2000;

/** The request has had no effect, and can be tried again after `waitAtBarrier`. */
export class Covered extends Error {}

function barrierOn(path: Path): Mount | undefined {
  const top = mountHolding(path, readMounts());
  return top?.type === "fuse" ? top : undefined;
}

export function openRealDirectory(path: Path): Fd {
  const top = mountHolding(path, readMounts());
  if (top?.type === "fuse") throw new Covered();
  const directory = openExactly(path, O.PATH);
  const { mountId } = statCached(directory.procPath, { follow: true });
  if (top === undefined || mountId === top.id) return directory;
  directory.close();
  throw new Covered();
}

/** Waits as any program would, but on another thread. Throws if the barrier's server has died. */
export async function waitAtBarrier(path: Path, ownDevice: number): Promise<void> {
  // Before Linux 6.5 ours lies under the overlay, and shows for an instant during an unpin.
  for (let waitedMs = 0; barrierOn(path)?.device === ownDevice; waitedMs++) {
    if (waitedMs > OWN_BARRIER_LIMIT_MS) throw new SystemError(ERRNO.ENOTCONN, "open", path);
    await sleep(1);
  }
  const barrier = barrierOn(path);
  const failed = await libc.access(cString(path), R_OK) < 0;
  if (failed && barrier && barrierOn(path)?.id === barrier.id) {
    throw new SystemError(ERRNO.ENOTCONN, "open", path);
  }
}
