import { type CommandSpec, programOf } from "./command.ts";
import type { Description } from "./descriptions.ts";
import { COMMANDS, loadCommand } from "./program.ts";

/** A command that calls `load` for its code once it is run. */
function loadedOnDemand(description: Description, load: () => Promise<CommandSpec>): CommandSpec {
  const { isRunnable, subcommands, ...rest } = description;
  return {
    ...rest,
    subcommands: subcommands?.map((child, i) =>
      loadedOnDemand(child, async () => (await load()).subcommands![i]!)
    ),
    run: isRunnable ? async (invocation) => await (await load()).run!(invocation) : undefined,
  };
}

/** The tree of commands: all of it, unless `only` names one. */
export async function loadProgram(only: string = ""): Promise<CommandSpec> {
  if (Object.hasOwn(COMMANDS, only)) return programOf([await loadCommand(only)]);
  const { DESCRIPTIONS } = await import("./descriptions.ts");
  return programOf(DESCRIPTIONS.map((one) => loadedOnDemand(one, () => loadCommand(one.name))));
}
