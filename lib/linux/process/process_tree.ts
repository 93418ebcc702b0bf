// Who descends from whom.
import type { Path } from "../../base/path.ts";
import { listDirectory } from "../files/directory.ts";
import { readKernelFile, writeKernelFile } from "../files/fs.ts";
import { bind, check, type ErrnoName, unless } from "../libc.ts";

const libc = bind({
  prctl: { parameters: ["i32", "u64", "u64", "u64", "u64"], result: "i32" },
  getpgid: { parameters: ["i32"], result: "i32" },
});
const PR_SET_CHILD_SUBREAPER = 36;

/** How /proc answers about a process that has ended, or is none of our business. */
export const GONE_OR_FORBIDDEN: readonly ErrnoName[] = ["ENOENT", "ESRCH", "EACCES", "EPERM"];

/** A file in /proc/PID; empty if the process is gone or forbidden. */
export function readAbout(pid: number, file: string): string {
  return unless(GONE_OR_FORBIDDEN, () => readKernelFile(`/proc/${pid}/${file}`)) ?? "";
}

export interface ProcessSummary {
  name: string;
  /** "T" when stopped, "Z" when it has ended and waits to be reaped. */
  state: string;
  parent: number;
  group: number;
  hasTerminal: boolean;
}

/** Reads /proc/PID/stat. The name may hold spaces and parentheses. */
export function parseProcessStat(text: string): ProcessSummary {
  const nameEnd = text.lastIndexOf(")");
  const [state, parent, group, , terminal] = text.slice(nameEnd + 2).split(" ", 5);
  return {
    name: text.slice(text.indexOf("(") + 1, nameEnd),
    state: state!,
    parent: Number(parent),
    group: Number(group),
    hasTerminal: terminal !== "0",
  };
}

export function describeProcess(pid: number): ProcessSummary | undefined {
  return unless(GONE_OR_FORBIDDEN, () => parseProcessStat(readKernelFile(`/proc/${pid}/stat`)));
}

/** False for a process that has ended, even while it waits to be reaped. */
export function isAlive(pid: number): boolean {
  return (describeProcess(pid)?.state ?? "Z") !== "Z";
}

function numberedEntries(directory: string): number[] {
  const entries = unless(GONE_OR_FORBIDDEN, () => listDirectory(directory as Path)) ?? [];
  return entries.map(({ name }) => Number(name)).filter((id) => id > 0);
}

export function listProcesses(): number[] {
  return numberedEntries("/proc");
}

export function listThreads(pid: number): number[] {
  return numberedEntries(`/proc/${pid}/task`);
}

/** This is far cheaper than `isAlive`, but a process that waits to be reaped still exists. */
export function processExists(pid: number): boolean {
  return libc.getpgid(pid) >= 0;
}

/** The name that `top` and `pgrep` show. At most 15 bytes. */
export function setProcessName(name: string): void {
  writeKernelFile("/proc/self/comm", name);
}

/** Orphans among our descendants become our children, so none ever leaves the tree. */
export function adoptOrphans(): void {
  check(libc.prctl(PR_SET_CHILD_SUBREAPER, 1n, 0n, 0n, 0n), "adopt orphaned processes");
}

/** The processes below this one, kept up to date at little cost. */
export class Descendants {
  /** Every process seen, and whether it is one of ours. */
  #known = new Map<number, boolean>();
  #newestPid = "";

  /** Takes no process that runs now for a descendant, which saves a look at each of them. */
  ignoreExisting(): void {
    this.#known = new Map(listProcesses().map((pid) => [pid, false]));
  }

  list(): number[] {
    const newestPid = readKernelFile("/proc/loadavg").split(" ").at(-1)!;
    if (newestPid !== this.#newestPid) this.refresh();
    this.#newestPid = newestPid;
    return [...this.#known].filter(([, ours]) => ours).map(([pid]) => pid);
  }

  /** `list` alone can miss a process that had its pid, but was not yet in /proc, at the last look. */
  refresh(): void {
    const before = this.#known;
    this.#known = new Map();
    const classify = (pid: number): boolean => {
      let ours = this.#known.get(pid) ?? before.get(pid);
      if (ours === undefined) {
        const parent = describeProcess(pid)?.parent ?? 0;
        ours = parent === Deno.pid || (parent !== 0 && classify(parent));
        // A parent that has ended meanwhile says nothing, but has left its child to us.
        ours ||= parent > 1 && describeProcess(pid)?.parent === Deno.pid;
      }
      this.#known.set(pid, ours);
      return ours;
    };
    for (const pid of listProcesses()) classify(pid);
  }
}
