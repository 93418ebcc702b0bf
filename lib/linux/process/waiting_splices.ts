// A thread that splices from an empty pipe into a file counts as a write under way, for as long as
// the pipe stays empty. A freeze waits for it, all other writers wait for the freeze, and no signal
// ends either wait. So the call is interrupted: the kernel starts it again, behind the freeze.
import { ignoring } from "../../base/errors.ts";
import { toPath } from "../../base/path.ts";
import { statCached } from "../files/stat.ts";
import { perArch, SystemError } from "../libc.ts";
import { describeProcess, listProcesses, listThreads, readAbout } from "./process_tree.ts";
import { interruptThread, releaseThreads } from "./ptrace.ts";

/** The numbers of splice(2), for 64-bit and for 32-bit programs. */
const SPLICE = perArch([275, 313], [76, 340]);
/**
 * A thread that waits on a pipe stops at once. The caller has other work, and comes back for a slow
 * one.
 */
const PATIENCE_MS = 50;

function waitsToSpliceInto(devices: readonly number[], thread: number): boolean {
  const [call, , , output] = readAbout(thread, "syscall").split(" ").map(Number);
  if (!SPLICE.includes(call!) || describeProcess(thread)?.state !== "S") return false;
  const path = toPath(`/proc/${thread}/fd/${output}`);
  const file = ignoring(SystemError, () => statCached(path, { follow: true }));
  return file?.kind === "file" && devices.includes(file.device);
}

/**
 * Interrupts each thread that splices into one of `devices`, unless it has a tracer already. A
 * thread that is slow to stop stays stopped until the next call or the end of this thread, so call
 * again later, with no devices if need be.
 */
export function restartSplicesInto(devices: readonly number[]): void {
  const threads = devices.length > 0 ? listProcesses().flatMap(listThreads) : [];
  for (const thread of threads) {
    if (waitsToSpliceInto(devices, thread)) interruptThread(thread);
  }
  releaseThreads(PATIENCE_MS); // one that got its data just in time may be behind the freeze
}
