// Running other programs. `spawn`, and `attempt`, `run` and `runSync` on top of the same runtime call,
// are the usual way. Three things need another: posix_spawn.ts passes on exact bytes and descriptors,
// bare_child.ts makes a process without a program, and lib/systemd/supervised.ts one that is restarted.
import config from "../../../deno.json" with { type: "json" };
import { Failure, messageOf } from "../../base/errors.ts";
import { printable } from "../../base/escape.ts";
import { toPath } from "../../base/path.ts";
import { bind, cString } from "../libc.ts";
import { CHILD_COMMAND, type ChildName } from "./child_names.ts";

const libc = bind({
  geteuid: { parameters: [], result: "u32" },
  access: { parameters: ["buffer", "i32"], result: "i32" },
});

/** A program and its arguments. No shell ever sees them. */
export type Argv = readonly [string, ...string[]];

/** cron, and `su` without a login, leave these out of PATH. */
export const SYSTEM_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
export const X_OK = 1;

/** The running executable, even if its name has been given to another file. */
export const OWN_EXECUTABLE = toPath("/proc/self/exe");

const PERMISSION_FLAGS = Object.entries(config.permissions.default)
  .map(([name, names]) => `--allow-${name}${names === true ? "" : `=${names}`}`);

/**
 * The V8 flags keep a process small and quiet. It collects its own garbage (see
 * lib/linux/memory/own_memory.ts), which V8 would do again on a timer. The young generation has a
 * fixed size: left to grow it would add 80 MB during a burst of work, and at its smallest it would be
 * collected twice while a command starts, for 5 ms.
 */
export const RUNTIME_FLAGS: readonly string[] = [
  ...PERMISSION_FLAGS,
  "--no-prompt",
  "--v8-flags=--expose-gc,--no-memory-reducer,--min-semi-space-size=2,--max-semi-space-size=2",
];

export function effectiveUid(): number {
  return libc.geteuid();
}

export function findProgram(name: string): string | undefined {
  return `${Deno.env.get("PATH") ?? ""}:${SYSTEM_PATH}`.split(":")
    .filter((directory) => directory.startsWith("/"))
    .map((directory) => `${directory}/${name}`)
    .find((path) => libc.access(cString(toPath(path)), X_OK) === 0);
}

export function requireProgram(name: string): string {
  const path = name.includes("/") ? name : findProgram(name);
  if (path === undefined) throw new Failure(`Cannot run ${name}: it is not installed`);
  return path;
}

/** The command line that starts this very program: compiled, bundled or from source. */
export function selfCommand(...args: readonly string[]): Argv {
  // After an upgrade, the new executable at the same path takes over.
  if (Deno.build.standalone) return [Deno.execPath().replace(/ \(deleted\)$/, ""), ...args];
  const settings = Deno.mainModule.endsWith(".ts")
    ? ["--config", decodeURIComponent(new URL("deno.json", Deno.mainModule).pathname)]
    : ["--no-config"];
  return [Deno.execPath(), "run", "-q", ...settings, ...RUNTIME_FLAGS, Deno.mainModule, ...args];
}

export function childCommand(name: ChildName, ...operands: readonly string[]): Argv {
  return selfCommand(CHILD_COMMAND, name, ...operands);
}

export type SpawnOptions = Omit<Deno.CommandOptions, "args">;

type SpawnListener = (child: Deno.ChildProcess) => void;
const spawnListeners: SpawnListener[] = [];

/** Hears of every child that this thread spawns from now on. */
export function onSpawn(listener: SpawnListener): void {
  spawnListeners.push(listener);
}

/** A machine that is short of memory or descriptors may refuse a start, which is no bug of ours. */
function start<T>(
  [program, ...args]: Argv,
  options: SpawnOptions,
  how: (command: Deno.Command) => T,
): T {
  // The runtime would enter our working directory by name, which we may have no right to do.
  const settings = { stdin: "null", cwd: "/", ...options, args } as const;
  const command = new Deno.Command(requireProgram(program), settings);
  try {
    return how(command);
  } catch (error) {
    throw new Failure(printable(`Cannot run ${program}: ${messageOf(error)}`));
  }
}

export function spawn(argv: Argv, options: SpawnOptions = {}): Deno.ChildProcess {
  const child = start(argv, options, (command) => command.spawn());
  for (const listener of spawnListeners) listener(child);
  return child;
}

/** Writes a child's whole input. If it exits without reading it, its status tells why. */
export async function feed(
  child: Deno.ChildProcess,
  ...input: Uint8Array<ArrayBuffer>[]
): Promise<void> {
  const writer = child.stdin.getWriter();
  try {
    for (const piece of input) if (piece.length > 0) await writer.write(piece);
    await writer.close();
  } catch {
    // A broken pipe, or a stream that Deno has closed because the child is gone.
  }
}

export interface Outcome {
  code: number;
  stdout: string;
  stderr: string;
}

interface RunOptions extends Pick<SpawnOptions, "cwd" | "env" | "signal"> {
  input?: Uint8Array<ArrayBuffer>;
}

/** Runs a program to its end, and leaves its exit code to the caller. */
export async function attempt(
  argv: Argv,
  { input, ...options }: RunOptions = {},
): Promise<Outcome> {
  const stdin = input === undefined ? "null" : "piped";
  const child = spawn(argv, { ...options, stdin, stdout: "piped", stderr: "piped" });
  const [output] = await Promise.all([child.output(), input && feed(child, input)]);
  return decode(output);
}

function decode({ code, stdout, stderr }: Deno.CommandOutput): Outcome {
  const decoder = new TextDecoder();
  return { code, stdout: decoder.decode(stdout), stderr: decoder.decode(stderr) };
}

function outputOf([program]: Argv, { code, stdout, stderr }: Outcome): string {
  if (code === 0) return stdout;
  const cause = stderr.trim().split("\n").slice(-3).join("; ");
  throw new Failure(printable(`${program} failed with exit code ${code}${cause && ": " + cause}`));
}

/** Runs a program that must succeed, and returns what it printed. */
export async function run(argv: Argv, options?: RunOptions): Promise<string> {
  return outputOf(argv, await attempt(argv, options));
}

/** `run`, for work that blocks its thread anyway. */
export function runSync(argv: Argv): string {
  return outputOf(argv, decode(start(argv, {}, (command) => command.outputSync())));
}
