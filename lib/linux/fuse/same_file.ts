// `cp dir/a dir` and `mv dir/a dir` must refuse, because both names are one file. These programs
// tell that by the device number. A file has another device number through a forwarder, so they
// would destroy the file instead.
import { ignoring } from "../../base/errors.ts";
import { basename, join, type Path } from "../../base/path.ts";
import type { Fd } from "../fd.ts";
import { readKernelFile } from "../files/fs.ts";
import { identityOf, statCached } from "../files/stat.ts";
import { SystemError, unless } from "../libc.ts";
import { GONE_OR_FORBIDDEN } from "../process/process_tree.ts";

const COPIERS = ["cp", "mv", "install", "ln"];

function identify(path: Path, follow: boolean): string | undefined {
  return ignoring(SystemError, () => identityOf(statCached(path, { follow })));
}

/** Whether `thread` is such a program, and `name` in `directory` is also one of its sources. */
export function copiesOntoItself(thread: number, directory: Fd, name: Path): boolean {
  const line = unless(GONE_OR_FORBIDDEN, () => readKernelFile(`/proc/${thread}/cmdline`)) ?? "";
  const [program, ...args] = line.split("\0").filter(Boolean) as Path[];
  if (program === undefined || !COPIERS.includes(basename(program))) return false;
  const sources = args.map((arg) => arg.replace(/\/+$/, "") as Path).flatMap((arg) =>
    basename(arg) === name ? [arg] : basename(arg) === "." ? [join(arg, name)] : []
  );
  return [false, true].some((follow) => {
    const target = identify(join(directory.procPath, name), follow);
    return target !== undefined && sources.some((source) => {
      const start = `/proc/${thread}/${source.startsWith("/") ? "root" : "cwd"}` as Path;
      return identify(join(start, source), follow) === target;
    });
  });
}
