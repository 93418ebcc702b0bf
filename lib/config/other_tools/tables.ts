// The tools whose settings are a table with a directory on each line: zram-config and folder2ram.
import { toPath } from "../../base/path.ts";
import {
  fieldsOf,
  linesOf,
  NO_COMPRESSED_LIMIT,
  NOT_UNDERSTOOD,
  type Tool,
  ToolSettings,
  unquote,
} from "./tool.ts";

/** Its columns are type, algorithm, memory limit, size and directory, and then vary by release. */
function parseZtab(text: string): ToolSettings {
  const settings = new ToolSettings();
  for (const line of linesOf(text)) {
    const [type, , limit, size, directory, ...rest] = fieldsOf(line);
    if (type === "swap") {
      settings.omit(
        fieldsOf(line).join(" "),
        "ramcache sets up no swap, so leave that to zram-config",
      );
      settings.turnOff = "put a # before the dir and log lines in /etc/ztab, and reboot";
    } else if ((type === "dir" || type === "log") && directory !== undefined) {
      settings.pins.push(directory);
      settings.addSize("disk_size", size!);
      if (limit !== "0") settings.omit(`mem_limit ${limit} for ${directory}`, NO_COMPRESSED_LIMIT);
      const oldLogs = type === "log" && rest.findLast((field) => !field.endsWith(".bind"));
      if (oldLogs) {
        settings.omit(`oldlog_dir ${oldLogs}`, "rotated logs stay in place, and take no RAM");
      }
    } else settings.omit(line, NOT_UNDERSTOOD);
  }
  return settings;
}

export const ZRAM_CONFIG: Tool = {
  name: "zram-config",
  files: [toPath("/etc/ztab")],
  fileName: /ztab/i,
  content: /^[ \t]*(swap|dir|log)[ \t]+[\w-]+[ \t]+\d/m,
  units: ["zram-config.service"],
  turnOff: "run `sudo systemctl disable zram-config.service` and reboot",
  saves: "at shutdown",
  mounted: (mounts) =>
    mounts.filter(({ filesystemOptions }) =>
      filesystemOptions.some((one) => one.startsWith("upperdir=/opt/zram/"))
    )
      .map(({ point }) => point),
  parse: parseZtab,
};

/** Tabs end the directory, which may hold spaces. Where an editor has replaced them, the options do. */
const FOLDER2RAM_LINE = /^tmpfs[ \t]+([^\t]+?)(?:(?:\t| {2}| (?=\w+=))[ \t]*(.*))?$/;

function parseFolder2ram(text: string): ToolSettings {
  const settings = new ToolSettings();
  for (const line of linesOf(text)) {
    const [, directory, options] = FOLDER2RAM_LINE.exec(line) ?? [];
    if (directory === undefined) settings.omit(line, "only lines of the type tmpfs carry over");
    else settings.pins.push(unquote(directory));
    const listed = options?.split(",") ?? [];
    const size = listed.find((option) => option.startsWith("size="));
    if (size) settings.addSize("size", size.slice("size=".length));
    else settings.hasUnsizedPins ||= directory !== undefined;
    const others = listed.filter((option) => option !== size).join();
    if (others) settings.omit(`${others} for ${directory}`, "a pin keeps its disk's options");
  }
  return settings;
}

export const FOLDER2RAM: Tool = {
  name: "folder2ram",
  files: [toPath("/etc/folder2ram/folder2ram.conf")],
  fileName: /folder2ram/i,
  content: /^[ \t]*tmpfs[ \t]+["']?\/(?!.*[ \t]tmpfs[ \t])/m, // but not an fstab
  units: ["folder2ram_startup.service"],
  turnOff: "run `sudo folder2ram -safe-disablesystemd` and reboot",
  saves: "at shutdown",
  mounted: (mounts) =>
    mounts.filter(({ source }) => source === "folder2ram").map(({ point }) => point),
  parse: parseFolder2ram,
};
