// The command definitions, flattened into what the completions and the man page need.
import { type CommandSpec, GLOBAL_OPTIONS, type OperandSpec, type OptionSpec } from "../command.ts";

export interface Flag extends OptionSpec {
  /** "-q" and "--quiet". */
  names: string[];
  /** "DIR", if it takes a value. */
  value: string | undefined;
}

export interface Operand extends OperandSpec {
  /** "PATH". */
  label: string;
  optional: boolean;
  many: boolean;
}

export interface Entry {
  /** "ramcache", "config", "check". */
  words: string[];
  spec: CommandSpec;
  /** The command's own flags. `acceptedFlags` adds the flags that every command takes. */
  flags: Flag[];
  operands: Operand[];
  children: CommandSpec[];
}

function toFlag(spec: OptionSpec): Flag {
  const words = spec.flags.split(/[, ]+/);
  const value = words.find((word) => !word.startsWith("-"))?.slice(1, -1);
  return { ...spec, names: words.filter((word) => word.startsWith("-")), value };
}

function toOperand(spec: OperandSpec): Operand {
  const label = spec.name.slice(1, -1).replace("...", "");
  return { ...spec, label, optional: spec.name[0] === "[", many: spec.name.includes("...") };
}

export function acceptedFlags({ flags, words }: Entry): Flag[] {
  const version = { flags: "-V, --version", description: "show the version" };
  const help = { flags: "-h, --help", description: "show help" };
  return [...flags, ...[...GLOBAL_OPTIONS, help, ...words.length > 1 ? [] : [version]].map(toFlag)];
}

/** Every public command, each before its subcommands. The program itself comes first. */
export function outline(spec: CommandSpec, parents: readonly string[] = []): Entry[] {
  const words = [...parents, spec.name];
  const children = (spec.subcommands ?? []).filter(({ internal }) => !internal);
  const flags = (spec.options ?? []).map(toFlag);
  const operands = (spec.operands ?? []).map(toOperand);
  return [
    { words, spec, flags, operands, children },
    ...children.flatMap((child) => outline(child, words)),
  ];
}

/** One word of a POSIX shell, whatever is in it. */
export function singleQuoted(text: string): string {
  return `'${text.replaceAll("'", `'\\''`)}'`;
}
