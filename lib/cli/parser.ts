// The only file that knows commander.
import { Argument, Command, CommanderError, Option } from "commander";
import manifest from "../../deno.json" with { type: "json" };
import { EXIT } from "../base/errors.ts";
import { printable } from "../base/escape.ts";
import { write, writeFully } from "../base/output/output.ts";
import { resolveLocations } from "../config/locations.ts";
import { markReadsUntracked } from "../linux/process/untracked_reads.ts";
import { type CommandSpec, GLOBAL_OPTIONS, type Invocation, type OptionSpec } from "./command.ts";

/** Returns the tree of commands. It may hold just the one that `only` names. */
export type ProgramLoader = (only?: string) => Promise<CommandSpec>;

function toOption(spec: OptionSpec): Option {
  const option = new Option(spec.flags, spec.description);
  if (spec.choices) option.choices(spec.choices);
  if (spec.conflicts) option.conflicts([...spec.conflicts]);
  if (spec.repeatable) option.argParser((value, list: string[] = []) => [...list, value]);
  return option;
}

type Perform = (
  spec: CommandSpec,
  invocation: Omit<Invocation<object>, "loadProgram">,
) => Promise<void>;

function define(command: Command, spec: CommandSpec, perform: Perform): void {
  command.summary(spec.summary).passThroughOptions(spec.passThrough ?? false);
  command.description(spec.summary.replace(/^./, (first) => first.toUpperCase()) + ".");
  if (spec.details) command.addHelpText("after", "\n" + spec.details);
  if (spec.example) command.addHelpText("after", `\nExample:\n  ${spec.example}`);
  if (spec.group) command.helpGroup(`${spec.group}:`);
  for (const { name, description, choices } of spec.operands ?? []) {
    const operand = new Argument(name, description);
    command.addArgument(choices ? operand.choices(choices) : operand);
  }
  for (const option of spec.options ?? []) command.addOption(toOption(option));
  // Accepted before and after a command's name, but listed once.
  for (const option of GLOBAL_OPTIONS) {
    command.addOption(toOption(option).hideHelp(command.parent !== null));
  }
  for (const child of spec.subcommands ?? []) {
    define(command.command(child.name, { hidden: child.internal }), child, perform);
  }
  if (spec.run === undefined) return;
  command.action(async () => {
    const operands: string[] = command.processedArgs.flat().filter((value) => value !== undefined);
    const locations = resolveLocations(command.optsWithGlobals());
    await perform(spec, { operands, options: command.opts(), locations });
  });
}

/** Runs the command that `args` name, and returns its exit code. */
export async function dispatch(
  args: readonly string[],
  loadProgram: ProgramLoader,
): Promise<number> {
  const program = await loadProgram(args[0]);
  let exitCode: number = EXIT.done;
  const root = new Command(program.name).exitOverride().enablePositionalOptions()
    .version(`${program.name} ${manifest.version}`, "-V, --version", "show the version")
    .helpOption("-h, --help", "show this help")
    .commandsGroup("Help:").helpCommand("help [COMMAND]", "show a command's help")
    .configureHelp({
      // Without commander's "[options]", which the hidden global ones would put after every name.
      subcommandTerm: (command) => `${command.name()} ${command.usage()}`.replace(" [options]", ""),
    })
    .configureOutput({
      writeOut: write,
      writeErr: (text) => writeFully(Deno.stderr, text.split("\n").map(printable).join("\n")),
    });
  define(root, program, async (spec, invocation) => {
    if (spec.untrackedReads) markReadsUntracked();
    exitCode = await spec.run!({ ...invocation, loadProgram }) ?? EXIT.done;
  });
  try {
    await root.parseAsync(args, { from: "user" });
  } catch (error) {
    if (!(error instanceof CommanderError)) throw error;
    return error.exitCode === 0 ? EXIT.done : EXIT.usage;
  }
  return exitCode;
}
