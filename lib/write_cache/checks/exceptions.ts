// Which subdirectories of a pin can be left on the disk.
import { quote } from "../../base/escape.ts";
import { isWithin, join, type Path } from "../../base/path.ts";
import { O } from "../../linux/fd.ts";
import { NOT_THERE } from "../../linux/files/beneath.ts";
import { openExactly } from "../../linux/files/resolve.ts";
import { unless } from "../../linux/libc.ts";
import { Refusal } from "../store/refusal.ts";

/** In order, without repeats, and without those that lie inside another. */
export function outermost(paths: readonly Path[]): Path[] {
  const liesInAnother = (path: Path) => paths.some((it) => it !== path && isWithin(path, it));
  return [...new Set(paths)].filter((path) => !liesInAnother(path)).sort();
}

/** Whether all that is `wanted` lies within the exceptions that a pin `has`. */
export function coversExceptions(has: readonly Path[] = [], wanted: readonly Path[] = []): boolean {
  return wanted.every((path) => has.some((exception) => isWithin(path, exception)));
}

/** Whether `exception` leads from the top of `pin` to a directory, through no symbolic link. */
export function canBeExcepted(pin: Path, exception: Path): boolean {
  using found = unless(NOT_THERE, () => openExactly(join(pin, exception), O.PATH | O.DIRECTORY));
  return found !== undefined;
}

/**
 * A missing exception is refused: a program would make the directory later, and it would then be in
 * RAM.
 */
export function checkExceptions(pin: Path, except: readonly Path[]): void {
  const missing = except.find((exception) => !canBeExcepted(pin, exception));
  if (missing === undefined) return;
  throw new Refusal(
    `its exception ${quote(join(pin, missing))} is not a directory`,
    "Check its spelling, or create it first. A symbolic link needs no exception",
  );
}
