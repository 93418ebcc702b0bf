// Watching and ending our own children by pid, which any thread can do.
import { kibField } from "../memory/meminfo.ts";
import { setNiceOfChild } from "./priority.ts";
import { readAbout } from "./process_tree.ts";
import { sendSignal, SIGNAL } from "./signals.ts";

/**
 * A child that has been killed runs ahead of programs, but behind the guard, which may have more
 * children to kill.
 */
const EXIT_NICE = -5;

/** False for a stranger who has been given the pid, and for a child that has freed its memory. */
export function isLiveChild(pid: number): boolean {
  const status = readAbout(pid, "status");
  return status.includes(`\nPPid:\t${Deno.pid}\n`) && !/\nState:\t[ZX]/.test(status);
}

/** A process frees its own memory as it ends, so it is given the processor to do that at once. */
export function killChild(pid: number): void {
  if (!isLiveChild(pid)) return;
  setNiceOfChild(pid, EXIT_NICE);
  sendSignal(pid, SIGNAL.SIGKILL);
}

/** What the kernel says that a process has locked. */
export function lockedBytesOf(pid: number): number {
  return kibField(readAbout(pid, "status"), "VmLck");
}
