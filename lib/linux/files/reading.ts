// Opening a file by its canonical path, to look at it and leave no trace.
import { ignoring } from "../../base/errors.ts";
import type { Path } from "../../base/path.ts";
import { type Fd, O } from "../fd.ts";
import { SystemError } from "../libc.ts";
import { quietly } from "./page_cache.ts";
import { openExactly } from "./resolve.ts";
import { fstat, type Stat } from "./stat.ts";

/** The open follows no symlink, never waits, and leaves the access time alone where it may. */
export function openToRead(path: Path, flags: number = 0): Fd {
  return quietly((quiet) => openExactly(path, quiet | flags));
}

/** Undefined if the file cannot be opened, or if a system call in `action` fails. */
export function tryReading<T>(path: Path, action: (file: Fd, stat: Stat) => T): T | undefined {
  return ignoring(SystemError, () => {
    using file = openToRead(path);
    return action(file, fstat(file));
  });
}

/** Undefined if `path` leads nowhere, or through a symlink. It needs no right to read. */
export function tryStat(path: Path): Stat | undefined {
  return ignoring(SystemError, () => {
    using file = openExactly(path, O.PATH);
    return fstat(file);
  });
}
