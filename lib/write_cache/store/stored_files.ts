// The write cache's JSON files, which are root's alone.
import * as v from "valibot";
import { join, type Path } from "../../base/path.ts";
import { type Format, parseStoredFile } from "../../base/stored.ts";
import { type Fd, O, open } from "../../linux/fd.ts";
import { replaceFile } from "../../linux/files/fs.ts";
import { unless } from "../../linux/libc.ts";

/** For what a JSON number cannot hold: inode numbers, and times in nanoseconds. */
export const integerText: v.GenericSchema<string> = v.pipe(v.string(), v.regex(/^-?\d{1,30}$/));
export const wholeNumber: v.GenericSchema<number> = v.pipe(
  v.number(),
  v.safeInteger(),
  v.minValue(0),
);
export const handleSchema: v.GenericSchema<string> = v.pipe(
  v.string(),
  v.regex(/^([0-9a-f]{2})+$/),
);

/** Undefined if there is no such file. `shown` names it in errors. */
export function readStored<T>(file: Path, format: Format<T>, shown: Path = file): T | undefined {
  // A read must not write an access time, nor wait for a pipe.
  using opened = unless(["ENOENT"], () => open(file, O.RDONLY | O.NOATIME | O.NONBLOCK));
  return opened && parseStoredFile(opened, format, shown);
}

/** In format version 1, unless `value` has another. */
export function writeStored(file: Path, value: object, { durable = true } = {}): void {
  replaceFile(file, JSON.stringify({ version: 1, ...value }), { mode: 0o600, durable });
}

export function readFromStore<T>(store: Fd, name: string, format: Format<T>): T | undefined {
  return readStored(join(store.procPath, name), format, join(store.path!, name));
}
