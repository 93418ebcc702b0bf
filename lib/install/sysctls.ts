import { failureOf } from "../base/errors.ts";
import { display } from "../base/escape.ts";
import { log } from "../base/output/log.ts";
import { basename, type Path, toPath } from "../base/path.ts";
import { readSysctl, writeSysctl } from "../linux/sysctl.ts";
import type { Change, Plan } from "./change.ts";
import { LOCAL, PACKAGED } from "./layout.ts";
import type { InstallRecord } from "./record.ts";
import type { TargetRoot } from "./target_root.ts";

interface Tuning {
  key: string;
  value: number;
  /** Which way a value of the owner's may differ, and be left as it is. */
  better: "higher" | "lower";
  why: string;
}

export const TUNINGS: readonly Tuning[] = [
  {
    key: "fs.inotify.max_user_watches",
    value: 1048576,
    better: "higher",
    why: "Noticing changes takes a watch on each directory.",
  },
  {
    key: "vm.vfs_cache_pressure",
    value: 10,
    better: "lower",
    why: "A file in RAM opens quickly only while its name and inode are cached too.",
  },
];

const DIRECTORIES = ["/etc", "/run", "/usr/local/lib", "/usr/lib"];
const LAST_FILE = toPath("/etc/sysctl.conf");

interface Assignment {
  file: Path;
  key: string;
  value: number;
}

export function parseSysctlFile(file: Path, text: string): Assignment[] {
  return [...text.matchAll(/^[ \t]*-?([\w./]+)[ \t]*=[ \t]*(\d+)\s*$/gm)]
    .map(([, key, value]) => ({ file, key: key!.replaceAll("/", "."), value: Number(value) }));
}

/** What is set at boot by files other than ours and `ignored`. */
export function readAssignments(target: TargetRoot, ignored: readonly Path[]): Assignment[] {
  const skipped = [LOCAL.sysctls, PACKAGED.sysctls, ...ignored];
  return [...DIRECTORIES.flatMap((parent) => target.list(toPath(`${parent}/sysctl.d`))), LAST_FILE]
    .filter((file) => file.endsWith(".conf") && !skipped.includes(file))
    .flatMap((file) => parseSysctlFile(file, target.read(file) ?? ""));
}

/** Why a key is to be left alone, if it is. `current` is undefined where the kernel lacks it. */
export function reasonToLeave(
  { key, value, better }: Tuning,
  current: number | undefined,
  assignments: readonly Assignment[],
): string | undefined {
  if (current === undefined) return "this kernel does not have it";
  const beats = (other: number) => better === "higher" ? other > value : other < value;
  const overrides = (file: Path) => file === LAST_FILE || basename(file) > basename(LOCAL.sysctls);
  const winner = assignments.findLast((it) =>
    it.key === key && (beats(it.value) || (overrides(it.file) && it.value !== value))
  );
  if (winner) return `${display(winner.file)} sets it to ${winner.value}`;
  return beats(current) ? `it is ${current} already` : undefined;
}

function set(key: string, from: number, to: number): Change {
  return {
    description: `Set ${key} to ${to} (from ${from})`,
    apply() {
      const failure = failureOf(() => writeSysctl(key, to));
      // In a container the sysctls belong to the host. ramcache works without them.
      if (failure) {
        log.warn(`${failure.message}. ${key} stays at ${from}. In a container, set it on the host`);
      }
    },
  };
}

interface SysctlPlan extends Plan {
  fileText: string;
  remembered: InstallRecord["sysctls"];
}

/** For an image, `live` is false: its kernel is not this one, so it only gets the file. */
export function planSysctls(
  assignments: readonly Assignment[],
  remembered: InstallRecord["sysctls"],
  live: boolean,
): SysctlPlan {
  const fileText = "# Each upgrade replaces this file. Override it in 99-local.conf.\n";
  const plan: SysctlPlan = { changes: [], notes: [], fileText, remembered: { ...remembered } };
  for (const tuning of TUNINGS) {
    const { key, value, why } = tuning;
    const current = live ? readSysctl(key) : value;
    const reason = reasonToLeave(tuning, current, assignments);
    if (reason !== undefined) {
      plan.notes.push(`Left ${key} alone: ${reason}`);
      continue;
    }
    plan.fileText += `\n# ${why}\n${key} = ${value}\n`;
    if (current === value) continue;
    plan.remembered[key] = { earlier: remembered[key]?.earlier ?? current!, set: value };
    plan.changes.push(set(key, current!, value));
  }
  return plan;
}

export function planRestoringSysctls(remembered: InstallRecord["sysctls"]): Plan {
  const plan: Plan = { changes: [], notes: [] };
  for (const [key, { earlier, set: ours }] of Object.entries(remembered)) {
    const current = readSysctl(key);
    if (current === undefined || current === earlier) continue;
    if (current === ours) plan.changes.push(set(key, current, earlier));
    else plan.notes.push(`Left ${key} at ${current}: it was changed after the install`);
  }
  return plan;
}

/** The sysctl file for a machine whose owner has set none of the keys. */
export function usualSysctlFile(): string {
  return planSysctls([], {}, false).fileText;
}
