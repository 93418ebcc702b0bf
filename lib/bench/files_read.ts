// Which files a command reads.
import { ignoring } from "../base/errors.ts";
import type { Path } from "../base/path.ts";
import { O, open } from "../linux/fd.ts";
import { backingOf } from "../linux/files/backing.ts";
import { readLink } from "../linux/files/fs.ts";
import { openQuietly } from "../linux/files/page_cache.ts";
import { fstat, identityOf, type Stat } from "../linux/files/stat.ts";
import { SystemError } from "../linux/libc.ts";
import type { FileCall } from "../linux/process/file_calls.ts";
import { FileWatch } from "../linux/process/file_watch.ts";
import { type Ending, waitFor } from "../linux/process/posix_spawn.ts";
import { readMappingsOf } from "../linux/process/process_files.ts";
import type { UserCommand } from "../linux/process/user_command.ts";

export interface FileRead {
  path: Path;
  stat: Stat;
}

/** Where `path` leads, if that is a regular file with something in it. Many names do not exist. */
function resolve(path: Path): FileRead | undefined {
  return ignoring(SystemError, () => {
    using handle = open(path, O.PATH);
    const stat = fstat(handle);
    if (stat.kind !== "file" || stat.size === 0) return undefined;
    return { path: readLink(handle.procPath), stat };
  });
}

function isOnDisk({ path, stat }: FileRead): boolean {
  return ignoring(SystemError, () => {
    using file = openQuietly(null, path);
    return ["storage", "stacked"].includes(backingOf(file, stat));
  }) ?? false;
}

/** Runs the command once. Files that it has deleted again are left out. */
export async function findFilesRead(
  command: UserCommand,
): Promise<{ ending: Ending; files: FileRead[] }> {
  const paths = new Set<Path>();
  const note = (path: Path) => {
    const found = resolve(path);
    if (found) paths.add(found.path);
  };
  // The kernel opens a script's interpreter itself, so that shows only in the next call's mappings.
  const executing = new Set<number>();
  const observe = ({ kind, thread, path, flags }: FileCall): void => {
    if (executing.delete(thread)) {
      for (const mapped of readMappingsOf(thread).keys()) {
        note(mapped);
      }
    }
    if (kind === "execute") executing.add(thread);
    if (kind === "execute" || (kind === "open" && !(flags & (O.WRONLY | O.TRUNC)))) note(path);
  };
  const watch = FileWatch.prepare(command);
  let ending: Ending;
  try {
    ending = await waitFor(await watch.start(observe));
  } finally {
    watch.stop();
  }
  const found = [...paths].flatMap((path) => resolve(path) ?? []).filter(isOnDisk);
  return { ending, files: [...new Map(found.map((one) => [identityOf(one.stat), one])).values()] };
}
