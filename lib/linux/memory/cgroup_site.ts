// Where a new memory cgroup can be made: for root on v1 and v2, and for an ordinary user.
import { Failure } from "../../base/errors.ts";
import { join, type Path } from "../../base/path.ts";
import { ensureDirectory, readKernelFile, removeDirectory, writeKernelFile } from "../files/fs.ts";
import { effectiveUid } from "../process/process.ts";
import { type Cgroup, findMemoryCgroup, lineage } from "./cgroup.ts";
import { type Controls, controlsToCarry } from "./cgroup_controls.ts";
import { UserScope } from "./user_scope.ts";

export interface Site {
  version: Cgroup["version"];
  /** The new cgroup, still empty. */
  directory: Path;
  /** The cgroup that this process is in from now on. */
  home: Path;
}

function hasMemoryController(directory: Path, file: string): boolean {
  return readKernelFile(`${directory}/${file}`).split(/\s/).includes("memory");
}

function create(directory: Path, controls: Controls): Path {
  ensureDirectory(directory);
  try {
    for (const [file, lines] of controls) {
      for (const line of lines.split("\n")) writeKernelFile(`${directory}/${file}`, line);
    }
  } catch (error) {
    removeDirectory(directory);
    throw error;
  }
  return directory;
}

function besideOwn(own: Cgroup, name: string): Site {
  const parent = lineage(own).map(({ directory }) => directory)
    .find((directory) => hasMemoryController(directory, "cgroup.subtree_control"));
  if (parent === undefined) {
    throw new Failure("Cannot make a cgroup: none of ours hands down the memory controller");
  }
  const directory = create(join(parent, name), controlsToCarry(own, parent));
  return { version: 2, directory, home: own.directory };
}

/** There is no way back into a login session's cgroup, so moving comes last. */
async function inUserScope(own: Cgroup, name: string): Promise<Site> {
  await using scope = await UserScope.create(name);
  const parent = scope.cgroup.directory;
  if (!hasMemoryController(parent, "cgroup.controllers")) {
    throw new Failure("Cannot make a cgroup: the systemd user manager has no memory controller");
  }
  const controls = controlsToCarry(own, parent);
  const home = create(join(parent, "wrapper"), new Map());
  writeKernelFile(`${home}/cgroup.procs`, scope.placeholderPid);
  for (const file of ["memory.high", ...controls.keys()]) {
    writeKernelFile(`${parent}/cgroup.subtree_control`, `+${file.split(".")[0]}`);
  }
  const directory = create(join(parent, "cache"), controls);
  await scope.moveInto(create(home, controls));
  return { version: 2, directory, home };
}

/** Makes a cgroup under every limit that this process is under, or throws a Failure. */
export async function makeCgroup(name: string): Promise<Site> {
  const own = findMemoryCgroup();
  if (own === undefined) throw new Failure("Cannot make a cgroup: no memory controller is mounted");
  if (own.version === 2) {
    return effectiveUid() === 0 ? besideOwn(own, name) : await inUserScope(own, name);
  }
  if (readKernelFile(`${own.directory}/memory.use_hierarchy`).trim() !== "1") {
    throw new Failure("Cannot make a cgroup: without memory.use_hierarchy it would escape ours");
  }
  const directory = create(join(own.directory, name), new Map());
  return { version: 1, directory, home: own.directory };
}
