// Checkpoints run in children, and a compiled executable cannot start again once it is deleted, not even
// through /proc. Someone who pins without `install` may well delete or move the download afterwards, so
// the running process then copies its own executable to the state directory.
import { Failure, ignoring } from "../../base/errors.ts";
import { join, type Path, toPath, toText } from "../../base/path.ts";
import type { Locations } from "../../config/locations.ts";
import { open } from "../../linux/fd.ts";
import { exists, removeFile, rename } from "../../linux/files/fs.ts";
import { type Argv, OWN_EXECUTABLE, run, selfCommand } from "../../linux/process/process.ts";

/** Each process makes its own copy, since one that was there before may be of another release. */
let hasRescued = false;

function rescuedPath({ stateDirectory }: Locations): Path {
  return join(stateDirectory, "rescued-executable");
}

/** `selfCommand`, for a process that may outlive its executable. */
export async function lastingSelfCommand(locations: Locations, ...args: string[]): Promise<Argv> {
  const [program, ...rest] = selfCommand(...args);
  if (exists(toPath(program))) return [program, ...rest];
  const path = rescuedPath(locations);
  if (!hasRescued || !exists(path)) {
    const draft = `${path}.${crypto.randomUUID()}` as Path;
    using _cleanUp = { [Symbol.dispose]: () => removeFile(draft) };
    using running = open(OWN_EXECUTABLE);
    await run(["cp", "--", toText(running.procPath), toText(draft)]); // the runtime may not read /proc
    rename(draft, path);
    hasRescued = true;
  }
  return [toText(path), ...rest];
}

export function removeRescuedExecutable(locations: Locations): void {
  ignoring(Failure, () => removeFile(rescuedPath(locations)));
}
