// Finding the settings of the tools that ramcache replaces, and the directories that they manage.
import { EXIT, Failure, ignoring } from "../../base/errors.ts";
import { quote } from "../../base/escape.ts";
import { basename, normalize, overlaps, type Path, toPath } from "../../base/path.ts";
import { exists, realPath } from "../../linux/files/fs.ts";
import { unless } from "../../linux/libc.ts";
import type { Mount } from "../../linux/mounts/mount_table.ts";
import { isPinMount } from "../pin_names.ts";
import { expandPattern } from "./expand_pattern.ts";
import { MEMLOCKD } from "./memlockd.ts";
import { PROFILE_SYNC_DAEMON } from "./profile_sync_daemon.ts";
import { RAMPIPE } from "./rampipe.ts";
import { ANYTHING_SYNC_DAEMON, LOG2RAM, VMTOUCH } from "./shell_settings.ts";
import { SYSTEM_RAM_LOGS } from "./system_ram_logs.ts";
import { FOLDER2RAM, ZRAM_CONFIG } from "./tables.ts";
import {
  isMountedFromRam,
  readToolFile,
  type Tool,
  type ToolSettings,
  trimBlanks,
} from "./tool.ts";

const WRITE_CACHES = [LOG2RAM, ZRAM_CONFIG, FOLDER2RAM, ANYTHING_SYNC_DAEMON, RAMPIPE];
const TOOLS: readonly Tool[] = [
  ...WRITE_CACHES,
  ...SYSTEM_RAM_LOGS,
  PROFILE_SYNC_DAEMON,
  VMTOUCH,
  MEMLOCKD,
];

export const TOOL_NAMES: string = TOOLS.map(({ name }) => name).join(", ");

export interface FoundSettings {
  tool: Tool;
  file: Path;
  settings: ToolSettings;
}

/** What a file holds counts before what it is called. More than one tool means that it is unclear. */
function possibleTools(name: Path, text: string): Tool[] {
  // Nearly any list of paths looks like the file of memlockd, so that is the last guess.
  const byContent = TOOLS.filter((tool) => tool !== MEMLOCKD && tool.content.test(text));
  const byName = TOOLS.filter(({ fileName }) => fileName.test(name));
  const byBoth = byContent.filter((tool) => byName.includes(tool));
  return [byBoth, byContent, byName].find((tools) => tools.length > 0) ??
    (MEMLOCKD.content.test(text) ? [MEMLOCKD] : []);
}

export function readSettingsFile(file: Path): FoundSettings {
  const text = readToolFile(file);
  const tools = text.includes("\0") ? [] : possibleTools(basename(file), text);
  const [tool] = tools;
  if (tool && tools.length === 1) return { tool, file, settings: tool.parse(text, file) };
  const problem = tool
    ? `could be the settings of ${tools.map(({ name }) => name).join(" or ")}. To say which`
    : `does not look like the settings of any of ${TOOL_NAMES}. If it is`;
  throw new Failure(`${quote(file)} ${problem}, give a copy that has the tool's name`, EXIT.usage);
}

/** In their usual places. Every machine with ramcache has vmtouch's file, mostly disabled. */
export function findSettings(tools: readonly Tool[] = TOOLS): FoundSettings[] {
  // An ordinary user may not look into /boot, or into the homes of others.
  const isThere = (file: Path) => unless(["EACCES"], () => exists(file));
  return tools.flatMap((tool) =>
    tool.files.flatMap(expandPattern).filter(isThere).map((file) => ({
      tool,
      file,
      settings: tool.parse(readToolFile(file), file),
    }))
  ).filter(({ settings }) => !settings.isDisabled);
}

export function howToTurnOff(tool: Tool, settings?: ToolSettings): string {
  return settings?.turnOff ?? tool.turnOff;
}

function startsAtBoot({ units = [] }: Tool): boolean {
  return units.some((unit) => {
    const pattern = toPath(`/etc/systemd/system/*.wants/${unit}`);
    return !expandPattern(pattern).includes(pattern);
  });
}

/**
 * The tool that has `path`, a part of it or a directory around it in RAM, or that will after the
 * next boot. Two tools on one directory would each write over what the other has saved.
 */
export function findManager(
  path: Path,
  allMounts: readonly Mount[],
): { tool: Tool; directory: Path; turnOff: string } | undefined {
  const mounts = allMounts.filter((mount) => !isPinMount(mount));
  for (const tool of WRITE_CACHES) {
    const settings = ignoring(Failure, () => findSettings([tool]))?.[0]?.settings;
    const configured = (settings?.pins ?? []).map(trimBlanks).filter((pin) => pin.startsWith("/"))
      .map((pin) => ignoring(Failure, () => realPath(pin as Path)) ?? normalize(pin as Path))
      .filter((directory) => isMountedFromRam(directory, mounts) || startsAtBoot(tool));
    const directory = [...configured, ...tool.mounted?.(mounts) ?? []]
      .find((other) => overlaps(path, other));
    if (directory !== undefined) return { tool, directory, turnOff: howToTurnOff(tool, settings) };
  }
  return undefined;
}
