// One process that locks parts of files. vmtouch takes only one range for all its files.
import type { Fd } from "../fd.ts";
import { JoinedMapping } from "../files/mapping.ts";
import type { PageRange } from "../files/page_cache.ts";
import { describeErrno, ERRNO, unless } from "../libc.ts";
import { startBareChild } from "./bare_child.ts";
import { lockedBytesOf } from "./child.ts";
import { BACKGROUND_NICE, offerToOomKiller, setNiceOfChild } from "./priority.ts";
import { SIGNAL } from "./signals.ts";
import type { LockingProcess, Report } from "./vmtouch.ts";

/** As `ps` shows them: one that locks files, and one that locks a device's directory blocks. */
export const RANGE_WORKER = "ramcache-ranges";
export const DIRECTORY_WORKER = "ramcache-dirs";

function nameOf(signal: number): string {
  return Object.entries(SIGNAL).find(([, number]) => number === signal)?.[0] ?? `signal ${signal}`;
}

export function startRangeWorker(
  files: readonly (readonly [Fd, readonly PageRange[]])[],
  name: string = RANGE_WORKER,
): LockingProcess {
  using mapping = new JoinedMapping(files);
  const start = Number(mapping.address);
  const child = startBareChild(name, [start, start + mapping.length], [
    ["mlock", start, mapping.length],
  ]);
  const { pid } = child;
  unless(["ENOENT", "ESRCH", "EACCES"], () => offerToOomKiller(pid));
  setNiceOfChild(pid, BACKGROUND_NICE);
  const report = child.done.then((errno): Report => {
    if (errno === 0) return { lockedBytes: lockedBytesOf(pid), skipped: mapping.skipped };
    if (errno === undefined) return { errorLine: "" };
    // mlock fails with ENOMEM for a page that cannot be read, or is no longer there.
    const isUnreadable = errno === ERRNO.ENOMEM;
    return { errorLine: `mlock: ${describeErrno(errno)}`, isStillRunning: true, isUnreadable };
  });
  const exit = child.exit.then((ending) =>
    "code" in ending ? { ...ending, signal: null } : { code: 1, signal: nameOf(ending.signal) }
  );
  return { kind: "range", pid, report, exit };
}
