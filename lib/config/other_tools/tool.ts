// A tool that ramcache replaces. Its files are only ever read, as text of one character a byte.
import { legacyHookDecode } from "@exodus/bytes/encoding-lite.js";
import { Failure } from "../../base/errors.ts";
import { quote } from "../../base/escape.ts";
import { type Path, toPath } from "../../base/path.ts";
import { MiB } from "../../base/units.ts";
import { readFile } from "../../linux/files/fs.ts";
import { stat } from "../../linux/files/stat.ts";
import type { Mount } from "../../linux/mounts/mount_table.ts";
import { parseSize, type Size } from "../size.ts";

/** What one file of such a tool asks for. Paths are as it spells them. */
export class ToolSettings {
  pins: string[] = [];
  /** Those of `pins` that it also serves reads of from RAM, at the user's wish. */
  copies: string[] = [];
  /** Those of `pins` whose changes it throws away, at the user's wish. */
  scratches: string[] = [];
  priorities: string[] = [];
  /** How much its directories can hold, before any compression, in parts that add up. */
  sizes: Size[] = [];
  /** Some of `pins` are not counted in `sizes`. */
  hasUnsizedPins = false;
  syncIntervalSeconds?: number;
  /** What has no equivalent: a piece of the file, and what ramcache does instead. */
  omitted: { what: string; instead: string }[] = [];
  /** The file itself says that the tool is not to run. */
  isDisabled = false;
  /** How to turn the tool off, where this file calls for another way than the usual one. */
  turnOff?: string;

  omit(what: string, instead: string): void {
    this.omitted.push({ what, instead });
  }

  addSize(name: string, text: string, times: number = 1): void {
    const size = parseSize(text);
    if (size === undefined) this.omit(`${name} ${text}`, "not a size, so it is left out");
    else this.sizes.push(...Array.from({ length: times }, () => size));
  }
}

export interface Tool {
  name: string;
  /** Where it reads its settings. They may have wildcards. */
  files: readonly Path[];
  /** What a copy of such a file may be called, and what only it would hold. */
  fileName: RegExp;
  content: RegExp;
  parse(text: string, file: Path): ToolSettings;
  /** A clause: "run `…` and reboot". Never a way that skips its own write-back. */
  turnOff: string;
  /** The units that start it at boot. */
  units?: readonly string[];
  /** The directories that it has in RAM now, as far as the mount table tells. */
  mounted?(mounts: readonly Mount[]): Path[];
  /** When it saves to the disk, where its settings do not say. */
  saves?: string;
}

export const NOT_UNDERSTOOD = "not understood, so it is left out";
export const NO_COMPRESSED_LIMIT =
  "not every kernel lets a pin count its data compressed, so the size before compression carries over";

export function isMountedFromRam(directory: Path, mounts: readonly Mount[]): boolean {
  return mounts.some(({ point, type, source }) =>
    point === directory &&
    (type === "tmpfs" || type === "overlay" || source.startsWith("/dev/zram"))
  );
}

/** Without a byte-order mark, and with Unix line ends. */
export function readToolFile(file: Path): string {
  const { kind, size } = stat(file);
  if (kind !== "file" || size > MiB) {
    throw new Failure(`${quote(file)} is not a small text file. Name the tool's settings file`);
  }
  const text = legacyHookDecode(readFile(file, MiB));
  return toPath(text.replace(/\r\n?/g, "\n").replaceAll("\xa0", " "));
}

/** `trim` would take the last byte of "à" for a space. */
export function trimBlanks(text: string): string {
  return text.replace(/^[ \t]+/, "").replace(/(?<![ \t])[ \t]+$/, "");
}

export function unquote(text: string): string {
  return text.replace(/^(["'])(.*)\1$/, "$2");
}

/** The lines that say something, without their comments. */
export function linesOf(text: string): string[] {
  return text.split("\n").map((line) => trimBlanks(line.replace(/(^|[ \t])#.*/, ""))).filter(
    Boolean,
  );
}

/** The columns of a line in a table. Quotes may hold one together. */
export function fieldsOf(line: string): string[] {
  return (line.match(/"[^"]*"|'[^']*'|[^ \t]+/g) ?? []).map(unquote);
}
