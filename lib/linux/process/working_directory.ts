// The caller's working directory may be closed to us, or deleted. The runtime cannot work in a
// deleted one, so tools/launcher.sh then starts it in /, and leaves the directory open for us.
import { ActionFailure } from "../../base/errors.ts";
import { type Path, ROOT, toPath } from "../../base/path.ts";
import { bind, check } from "../libc.ts";

const libc = bind({ fchdir: { parameters: ["i32"], result: "i32" } });

const deletedDirectoryFd = Number(Deno.env.get("RAMCACHE_LAUNCHER_DELETED_CWD")) || undefined;

/** A path from the user. A relative one must not be taken to start from the wrong directory. */
export function userPath(text: string): Path {
  if (deletedDirectoryFd === undefined || text.startsWith("/")) return toPath(text);
  throw new ActionFailure("use", toPath(text), "the working directory has been deleted");
}

/** For starting a user's command. `start` is given the descriptors to keep from it. */
export async function inCallersDirectory<T>(start: (close: number[]) => Promise<T>): Promise<T> {
  if (deletedDirectoryFd === undefined) return await start([]);
  check(libc.fchdir(deletedDirectoryFd), "enter the working directory");
  try {
    return await start([deletedDirectoryFd]);
  } finally {
    Deno.chdir(ROOT);
  }
}
