import manifest from "../../../deno.json" with { type: "json" };
import { Failure } from "../../base/errors.ts";
import { print } from "../../base/output/output.ts";
import { ROOT } from "../../base/path.ts";
import { parseAddedPaths, type PathOptions } from "../../install/added_paths.ts";
import { planInstall } from "../../install/install.ts";
import { lockSetup } from "../../install/lock.ts";
import { readMounts } from "../../linux/mounts/mount_table.ts";
import { type Medium, mediumOf } from "../../linux/mounts/storage.ts";
import { systemdIsRunning } from "../../systemd/service.ts";
import { CONTROLLER_UNIT } from "../../systemd/units.ts";
import { disksHolding } from "../../write_cache/wear/filesystems.ts";
import type { CommandSpec } from "../command.ts";
import { RESTART_OPTION } from "../pin_arguments.ts";
import {
  applyPlan,
  chooseRoot,
  referenceFor,
  refuseOtherController,
  SETUP_OPTIONS,
  type SetupOptions,
} from "./setup.ts";

const NO_SYSTEMD = "Cannot install the service: systemd is not running here. " +
  "Have your own supervisor run `ramcache run` as root, " +
  "or use `ramcache install --root DIR` to put the files in an image";

const WHAT_HAPPENS_NEXT = `It fills spare RAM now, and learns which files you use as you go.
The gain grows over the first days. To see it:
  ramcache status                  what is in RAM, and how many opens found their file there
  sudo ramcache bench -- COMMAND   the time of a command from the disk, and from RAM`;

/** What to say of writes, on a machine whose root is on disks of these kinds. */
export function offerToPin(media: readonly Medium[]): string {
  const flash = media.find((medium) => medium === "SD card or eMMC" || medium === "USB drive");
  if (flash === undefined) {
    return "Writes go to the disk as before. `sudo ramcache wear` shows them, and what a pin would help.";
  }
  return `This machine runs from ${
    flash === "USB drive" ? "a" : "an"
  } ${flash}, which writes wear out. To cut them:
  sudo ramcache pin --auto --restart   finds what writes most, and asks before it pins that`;
}

export function nextSteps(start: boolean, image: boolean): string {
  const name = `ramcache ${manifest.version}`;
  if (image) return `${name} is in the image, and starts when that boots.`;
  if (start) {
    const offer = offerToPin(disksHolding(ROOT, readMounts()).map(mediumOf));
    return `${name} is running, and starts at every boot.\n${WHAT_HAPPENS_NEXT}\n${offer}`;
  }
  return `${name} starts at the next boot. To start it now:\n  sudo systemctl restart ${CONTROLLER_UNIT.name}`;
}

interface Options extends SetupOptions, PathOptions {
  start: boolean;
  restart?: boolean;
}

export const install: CommandSpec<Options> = {
  name: "install",
  summary: "install or upgrade ramcache as a systemd service",
  example: "sudo ramcache install",
  details:
    `Installs the tools that are missing, this executable, a config, the service, two sysctls,
the man page and shell completions, and starts the service. It never asks a question.
Run it again to upgrade: the config and the history are kept. If this release cannot serve
the pins of the installed one, that writes them back first, and they are pinned again. While one of
them is busy, nothing is replaced, and the exit code is 75.`,
  options: [
    ...SETUP_OPTIONS,
    { flags: "--no-start", description: "enable the service, but do not start or restart it" },
    { ...RESTART_OPTION, conflicts: ["root"] },
    {
      flags: "--auto-pin <DIR>",
      description: "keep the writes of write-hot directories under DIR in RAM",
      repeatable: true,
      completes: "directory",
    },
    {
      flags: "--directories <DIR>",
      description: "keep the names and sizes under DIR cached, so that listing it wakes no disk",
      repeatable: true,
      completes: "directory",
    },
  ],
  async run({ options, locations, loadProgram }) {
    const { start, restart = false, dryRun = false } = options;
    const addedPaths = parseAddedPaths(options);
    const root = chooseRoot("install", options, locations);
    if (root === undefined && !systemdIsRunning()) throw new Failure(NO_SYSTEMD);
    using _lock = root === undefined && !dryRun ? lockSetup("install") : undefined;
    if (root === undefined && start) await refuseOtherController("install");
    const reference = referenceFor(await loadProgram());
    const request = { root, start, restart, dryRun, isAutomatic: false, addedPaths, reference };
    await applyPlan(await planInstall(request), options);
    if (!dryRun) print("", nextSteps(start, root !== undefined));
  },
};
