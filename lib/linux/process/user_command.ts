// Finding and starting a user's command as a shell would, with all that our caller gave us.
import { Failure } from "../../base/errors.ts";
import { quote } from "../../base/escape.ts";
import type { Path } from "../../base/path.ts";
import { stat } from "../files/stat.ts";
import { bind, cString, hasErrno, SystemError, unless } from "../libc.ts";
import { getLimit, setLimit } from "../limits.ts";
import { asGiven, inheritedEnvironment, inheritedOpenFileLimit } from "./inheritance.ts";
import { posixSpawn, type SpawnRequest } from "./posix_spawn.ts";
import { type Argv, SYSTEM_PATH, X_OK } from "./process.ts";
import { inCallersDirectory } from "./working_directory.ts";

const libc = bind({
  eaccess: { parameters: ["buffer", "i32"], result: "i32" },
  getxattr: { parameters: ["buffer", "buffer", "pointer", "usize"], result: "i32" },
});

const CANNOT_RUN = 126;
const NOT_FOUND = 127;
const SET_ID_BITS = 0o6000;
const SHELL = "/bin/sh" as Path;

export interface UserCommand {
  file: Path;
  argv: Path[];
  environment: Path[];
  openFileLimit: number;
  /** Descriptors of ours to put in the place of its own. */
  redirections?: SpawnRequest["copy"];
}

function tryStat(file: Path): ReturnType<typeof stat> | undefined {
  return unless(["ENOENT", "ENOTDIR", "EACCES", "ELOOP", "ENAMETOOLONG"], () => stat(file));
}

function search(name: Path, environment: readonly Path[]): Path {
  if (name.includes("/")) return name;
  const path = environment.find((entry) => entry.startsWith("PATH="))?.slice(5) ?? SYSTEM_PATH;
  const files = path.split(":").map((directory) => `${directory || "."}/${name}` as Path)
    .filter((file) => tryStat(file)?.kind === "file");
  const file = files.find((file) => libc.eaccess(cString(file), X_OK) === 0) ?? files[0];
  if (file !== undefined) return file;
  throw new Failure(`Cannot run ${quote(name)}: command not found`, NOT_FOUND);
}

/**
 * Call this before raising our own limit on open files, or the command would inherit that limit.
 */
export function resolveCommand(words: Argv): UserCommand {
  const argv = asGiven(words);
  const environment = inheritedEnvironment();
  const openFileLimit = inheritedOpenFileLimit() ?? getLimit("openFiles").soft;
  return { file: search(argv[0]!, environment), argv, environment, openFileLimit };
}

/** Whether the command is setuid or setgid, or has file capabilities. */
export function gainsPrivileges({ file }: UserCommand): boolean {
  const capabilities = cString("security.capability" as Path);
  return ((tryStat(file)?.mode ?? 0) & SET_ID_BITS) !== 0 ||
    libc.getxattr(cString(file), capabilities, null, 0n) > 0;
}

type Spawn = (request: SpawnRequest) => number | Promise<number>;

async function spawnProgramOrScript(
  command: UserCommand,
  close: number[],
  spawn: Spawn,
): Promise<number> {
  const { file, argv, environment, redirections: copy } = command;
  const request = { file, argv, environment, close, copy };
  try {
    return await spawn(request);
  } catch (error) {
    if (!hasErrno(error, "ENOEXEC")) throw error;
    const words = [SHELL, "--" as Path, file, ...argv.slice(1)];
    return await spawn({ ...request, file: SHELL, argv: words });
  }
}

/** Returns the command's pid. */
export async function startCommand(
  command: UserCommand,
  spawn: Spawn = posixSpawn,
): Promise<number> {
  const ours = getLimit("openFiles");
  setLimit("openFiles", { soft: command.openFileLimit, hard: ours.hard });
  try {
    return await inCallersDirectory((close) => spawnProgramOrScript(command, close, spawn));
  } catch (error) {
    if (!(error instanceof SystemError)) throw error;
    throw new Failure(error.message, hasErrno(error, "ENOENT") ? NOT_FOUND : CANNOT_RUN);
  } finally {
    setLimit("openFiles", ours);
  }
}
