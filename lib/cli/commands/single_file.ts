// Given one file, `cachestats` and `cachedel` fail in the words and with the codes of the originals.
import { EXIT, type Failure } from "../../base/errors.ts";
import { display } from "../../base/escape.ts";
import { log } from "../../base/output/log.ts";
import { writeFully } from "../../base/output/output.ts";
import type { Path } from "../../base/path.ts";
import type { Fd } from "../../linux/fd.ts";
import { isCacheable, openQuietly, statContent } from "../../linux/files/page_cache.ts";
import { type Stat, stat } from "../../linux/files/stat.ts";
import { describeErrno, SystemError } from "../../linux/libc.ts";

export const EXIT_CANNOT_OPEN = 255;

export function printError(text: string, exitCode: number = EXIT.failed): number {
  writeFully(Deno.stderr, text);
  return exitCode;
}

/** Returns the exit code, or undefined unless `paths` is one path that is not a directory. */
export function withSingleFile(
  paths: readonly Path[],
  action: (file: Fd, stat: Stat) => number,
): number | undefined {
  const [path] = paths;
  if (path === undefined || paths.length > 1) return undefined;
  let opened: Fd;
  try {
    const found = stat(path);
    if (found.kind === "directory") return undefined;
    if (!isCacheable(found)) return printError(`${display(path)}: S_ISREG: not a regular file`);
    opened = openQuietly(null, path);
  } catch (error) {
    if (!(error instanceof SystemError)) throw error;
    return printError(`open: ${describeErrno(error.errno)}\n`, EXIT_CANNOT_OPEN);
  }
  using file = opened;
  return action(file, statContent(file));
}

/**
 * Given many files, both commands report each problem, go on, and end with the worst of those
 * codes.
 */
export class Problems {
  exitCode: number = EXIT.done;

  readonly report = (failure: Failure): void => {
    log.error(failure.message);
    const code = failure instanceof SystemError ? EXIT_CANNOT_OPEN : EXIT.failed;
    this.exitCode = Math.max(this.exitCode, code);
  };
}
