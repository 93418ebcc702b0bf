import { join, type Path, toPath } from "../base/path.ts";
import { absolutePath, exists } from "../linux/files/fs.ts";
import { unless } from "../linux/libc.ts";
import { effectiveUid } from "../linux/process/process.ts";
import { userPath } from "../linux/process/working_directory.ts";

// The Python RamCache Controller's paths, so that installing over it is an upgrade.
export const CONFIG_DIRECTORY = toPath("/etc/ramcache-controller");
export const RUNTIME_DIRECTORY = toPath("/run/ramcache-controller");
export const STATE_DIRECTORY = toPath("/var/lib/ramcache-controller");

export const SOCKET_NAME = "control.sock";

/** Where one instance of ramcache keeps its files. */
export interface Locations {
  /** Undefined unless the user named one: the default files are then looked for. */
  configFile: Path | undefined;
  runtimeDirectory: Path;
  stateDirectory: Path;
}

/** The locations of the installed service. */
export const STANDARD_LOCATIONS: Locations = {
  configFile: undefined,
  runtimeDirectory: RUNTIME_DIRECTORY,
  stateDirectory: STATE_DIRECTORY,
};

interface LocationFlags {
  config?: string;
  runtimeDir?: string;
  stateDir?: string;
}

/** An ordinary user talks to the machine's controller if there is one, and else has their own. */
export function defaultDirectories(): { runtime: Path; state: Path } {
  const uid = effectiveUid();
  const home = Deno.env.get("HOME");
  const socket = join(RUNTIME_DIRECTORY, SOCKET_NAME);
  if (uid === 0 || !home || unless(["EACCES"], () => exists(socket))) {
    return { runtime: RUNTIME_DIRECTORY, state: STATE_DIRECTORY };
  }
  const state = `${Deno.env.get("XDG_STATE_HOME") || `${home}/.local/state`}/ramcache-controller`;
  const session = Deno.env.get("XDG_RUNTIME_DIR");
  const runtime = session ? `${session}/ramcache-controller` : `${state}/run`;
  return { runtime: absolutePath(toPath(runtime)), state: absolutePath(toPath(state)) };
}

/** A flag beats the environment, which beats the default. */
export function resolveLocations(flags: LocationFlags): Locations {
  const given = (flag: string | undefined, variable: string): Path | undefined => {
    const value = flag || Deno.env.get(variable);
    return value ? absolutePath(userPath(value)) : undefined;
  };
  const defaults = defaultDirectories();
  return {
    configFile: given(flags.config, "RAMCACHE_CONFIG"),
    runtimeDirectory: given(flags.runtimeDir, "RAMCACHE_RUNTIME_DIR") ?? defaults.runtime,
    stateDirectory: given(flags.stateDir, "RAMCACHE_STATE_DIR") ?? defaults.state,
  };
}
