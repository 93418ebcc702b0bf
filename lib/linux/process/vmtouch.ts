// One vmtouch process that locks one chunk.
import { nulTerminated } from "../../base/path.ts";
import type { Fd } from "../fd.ts";
import { unless } from "../libc.ts";
import { lockedBytesOf } from "./child.ts";
import { BACKGROUND_NICE, offerToOomKiller, setNiceOfChild } from "./priority.ts";
import { feed } from "./process.ts";
import { spawnTied } from "./tied_child.ts";

export type Report =
  /** `skipped` has the reason for each descriptor that was passed over. */
  | { lockedBytes: number; skipped: Map<number, string> }
  | { errorLine: string; isStillRunning?: boolean; isUnreadable?: boolean };

export interface LockingProcess {
  kind: "vmtouch" | "range";
  pid: number;
  /** Settles when all is locked, or that has failed. Until then its files must stay open. */
  report: Promise<Report>;
  exit: Promise<{ code: number; signal: string | null }>;
}

export function parseSkipped(output: string): Map<number, string> {
  const warnings = output.matchAll(/WARNING: (.*?) ?\/proc\/\d+\/fd\/(\d+)(.*)/g);
  return new Map(
    [...warnings].map(([, before, fd, after]) => [Number(fd), `vmtouch: ${before}${after}`]),
  );
}

async function awaitReport(child: Deno.ChildProcess): Promise<Report> {
  const decoder = new TextDecoder();
  let output = "\n";
  for await (const bytes of child.stderr) {
    output += decoder.decode(bytes);
    if (output.endsWith(`\n${child.pid}\n`)) {
      return { lockedBytes: lockedBytesOf(child.pid), skipped: parseSkipped(output) };
    }
  }
  return { errorLine: output.trim().split("\n").at(-1)! };
}

/**
 * vmtouch is handed open files, not names. So it locks the very files that we examined, however
 * long their paths are and whatever happens to those meanwhile.
 */
export function startVmtouch(files: readonly Fd[], maxFileBytes: number): LockingProcess {
  // vmtouch never flushes its "LOCKED" line, but it writes the pid file once all is locked. If we
  // die before its parent-death signal is set, that write to our closed pipe ends it.
  const announce = ["-P", "/proc/self/fd/2"];
  const child = spawnTied(
    ["vmtouch", "-l", "-f", "-h", "-m", String(maxFileBytes), ...announce, "-0", "-b", "-"],
    { stdin: "piped", stdout: "null", stderr: "piped", detached: true },
  );
  unless(["ENOENT", "ESRCH", "EACCES"], () => offerToOomKiller(child.pid));
  setNiceOfChild(child.pid, BACKGROUND_NICE);
  const fed = feed(child, nulTerminated(...files.map((file) => file.procPath)));
  const report = Promise.all([awaitReport(child), fed]).then(([result]) => result);
  return { kind: "vmtouch", pid: child.pid, report, exit: child.status };
}
