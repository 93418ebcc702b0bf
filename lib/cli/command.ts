// Commands as plain data. The parser, the completions and the man page are all made from these.
import { EXIT, Failure } from "../base/errors.ts";
import { parseDuration } from "../config/duration.ts";
import type { Locations } from "../config/locations.ts";
import { parseSize, type Size, SIZE_EXPECTATION } from "../config/size.ts";

/** What a shell should offer for a value. */
type Completion = "file" | "directory" | "command";

export interface OptionSpec {
  /** "--json", "-n <N>", "-q, --quiet", "--no-start". */
  flags: string;
  description: string;
  choices?: readonly string[];
  /** May be given several times; its value is then a list. */
  repeatable?: boolean;
  /** Keys, as in `Invocation.options`, of options that cannot go with this one. */
  conflicts?: readonly string[];
  completes?: Completion;
}

export interface OperandSpec {
  /** "<DIR>", "[PATH]", "<PATH...>". */
  name: string;
  description: string;
  choices?: readonly string[];
  completes?: Completion;
}

export interface Invocation<Options> {
  operands: string[];
  /** By long name in camel case: `--dry-run` is `dryRun`, and `--no-start` makes `start` false. */
  options: Options;
  locations: Locations;
  /** The whole tree of commands, for those that describe it. */
  loadProgram(): Promise<CommandSpec>;
}

export interface CommandSpec<Options = object> {
  name: string;
  /** One line, for the list of commands. */
  summary: string;
  /** One command line. */
  example?: string;
  /** The job that it is listed under. */
  group?: string;
  /** Further paragraphs, for `--help` and the man page. */
  details?: string;
  operands?: readonly OperandSpec[];
  options?: readonly OptionSpec[];
  subcommands?: readonly CommandSpec[];
  /** From the first operand on, arguments belong to another program and are not parsed. */
  passThrough?: boolean;
  /** Started by ramcache itself; not shown, and no part of the public interface. */
  internal?: boolean;
  /** It opens files that nobody is using, which the controller must not learn from. */
  untrackedReads?: boolean;
  /** Returns the exit code, or nothing for success. */
  run?(invocation: Invocation<Options>): number | void | Promise<number | void>;
}

export const GLOBAL_OPTIONS: readonly OptionSpec[] = [
  { flags: "--config <FILE>", description: "config file (RAMCACHE_CONFIG)", completes: "file" },
  {
    flags: "--runtime-dir <DIR>",
    description: "status, locks and the RAM area (RAMCACHE_RUNTIME_DIR)",
    completes: "directory",
  },
  {
    flags: "--state-dir <DIR>",
    description: "usage history and pins to recover (RAMCACHE_STATE_DIR)",
    completes: "directory",
  },
];

export function programOf(subcommands: readonly CommandSpec[]): CommandSpec {
  return {
    name: "ramcache",
    summary: "make slow storage feel fast by spending spare RAM well",
    details: '"Lock" is for reads: a locked file stays in RAM, and nothing is at risk.\n' +
      '"Pin" is for writes: they stay in RAM until a checkpoint, so a power cut loses the latest.',
    example: "ramcache help pin",
    subcommands,
  };
}

export function sizeOption(flag: string, value: string): Size {
  const size = parseSize(value);
  if (size !== undefined) return size;
  throw new Failure(
    `${flag}: expected ${SIZE_EXPECTATION}, got ${JSON.stringify(value)}`,
    EXIT.usage,
  );
}

/** In seconds, which is also what a bare number means. */
export function intervalOption(flag: string, value: string): number {
  const seconds = parseDuration(value) ?? parseDuration(`${value}s`);
  if (seconds !== undefined && seconds > 0 && Number.isFinite(seconds)) return seconds;
  throw new Failure(
    `${flag}: expected a time above 0, such as 90s, 5m or 1h, got ${JSON.stringify(value)}`,
    EXIT.usage,
  );
}

export function countOption(flag: string, value: string, exitCode: number = EXIT.usage): number {
  if (/^\d{1,15}$/.test(value.trim())) return Number(value);
  throw new Failure(`${flag}: expected a whole number, got ${JSON.stringify(value)}`, exitCode);
}
