// The command that queues a transient service. (A user's scope has its own, in
// lib/linux/memory/user_scope.ts: that one goes to another manager, and runs in the foreground.)
import type { Argv } from "../linux/process/process.ts";

interface TransientUnit {
  name: string;
  description: string;
  properties: readonly string[];
  argv: Argv;
  /** Whether `argv` leads to ramcache itself. */
  runsRamcache: boolean;
}

/** systemd expands variables in arguments. */
export function escapeArgument(argument: string): string {
  return argument.replaceAll("$", () => "$$");
}

/** Without what the launcher has told Deno, a unit would leave Deno's caches in root's home. */
function launcherEnvironmentOptions(): string[] {
  return ["DENO_DIR", "DENO_NO_UPDATE_CHECK"].flatMap((name) => {
    const value = Deno.env.get(name);
    return value === undefined ? [] : [`--setenv=${name}=${value}`];
  });
}

/** The command does not wait for the unit to start. systemd forgets the unit once it has ended. */
export function transientUnitCommand(unit: TransientUnit): Argv {
  return [
    "systemd-run",
    ...unit.runsRamcache ? launcherEnvironmentOptions() : [],
    `--unit=${unit.name}`,
    `--description=${unit.description}`,
    ...["--quiet", "--collect", "--no-block"],
    ...unit.properties.map((property) => `--property=${property}`),
    "--",
    ...unit.argv,
  ];
}
