// Runs a command under an engine. Nothing that goes wrong with an engine
// keeps the command from running, or changes how it ends.
import { messageOf } from "../base/errors.ts";
import { log } from "../base/output/log.ts";
import { runInForeground } from "../linux/process/foreground.ts";
import { releaseInheritedPipes } from "../linux/process/inheritance.ts";
import type { Ending } from "../linux/process/posix_spawn.ts";
import type { Argv } from "../linux/process/process.ts";
import { isBelowWrapper, markAsWrapper } from "../linux/process/untracked_reads.ts";
import { resolveCommand, startCommand, type UserCommand } from "../linux/process/user_command.ts";
import { prepareCgroupEngine } from "./cgroup_engine.ts";
import type { Engine, EngineName, Settings } from "./engine.ts";
import { preparePerFileEngine } from "./per_file_engine.ts";

const ENGINES = { cgroup: prepareCgroupEngine, "per-file": preparePerFileEngine };

function warnIfFails(step: () => void): void {
  try {
    step();
  } catch (error) {
    log.warn(`${messageOf(error)}. The command runs anyway`);
  }
}

async function chooseEngine(
  command: UserCommand,
  settings: Settings,
  wanted: EngineName | undefined,
): Promise<Engine> {
  // A cgroup of its own takes the command out of its systemd unit, so it gets one only by request.
  const order: EngineName[] = wanted === "cgroup" ? ["cgroup", "per-file"] : ["per-file"];
  const failures: string[] = [];
  for (const name of order) {
    try {
      const engine = await ENGINES[name](command, settings);
      if (failures.length > 0) {
        log.warn(`${failures[0]}. Using the ${name} engine instead`);
      }
      settings.debug?.(`engine ${name}`);
      return engine;
    } catch (error) {
      failures.push(messageOf(error));
      settings.debug?.(`no ${name} engine: ${messageOf(error)}`);
    }
  }
  // The kernel allows one watch on a process, and that of a wrapper around us covers the command.
  if (!isBelowWrapper()) {
    log.warn(`${failures.join(". ")}. The command runs anyway, and what it reads stays cached`);
  }
  return { start: () => startCommand(command), finish: async () => {} };
}

export async function runWithoutCaching(
  argv: Argv,
  settings: Settings,
  wanted: EngineName | undefined,
): Promise<Ending> {
  const command = resolveCommand(argv);
  warnIfFails(markAsWrapper);
  const engine = await chooseEngine(command, settings, wanted);
  try {
    return await runInForeground({
      async start() {
        const pid = await engine.start();
        if (!settings.debug) warnIfFails(releaseInheritedPipes); // the log may be one of them
        return pid;
      },
      suspending: () => engine.suspending?.(),
    });
  } finally {
    await engine.finish().catch((error) => log.warn(`${messageOf(error)}. Pages may stay cached`));
  }
}
