// What `doctor` makes of a machine: each thing that ramcache relies on, and the fix for each lack.
import { display } from "../../base/escape.ts";
import { formatBytes, formatCount, KiB } from "../../base/units.ts";
import type { Medium } from "../../linux/mounts/storage.ts";
import { causeOfFailure } from "../../systemd/service.ts";
import { CONTROLLER_UNIT } from "../../systemd/units.ts";
import { TOOLS } from "../packages.ts";
import { builtWith, error, feature, type Finding, ok, warning } from "./finding.ts";
import type { Machine } from "./probe.ts";
import { writeCache } from "./write_cache.ts";

/**
 * Below these, ramcache may do less than it could. `mappings` is the kernel's default, and
 * `watches` is half of what install sets.
 */
const ENOUGH = { openFiles: 4096, machineOpenFiles: 1048576, mappings: 65530, watches: 524288 };
const KERNEL_DEFAULT_CACHE_PRESSURE = 100;
const INSTALL = "sudo ramcache install";

function tools({ tools, needsVmtouch, installCommand }: Machine): Finding[] {
  return Object.entries(tools).map(([name, tool]) => {
    const found = [tool?.path, tool?.version].filter(Boolean).join(" ");
    if (tool !== undefined && tool.failure === undefined) return ok(name, found);
    const lack = tool ? `${found}: ${tool.failure}` : "not installed";
    const install = `${installCommand ? `sudo ${installCommand}` : "install"} ${TOOLS[name]}`;
    switch (name) {
      case "vmtouch": {
        if (!tool && !needsVmtouch) return ok(name, `${lack}, so ramcache locks files by itself`);
        const fix = tool ? "use vmtouch 1.3.1 or later, with a memlock limit above 0" : install;
        return error(name, `${lack}, so no file can be locked`, fix);
      }
      case "inotifywait":
        return warning(name, `${lack}, so changes are noticed only by timed rescans`, install);
      case "mke2fs":
      case "fsfreeze":
        return warning(name, `${lack}, so the write cache cannot work`, install);
      case "setpriv":
        return ok(name, `${lack}, so a shell ends the workers if the controller is killed`);
      default:
        return warning(name, `${lack}, so no copy pin can be made`, install);
    }
  });
}

function config({ config }: Machine): Finding {
  if ("error" in config) return error("config", config.error, "correct the file");
  const { file, warnings } = config;
  if (warnings.length > 0) return warning("config", warnings.join("\n"), "correct the file");
  return ok("config", file ? display(file) : "none, so the defaults apply");
}

function service({ systemd, service }: Machine): Finding {
  const { name } = CONTROLLER_UNIT;
  if (!systemd) {
    return warning("service", "systemd is not running", "have your supervisor run `ramcache run`");
  }
  if (service === undefined) return warning("service", "not installed", INSTALL);
  const cause = causeOfFailure(service);
  if (cause) return error("service", `failed: ${cause}`, `journalctl -u ${name}`);
  return service.ActiveState === "active" && service.UnitFileState === "enabled"
    ? ok("service", "running, and starts at boot")
    : warning(
      "service",
      `${service.ActiveState}, ${service.UnitFileState}`,
      `sudo systemctl enable --now ${name}`,
    );
}

function lockedMemory({ lockableBytes, memoryBytes, service }: Machine): Finding {
  const name = "memlock limit";
  if (lockableBytes >= memoryBytes) return ok(name, "all of RAM may be locked");
  const here = `${formatBytes(lockableBytes)} for this user`;
  if (service !== undefined) return ok(name, `none for the service; ${here}`);
  return warning(name, here, "run as root, or raise memlock in /etc/security/limits.conf");
}

function limits(machine: Machine): Finding[] {
  const { openFiles, machineOpenFiles, mappings, watches, cachePressure } = machine;
  const atLeast = (name: string, found = 0, enough: number, loss: string, fix: string) =>
    found >= enough
      ? ok(name, formatCount(found))
      : warning(name, `${formatCount(found)}: ${loss}`, fix.replace("%", String(enough)));
  const sysctl = (key: string) => `sudo sysctl ${key}=%, and set it in /etc/sysctl.d`;
  return [
    atLeast(
      "open-file limit",
      openFiles,
      ENOUGH.openFiles,
      "deep trees and many workers may run short",
      "raise nofile to % in /etc/security/limits.conf",
    ),
    machineOpenFiles >= Number.MAX_SAFE_INTEGER ? ok("fs.file-max", "no limit") : atLeast(
      "fs.file-max",
      machineOpenFiles,
      ENOUGH.machineOpenFiles,
      "at most half as many files are locked",
      sysctl("fs.file-max"),
    ),
    atLeast(
      "mappings",
      mappings,
      ENOUGH.mappings,
      "each worker can lock fewer files",
      sysctl("vm.max_map_count"),
    ),
    atLeast(
      "inotify watches",
      watches,
      ENOUGH.watches,
      "a tree with more directories falls back to timed rescans",
      sysctl("fs.inotify.max_user_watches"),
    ),
    (cachePressure ?? 0) < KERNEL_DEFAULT_CACHE_PRESSURE
      ? ok("cache pressure", String(cachePressure ?? "not adjustable"))
      : warning(
        "cache pressure",
        `${cachePressure}: opening a locked file may still need the disk`,
        `${INSTALL} lowers vm.vfs_cache_pressure`,
      ),
  ];
}

function kernel({ kernel, pressureStalls, pageBytes }: Machine): Finding[] {
  const pages = formatBytes(pageBytes);
  return [
    pageBytes === 4 * KiB
      ? ok("page size", pages)
      : ok("page size", `${pages}, so a small file takes that much RAM`),
    feature(
      "fanotify",
      kernel.fanotify,
      "file use and write rates are seen less well",
      builtWith("FANOTIFY"),
    ),
    feature(
      "seccomp notify",
      kernel.seccompNotify,
      "nocache works only with --engine cgroup",
      "use Linux 5.8 or later, built with CONFIG_SECCOMP_FILTER",
    ),
    feature(
      "PSI",
      pressureStalls,
      "available memory is the only sign of pressure",
      `add psi=1 to the kernel's command line, or ${builtWith("PSI")}`,
    ),
  ];
}

function cgroups({ cgroup, memoryBytes }: Machine): Finding {
  if (cgroup === undefined) {
    return ok("cgroups", "no memory controller, which ramcache can do without");
  }
  const { version, limitBytes } = cgroup;
  const limit = limitBytes < memoryBytes ? `, limited here to ${formatBytes(limitBytes)}` : "";
  return ok("cgroups", `v${version}${limit}`);
}

const GAINS: Record<Medium, string> = {
  "hard disk": "much to gain",
  "SD card or eMMC": "much to gain",
  "USB drive": "much to gain",
  "SSD": "some to gain",
  "NVMe drive": "little to gain",
  "virtual disk": "speed unknown",
};

function disk({ rootFilesystem = "unknown", rootDisks }: Machine): Finding {
  const disks = rootDisks.map(({ name, medium }) =>
    `${display(name)} (${medium}: ${GAINS[medium]})`
  );
  const detail = `${rootFilesystem} on ${disks.join(", ") || "no disk that can be seen"}`;
  if (rootFilesystem !== "zfs") return ok("root disk", detail);
  const loss = "ZFS reads from a cache of its own, so nothing on it is locked";
  return warning("root disk", loss, "give ZFS the spare RAM with its zfs_arc_max parameter");
}

export function diagnose(machine: Machine): Finding[] {
  return [tools, config, service, lockedMemory, limits, writeCache, kernel, cgroups, disk]
    .flatMap((judge) => judge(machine));
}
