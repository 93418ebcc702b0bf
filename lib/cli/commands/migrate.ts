import { display, printable } from "../../base/escape.ts";
import { print } from "../../base/output/output.ts";
import type { Draft } from "../../config/draft.ts";
import {
  findSettings,
  howToTurnOff,
  readSettingsFile,
  TOOL_NAMES,
} from "../../config/other_tools/tools.ts";
import { previewConfig } from "../../config/save.ts";
import { absolutePath } from "../../linux/files/fs.ts";
import { readMemInfo } from "../../linux/memory/meminfo.ts";
import { userPath } from "../../linux/process/working_directory.ts";
import { pinsUnitIsActive } from "../../systemd/service.ts";
import type { CommandSpec } from "../command.ts";
import { type Migrated, migrateInto } from "../migration.ts";
import { printChanges, saveConfig } from "../saving.ts";

function describe({ found: { tool, file, settings }, omitted, notes }: Migrated): string[] {
  return [
    "",
    `${tool.name}, from ${display(file)}`,
    ...omitted.length > 0 ? ["  No equivalent:", ...omitted.map((line) => `    ${line}`)] : [],
    ...notes.map((note) => `  ${note}.`),
    `  To turn it off, ${howToTurnOff(tool, settings)}.`,
  ].map(printable);
}

export const migrate: CommandSpec<{ dryRun?: boolean }> = {
  name: "migrate",
  summary: "take over the settings of the tools that ramcache replaces",
  example: "sudo ramcache migrate --dry-run",
  details: `Reads the settings of log2ram, zram-config, folder2ram, anything-sync-daemon,
profile-sync-daemon, RamPipe, the RAM logs of Armbian and DietPi, OpenMediaVault's
write cache, vmtouch and memlockd, and adds them to the config. It lists what has no
equivalent, and says how to turn each tool off. It runs nothing in their files, and
changes nothing of theirs. A directory is pinned only once the other tool has let go
of it.`,
  operands: [{
    name: "[FILE...]",
    description: "their settings files, instead of those in the usual places",
    completes: "file",
  }],
  options: [{ flags: "--dry-run", description: "show the result, and change nothing" }],
  untrackedReads: true,
  async run({ operands, options: { dryRun }, locations }) {
    const files = new Set(operands.map((operand) => absolutePath(userPath(operand))));
    const found = files.size > 0 ? [...files].map(readSettingsFile) : findSettings();
    if (found.length === 0) {
      return print(
        `Found no settings of ${TOOL_NAMES}.`,
        "If they are in an unusual place, run: ramcache migrate FILE",
      );
    }
    let results: Migrated[] = [];
    const change = (
      draft: Draft,
    ) => (results = migrateInto(draft, found, readMemInfo().totalBytes), draft);
    const draft = dryRun ? change(previewConfig(locations)) : await saveConfig(locations, change);
    if (draft.changes.length === 0) print(`There is nothing to add to ${display(draft.file)}.`);
    else if (dryRun) printChanges(`Would save in ${display(draft.file)}:`, draft);
    print(...results.flatMap(describe));
    if (dryRun || await pinsUnitIsActive(locations)) return;
    print("", "Before you turn anything off, run `sudo ramcache install`.");
  },
};
