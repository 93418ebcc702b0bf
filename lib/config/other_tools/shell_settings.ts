// The tools whose settings are shell variables: log2ram, anything-sync-daemon and Debian's vmtouch.
import { basename, dirname, join, type Path, toPath } from "../../base/path.ts";
import { expandPattern } from "./expand_pattern.ts";
import { readShellVariables } from "./shell_variables.ts";
import { isMountedFromRam, NO_COMPRESSED_LIMIT, type Tool, ToolSettings } from "./tool.ts";

/** `read` takes the variables that carry over. Each other one is listed, with what `instead` says. */
export function parseVariables(
  text: string,
  instead: readonly (readonly [RegExp, string])[],
  read: (take: (name: string) => string[] | undefined, settings: ToolSettings) => void,
): ToolSettings {
  const { values, commands } = readShellVariables(text);
  const settings = new ToolSettings();
  const taken = new Set<string>();
  read((name) => (taken.add(name), values.get(name)), settings);
  for (const [name, words] of values) {
    const remark = instead.find(([names]) => names.test(name))?.[1] ??
      "ramcache has no such setting";
    if (!taken.has(name)) settings.omit(`${name}=${words.join(" ")}`, remark);
  }
  for (const command of commands) settings.omit(command, "not a setting, and it was not run");
  return settings;
}

export const LOG2RAM: Tool = {
  name: "log2ram",
  files: [toPath("/etc/log2ram.conf")],
  fileName: /log2ram/i,
  // Armbian's file has USE_RSYNC too, beside ENABLED.
  content:
    /(^|\n)[ \t]*(export )?(PATH_DISK|ZL2R|LOG_DISK_SIZE) *=|^(?![^]*ENABLED=)[^]*USE_RSYNC=/,
  units: ["log2ram.service"],
  turnOff: "run `sudo systemctl disable log2ram.service` and reboot. You can then uninstall it",
  saves: "once a day",
  mounted: (mounts) =>
    mounts.flatMap(({ source, point }) => {
      const name = /^hdd\.(.+)/.exec(basename(point))?.[1]; // its bind mount of the disk's copy
      const inRam = name && join(dirname(point), name);
      if (inRam && isMountedFromRam(inRam, mounts)) return [inRam, point];
      return source === "log2ram" ? point : [];
    }),
  parse: (text) =>
    parseVariables(text, [
      [/^(ZL2R|COMP_ALG|LOG_DISK_SIZE)$/, "ramcache uses zram by itself, where the kernel has it"],
      [/^(MAIL|NOTIFICATION.*)$/, "failures show in `ramcache status` and the journal"],
      [/^JOURNALD_AWARE$/, "ramcache always looks after journald"],
      [/^USE_RSYNC$/, "a checkpoint writes only what has changed"],
    ], (take, settings) => {
      const size = take("SIZE")?.[0];
      // Early releases had no PATH_DISK.
      const directories = take("PATH_DISK")?.[0] ?? (size ? "/var/log" : "");
      settings.pins = directories.split(";").filter((path) => path.trim() !== "");
      // On zram, SIZE limits only the RAM, and LOG_DISK_SIZE is what a directory can hold.
      const zramSize = readShellVariables(text).values.get("ZL2R")?.[0] === "true"
        ? take("LOG_DISK_SIZE")?.[0]
        : undefined;
      if (zramSize && size) settings.omit(`SIZE=${size}`, NO_COMPRESSED_LIMIT);
      const [name, capacity] = zramSize ? ["LOG_DISK_SIZE", zramSize] : ["SIZE", size];
      if (capacity) settings.addSize(name, capacity, settings.pins.length); // Each gets that much.
    }),
};

export const ANYTHING_SYNC_DAEMON: Tool = {
  name: "anything-sync-daemon",
  files: [toPath("/etc/asd.conf")],
  fileName: /\basd\b/i,
  content: /^[^#\n]*WHATTOSYNC *\+?=/m,
  units: ["asd.service"],
  turnOff: "run `sudo systemctl disable asd.service` and reboot",
  saves: "once an hour",
  mounted: (mounts) =>
    mounts.flatMap(({ point }) => {
      const name = /^\.(.+)-backup_asd$/.exec(basename(point))?.[1];
      return name ? [point, join(dirname(point), name), join(dirname(point), `.${name}`)] : [];
    }),
  parse: (text) =>
    parseVariables(text, [
      [/^(VOLATILE|USE_OVERLAYFS)$/, "a pin has a RAM disk and an overlay of its own"],
      [/^(USE_BACKUPS|BACKUP_LIMIT)$/, "after a crash, the last checkpoint is recovered"],
    ], (take, settings) => {
      settings.pins = (take("WHATTOSYNC") ?? []).flatMap((word) => expandPattern(word as Path));
    }),
};

/** The options that change what is locked. Those with a value may have it attached. */
const VMTOUCH_OPTION = /(?<=^| )-[tlLdfFvqhw0]*(?:([mpiIbP]) *([^ ]+)|(e)\w*)?(?= |$)/g;
const VMTOUCH_INSTEAD: Record<string, string> = {
  m: "vmtouch_max_file_size is the limit for every file, and is left as it is",
  p: "the whole of each file is kept",
  i: "put the pattern in exclude_globs",
  I: "every file in a directory is kept",
  b: "give the files in that list to `ramcache keep`",
  e: "it evicts these files, so none is kept",
};

export const VMTOUCH: Tool = {
  name: "vmtouch",
  files: [toPath("/etc/default/vmtouch")],
  fileName: /vmtouch/i,
  content: /^[^#\n]*(VMTOUCH_FILES|ENABLE_VMTOUCH) *=/m,
  turnOff:
    "set ENABLE_VMTOUCH=no in /etc/default/vmtouch and reboot. Keep the package: ramcache uses it",
  parse: (text) =>
    parseVariables(
      text,
      [[/^VMTOUCH_USER_GROUP$/, "the controller locks the files"]],
      (take, settings) => {
        const words = (name: string) =>
          take(name)?.join(" ").split(/[ \t\n]+/).filter(Boolean) ?? [];
        settings.isDisabled = take("ENABLE_VMTOUCH")?.[0] !== "yes";
        settings.priorities = words("VMTOUCH_FILES").filter((word) => word !== "/nonexistent")
          .flatMap((word) => expandPattern(word as Path));
        for (
          const [, named, value, evicts] of words("VMTOUCH_OPTIONS").join(" ").matchAll(
            VMTOUCH_OPTION,
          )
        ) {
          const instead = VMTOUCH_INSTEAD[named ?? evicts ?? ""];
          if (instead) settings.omit(evicts ? "-e" : `-${named} ${value}`, instead);
          if (evicts) settings.priorities = [];
        }
      },
    ),
};
