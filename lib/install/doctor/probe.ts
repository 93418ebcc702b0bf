// The facts about this machine that `doctor` judges.
import { Failure, ignoring } from "../../base/errors.ts";
import { basename, type Path, ROOT } from "../../base/path.ts";
import { CORRECT_THE_FILE, loadConfig } from "../../config/load.ts";
import type { Locations } from "../../config/locations.ts";
import { type KernelFeatures, readKernelFeatures } from "../../linux/features.ts";
import { PAGE_BYTES } from "../../linux/libc.ts";
import { childrenMayLockFreely, getLimit, readOpenFiles } from "../../linux/limits.ts";
import { type Cgroup, findMemoryCgroup, lineage } from "../../linux/memory/cgroup.ts";
import { CgroupMeter } from "../../linux/memory/cgroup_meter.ts";
import { readMemInfo } from "../../linux/memory/meminfo.ts";
import { PressureGauge } from "../../linux/memory/pressure.ts";
import { mountHolding, readMounts } from "../../linux/mounts/mount_table.ts";
import { disksOf, type Medium, mediumOf } from "../../linux/mounts/storage.ts";
import { canStartBareChild } from "../../linux/process/bare_child.ts";
import { readSysctl } from "../../linux/sysctl.ts";
import { readUnitState, systemdIsRunning, type UnitState } from "../../systemd/service.ts";
import { type Bypass, findBypasses } from "../../write_cache/bypasses.ts";
import { listPins } from "../../write_cache/status.ts";
import { describeOtherLayout } from "../../write_cache/store/ram_layout.ts";
import { chooseManager, TOOLS } from "../packages.ts";
import { type Tool, tryTool } from "./trials.ts";

export interface Machine {
  /** Undefined for one that is not installed. */
  tools: Record<string, Tool | undefined>;
  /** True where our own worker cannot stand in for vmtouch. */
  needsVmtouch: boolean;
  /** To be followed by a package's name. */
  installCommand: string | undefined;
  config: { file: Path | undefined; warnings: string[] } | { error: string };
  systemd: boolean;
  service: UnitState | undefined;
  /** What to do about another release's pins. */
  otherLayout: string | undefined;
  bypasses?: Bypass[];
  kernel: KernelFeatures;
  pressureStalls: boolean;
  cgroup: { version: 1 | 2; limitBytes: number } | undefined;
  memoryBytes: number;
  pageBytes: number;
  lockableBytes: number;
  openFiles: number;
  machineOpenFiles: number;
  mappings: number | undefined;
  watches: number | undefined;
  cachePressure: number | undefined;
  rootFilesystem: string | undefined;
  rootDisks: { name: Path; medium: Medium }[];
}

function probeConfig(locations: Locations): Machine["config"] {
  try {
    return loadConfig(locations);
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    return {
      error: error.message.split("\n").filter((line) => line !== CORRECT_THE_FILE).join("\n"),
    };
  }
}

function limitOf(cgroup: Cgroup): number {
  using meter = new CgroupMeter(cgroup);
  return meter.limitBytes();
}

export async function probeMachine(locations: Locations): Promise<Machine> {
  const cgroup = findMemoryCgroup();
  const root = mountHolding(ROOT, readMounts());
  const disks = root ? disksOf(root) : [];
  const tools = await Array.fromAsync(
    Object.keys(TOOLS),
    async (name) => [name, await tryTool(name)],
  );
  using pressure = new PressureGauge(undefined);
  return {
    tools: Object.fromEntries(tools),
    needsVmtouch: !canStartBareChild(),
    installCommand: chooseManager()?.byHand,
    config: probeConfig(locations),
    systemd: systemdIsRunning(),
    service: await readUnitState(),
    otherLayout: describeOtherLayout(locations),
    bypasses: ignoring(Failure, () => findBypasses(listPins(locations))),
    kernel: readKernelFeatures(),
    pressureStalls: pressure.read() !== undefined,
    cgroup: cgroup &&
      { version: cgroup.version, limitBytes: Math.min(...lineage(cgroup).map(limitOf)) },
    memoryBytes: readMemInfo().totalBytes,
    pageBytes: PAGE_BYTES,
    lockableBytes: childrenMayLockFreely() ? Infinity : getLimit("lockedBytes").hard,
    openFiles: getLimit("openFiles").hard,
    machineOpenFiles: readOpenFiles().max,
    mappings: readSysctl("vm.max_map_count"),
    watches: readSysctl("fs.inotify.max_user_watches"),
    cachePressure: readSysctl("vm.vfs_cache_pressure"),
    rootFilesystem: root?.type,
    rootDisks: disks.map((disk) => ({ name: basename(disk), medium: mediumOf(disk) })),
  };
}
