// Every command without its code, for `--help` and the like. To load them all would take three times
// as long as the runtime takes to start, so the build replaces this module by the value that it exports.
import type { CommandSpec } from "./command.ts";
import { COMMANDS, loadCommand } from "./program.ts";

export interface Description extends Omit<CommandSpec, "run" | "subcommands"> {
  isRunnable: boolean;
  subcommands?: Description[];
}

function describe({ run, subcommands, ...rest }: CommandSpec): Description {
  return { ...rest, isRunnable: run !== undefined, subcommands: subcommands?.map(describe) };
}

export const DESCRIPTIONS: readonly Description[] =
  (await Promise.all(Object.keys(COMMANDS).map(loadCommand))).map(describe);
