import { EXIT, Failure } from "../../base/errors.ts";
import { shellWord } from "../../base/escape.ts";
import type { Path } from "../../base/path.ts";
import { type WaysOn, withPathsFreed } from "../../write_cache/checks/busy_services.ts";
import { spellings, unpin as unpinDirectories } from "../../write_cache/operations.ts";
import { waitForNeedlessKeepers } from "../../write_cache/ram_disk/keepers.ts";
import { report } from "../../write_cache/report.ts";
import { listPins } from "../../write_cache/status.ts";
import { refuseOtherLayout } from "../../write_cache/store/ram_layout.ts";
import { LEFT_UNPINNED } from "../../write_cache/store/status_lists.ts";
import type { CommandSpec } from "../command.ts";
import {
  commandContext,
  directoryOperand,
  reportFailures,
  RESTART_OPTION,
} from "../pin_arguments.ts";
import { forgetPins } from "../saved_pins.ts";

interface Options {
  all?: boolean;
  save?: boolean;
  restart?: boolean;
}

function waysOn(path: Path | undefined, { save, restart = false }: Options): WaysOn {
  const target = path === undefined ? "--all" : shellWord(path);
  return {
    restart,
    withRestart: `sudo ramcache unpin ${save ? "--save " : ""}--restart ${target}`,
    withReboot: `Or reboot, which writes it back${
      save
        ? ""
        : ". What is in pinned_paths is then pinned again, unless you unpin with --save first"
    }.`,
  };
}

export const unpin: CommandSpec<Options> = {
  name: "unpin",
  summary: "write a pinned directory back to disk and free its RAM",
  example: "sudo ramcache unpin --save --restart /var/log",
  details:
    "If anything is using the directory, it is checkpointed and stays pinned, and the exit\n" +
    "code is 75.",
  operands: [{ name: "[DIR]", description: "a pinned directory", completes: "directory" }],
  options: [{ flags: "--all", description: "every pinned directory" }, {
    flags: "--save",
    description: "take it out of pinned_paths too, even if it is busy",
  }, RESTART_OPTION],
  untrackedReads: true,
  async run({ operands: [operand], options, locations }) {
    if ((operand === undefined) === !options.all) {
      throw new Failure(
        "unpin: expected either a directory or --all. Give one of the two",
        EXIT.usage,
      );
    }
    const path = operand === undefined ? undefined : directoryOperand(operand);
    refuseOtherLayout(locations);
    const context = commandContext(locations);
    const paths = path ? spellings(path).slice(-1) : listPins(locations).map(({ path }) => path);
    const failures = await withPathsFreed(locations, paths, waysOn(path, options), async () => {
      const wasSaved = options.save && await forgetPins(locations, path && spellings(path));
      if (path) LEFT_UNPINNED.remove(locations, paths[0]!);
      const isPinned = listPins(locations).some((pin) => paths.includes(pin.path));
      if (wasSaved && path && !isPinned) return [];
      const { outcomes, failures } = unpinDirectories(context, path);
      report({ outcomes, failures: [] }, failures.length === 0 ? "Nothing is pinned" : undefined);
      return failures;
    });
    waitForNeedlessKeepers(locations);
    return reportFailures(failures);
  },
};
