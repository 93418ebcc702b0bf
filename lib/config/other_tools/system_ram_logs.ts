// The RAM logs that come with a distribution, and that are on unless the user turns them off.
import { Failure, ignoring } from "../../base/errors.ts";
import { type Path, toPath } from "../../base/path.ts";
import { exists } from "../../linux/files/fs.ts";
import { backingMounts, ramHolding } from "../../linux/mounts/backing.ts";
import type { Mount } from "../../linux/mounts/mount_table.ts";
import { parseVariables } from "./shell_settings.ts";
import { linesOf, NOT_UNDERSTOOD, readToolFile, type Tool, ToolSettings, unquote } from "./tool.ts";

export interface SystemRamLog extends Tool {
  hasMade(mount: Mount, mounts: readonly Mount[]): boolean;
}

const ARMBIAN: SystemRamLog = {
  name: "Armbian's armbian-ramlog",
  files: [toPath("/etc/default/armbian-ramlog")],
  fileName: /armbian.?ramlog/i,
  // It began as a copy of log2ram, and ENABLED is the only setting that log2ram does not have.
  content: /^(?=[^]*\n[ \t]*ENABLED=|[ \t]*ENABLED=)(?![^]*PATH_DISK)[^]*USE_RSYNC=/,
  // With ENABLED=false, its stop at the shutdown would not save the logs.
  turnOff: "run `sudo systemctl disable armbian-ramlog.service` and reboot. Then set " +
    "ENABLED=false in /etc/default/armbian-ramlog",
  saves: "once a day",
  // Its zram device has no telling name, but it binds the disk's directory beside that.
  hasMade: (mount, mounts) =>
    mount.source === "armbian-ramlog" ||
    mounts.some(({ point }) => point === `${mount.point}.hdd`) &&
      backingMounts(mount, mounts).some(ramHolding),
  parse: (text) =>
    parseVariables(text, [
      [/^(USE_RSYNC|XTRA_RSYNC_\w+)$/, "a checkpoint writes only what has changed"],
    ], (take, settings) => {
      settings.isDisabled = take("ENABLED")?.[0] !== "true";
      settings.pins = ["/var/log"];
      settings.addSize("SIZE", take("SIZE")?.[0] ?? "50M");
    }),
};

const DIETPI_FILE = toPath("/boot/dietpi.txt");
/** The logging modes that keep /var/log in RAM, and what each does to the logs every hour. */
const DIETPI_MODES: Record<string, string> = {
  "-1": "Clearing the logs every hour",
  "-2": "Moving the logs to /root/logfile_storage every hour",
};

/** dietpi.txt also holds passwords, so no other line of it is ever shown. */
function parseDietPi(text: string, file: Path): ToolSettings {
  const settings = new ToolSettings();
  // That file is for the first boot. What the user has chosen since then is in two others.
  const current = (other: string) =>
    (file === DIETPI_FILE && ignoring(Failure, () => readToolFile(toPath(other)))) || "";
  const mode = /^INDEX_LOGGING=(\S+)/m.exec(current("/boot/dietpi/.installed"))?.[1] ??
    /^[ \t]*AUTO_SETUP_LOGGING_INDEX=(\S+)/m.exec(text)?.[1] ?? "-1";
  const size = /^tmpfs\s+\/var\/log\s.*\bsize=([^\s,]+)/m.exec(current("/etc/fstab"))?.[1] ??
    `${/^[ \t]*AUTO_SETUP_RAMLOG_MAXSIZE=(\S+)/m.exec(text)?.[1] ?? 50}M`;
  settings.isDisabled = !Object.hasOwn(DIETPI_MODES, mode);
  settings.pins = ["/var/log"];
  settings.addSize("AUTO_SETUP_RAMLOG_MAXSIZE", size);
  if (settings.isDisabled) return settings;
  settings.omit(
    DIETPI_MODES[mode]!,
    "a pin keeps them, so install logrotate. To drop them at each reboot instead, run " +
      "`sudo ramcache pin --save --scratch /var/log` once DietPi-RAMlog is off",
  );
  return settings;
}

const DIETPI: SystemRamLog = {
  name: "DietPi-RAMlog",
  files: [DIETPI_FILE],
  fileName: /dietpi/i,
  content: /^[ \t]*AUTO_SETUP_(LOGGING_INDEX|RAMLOG_MAXSIZE)=/m,
  turnOff: "run `sudo /boot/dietpi/dietpi-software uninstall 103`, and reboot",
  hasMade: ({ point, type }) =>
    point === "/var/log" && type === "tmpfs" && exists(toPath("/boot/dietpi")),
  parse: parseDietPi,
};

/** OpenMediaVault writes this YAML itself: one level of keys, of which some have a block of lines. */
function readFlatYaml(text: string): Map<string, string[]> {
  const values = new Map<string, string[]>();
  let lines: string[] = [];
  for (const line of linesOf(text)) {
    const [, key, value = ""] = /^(\w+):(?:[ \t]+(.*))?$/.exec(line) ?? [];
    if (key === undefined) lines.push(line);
    else values.set(key, lines = /^([|>][-+]?)?$/.test(value) ? [] : unquote(value).split("\\n"));
  }
  return values;
}

const OMV_INSTEAD: readonly (readonly [RegExp, string])[] = [
  [/^(flush|rotate)_|^(hour|minute)$/, "checkpoints are made on time, at sleep and at shutdown"],
  [/^journald_storage$/, "journald keeps its own settings. A pin makes a lasting journal cheap"],
  [/services/, "ramcache finds the services that use a pin by itself"],
  [/^(workspace|zram)_/, "a pin has a RAM disk of its own"],
];

function addOpenMediaVaultPath(settings: ToolSettings, line: string): void {
  const [path = "", mode = "drop"] = line.split(/[ \t]*=[ \t]*/, 2);
  if (settings.pins.includes(path)) return; // The plugin, too, goes by the first line for a path.
  if (/^\/var\/lib\/dpkg(\/|$)/.test(path)) {
    return settings.omit(line, "after a power cut it would not match the package database");
  }
  settings.pins.push(path);
  if (mode === "drop") settings.scratches.push(path);
  else if (!["flush", "persist", "writeback"].includes(mode)) {
    settings.omit(`The mode of ${line}`, "not understood, so the pin is saved");
  }
}

function parseOpenMediaVault(text: string): ToolSettings {
  const settings = new ToolSettings();
  const values = readFlatYaml(text);
  const take = (key: string) => {
    const lines = values.get(key) ?? [];
    values.delete(key);
    return lines.filter(Boolean);
  };
  settings.isDisabled = /^(false|no|off|0)$/i.test(take("enable")[0] ?? "");
  for (const line of take("paths")) addOpenMediaVaultPath(settings, line);
  const [size = "25%"] = take("tmpfs_size");
  if (take("workspace_type")[0] !== "path") settings.addSize("tmpfs_size", size);
  else settings.omit("A workspace on another disk", "a pin is in RAM, and spills to its own disk");
  for (const [key, lines] of values) {
    const instead = OMV_INSTEAD.find(([keys]) => keys.test(key))?.[1] ?? NOT_UNDERSTOOD;
    if (lines.some(Boolean)) settings.omit(`${key}: ${lines.join(" ")}`, instead);
  }
  return settings;
}

const OPENMEDIAVAULT: SystemRamLog = {
  name: "OpenMediaVault's write cache",
  files: [toPath("/etc/omv-writecache/config.yaml")],
  fileName: /writecache/i,
  content: /^(?=[^]*\b(workspace_type|journald_storage|tmpfs_size): )(?=[^]*\bpaths:)/,
  turnOff: "disable it in the web interface, under Services > Write Cache, and reboot",
  hasMade: ({ type, filesystemOptions }) =>
    type === "overlay" && filesystemOptions.some((option) => option.includes("/omv-writecache/")),
  parse: parseOpenMediaVault,
};

export const SYSTEM_RAM_LOGS: readonly SystemRamLog[] = [ARMBIAN, DIETPI, OPENMEDIAVAULT];
