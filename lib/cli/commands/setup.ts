// What `install` and `uninstall` share.
import { EXIT, Failure, ignoring } from "../../base/errors.ts";
import { log } from "../../base/output/log.ts";
import { OutputClosed, print } from "../../base/output/output.ts";
import type { Path } from "../../base/path.ts";
import { type Locations, RUNTIME_DIRECTORY, STATE_DIRECTORY } from "../../config/locations.ts";
import type { Change, Enclosure, Plan } from "../../install/change.ts";
import type { FileContents } from "../../install/files.ts";
import { absolutePath } from "../../linux/files/fs.ts";
import { effectiveUid } from "../../linux/process/process.ts";
import { userPath } from "../../linux/process/working_directory.ts";
import { controllerIsRunning } from "../../protocol/client.ts";
import { readUnitState } from "../../systemd/service.ts";
import type { CommandSpec, OptionSpec } from "../command.ts";
import { manPage } from "../reference/man.ts";
import { SHELLS } from "./completions.ts";

export interface SetupOptions {
  root?: string;
  dryRun?: boolean;
}

export const SETUP_OPTIONS: readonly OptionSpec[] = [
  {
    flags: "--root <DIR>",
    description: "only change files under DIR, for building an image",
    completes: "directory",
  },
  { flags: "--dry-run", description: "print every change, and make none" },
];

/** The image that --root names, or undefined for this machine, once we know that we may change it. */
export function chooseRoot(
  command: string,
  { root, dryRun }: SetupOptions,
  locations: Locations,
): Path | undefined {
  // An unset shell variable must not turn an image build into the real thing.
  if (root === "") {
    throw new Failure(
      '--root: expected a directory, got "". Name the image, or leave out --root',
      EXIT.usage,
    );
  }
  if (root !== undefined) return absolutePath(userPath(root));
  if (effectiveUid() !== 0 && !dryRun) {
    throw new Failure(`Cannot ${command}: that takes root. Run it again with sudo`);
  }
  const { configFile, runtimeDirectory, stateDirectory } = locations;
  if (configFile || runtimeDirectory !== RUNTIME_DIRECTORY || stateDirectory !== STATE_DIRECTORY) {
    log.warn(
      "The service uses the standard config and directories, not the ones that you named. " +
        `\`ramcache ${command}\` needs none of them, so leave them out`,
    );
  }
  return undefined;
}

/**
 * A controller that was started by hand would keep the service from starting, and is using the
 * directory that uninstall removes.
 */
export async function refuseOtherController(command: string): Promise<void> {
  if (!controllerIsRunning({ runtimeDirectory: RUNTIME_DIRECTORY })) return;
  if (Number((await readUnitState())?.MainPID) > 0) return;
  const problem = "a controller is running that is not the service. Stop it and try again";
  throw new Failure(`Cannot ${command}: ${problem}`, EXIT.busy);
}

export function referenceFor(program: CommandSpec): Pick<FileContents, "manPage" | "completions"> {
  return { manPage: manPage(program), completions: (shell) => SHELLS[shell](program) };
}

export async function applyPlan(
  { changes, notes }: Plan<Change | Enclosure>,
  { dryRun }: SetupOptions,
): Promise<void> {
  // A reader that goes away must not leave the job half done.
  const announce = (line: string) => ignoring(OutputClosed, () => print(line));
  if (dryRun) print("Dry run: nothing below is really done.");
  const applyAll = async (steps: readonly (Change | Enclosure)[]): Promise<void> => {
    for (const step of steps) {
      announce(step.description);
      if ("enclose" in step) {
        await (dryRun ? applyAll(step.changes) : step.enclose(() => applyAll(step.changes)));
      } else if (!dryRun) await step.apply();
    }
  };
  await applyAll(changes);
  notes.forEach(announce);
}
