// On cgroup v2 a cgroup with processes can have no child with a memory limit, so a command's cgroup
// lies beside its caller's. This makes sure that going there frees it of nothing.
import { Failure } from "../../base/errors.ts";
import { quote } from "../../base/escape.ts";
import { isWithin, type Path } from "../../base/path.ts";
import { O, open } from "../fd.ts";
import { readKernelFile } from "../files/fs.ts";
import { bind, perArch, syscall, unless } from "../libc.ts";
import { type Cgroup, lineage } from "./cgroup.ts";

const libc = bind({
  bpf: syscall("i32", "buffer", "u32"),
});

const SYS_BPF = perArch(321, 280);
const BPF_PROG_QUERY = 16;
/** Where systemd attaches IPAddressDeny=, DevicePolicy= and SocketBindDeny=. */
const ATTACH_TYPES = [0, 1, 6, 8, 9];

/**
 * The files that cap a cgroup, and what each says when no cap is set. A command under one of these
 * must stay: a second cgroup with the same cap would double what it may use.
 */
const CAPS: Readonly<Record<string, RegExp>> = {
  "memory.max": /^max$/,
  "memory.high": /^max$/,
  "memory.swap.max": /^max$/,
  "memory.swap.high": /^max$/,
  "memory.zswap.max": /^max$/,
  "cpu.max": /^max /,
  "cpuset.cpus": /^$/,
  "cpuset.mems": /^$/,
  "io.max": /^$/,
};

/**
 * The settings that are copied to the command's cgroup. systemd gives every service a `pids.max`.
 */
const CARRIED: Readonly<Record<string, RegExp>> = {
  "pids.max": /^max$/,
  "cpu.weight": /^100$/,
  "cpu.idle": /^0$/,
  "io.weight": /^default 100$/,
  "io.bfq.weight": /^default 100$/,
};

export type Controls = ReadonlyMap<string, string>;

function setIn(directory: Path, files: Readonly<Record<string, RegExp>>): [string, string][] {
  return Object.entries(files).flatMap(([file, unset]) => {
    const value = unless(["ENOENT"], () => readKernelFile(`${directory}/${file}`).trim());
    return value === undefined || unset.test(value) ? [] : [[file, value]];
  });
}

function hasFilters(directory: Path): boolean {
  using cgroup = open(directory, O.RDONLY | O.DIRECTORY);
  return ATTACH_TYPES.some((type) => {
    const query = new Uint32Array(16);
    query.set([cgroup.fd, type]);
    return libc.bpf(SYS_BPF, BPF_PROG_QUERY, query, query.byteLength) === 0 && query[6]! > 0;
  });
}

/** What to set for a process that moves from `origin` to below `parent`. Throws if it must stay. */
export function controlsToCarry(origin: Cgroup, parent: Path): Controls {
  const controls = new Map<string, string>();
  for (const { directory } of lineage(origin)) {
    if (isWithin(parent, directory)) break;
    const cap = setIn(directory, CAPS)[0]?.[0] ?? (hasFilters(directory) ? "filters" : undefined);
    if (cap) throw new Failure(`Cannot leave ${quote(directory)}: that would lift its ${cap}`);
    for (const [file, value] of setIn(directory, CARRIED)) {
      if (!(Number(controls.get(file)) < Number(value))) controls.set(file, value);
    }
  }
  return controls;
}
