// Whatever ramcache stores as JSON has a format version, and is checked against a schema when read.
import * as v from "valibot";
import { ActionFailure } from "./errors.ts";
import type { Path } from "./path.ts";
import { formatBytes, formatCount, MiB } from "./units.ts";

/** No stored format is recursive, and none nests half as deep as this. */
const MAX_DEPTH = 32;
/** The runtime's strings end at 512 MiB, so ramcache cannot have written more. */
const MAX_BYTES = 511 * MiB;

/** A character past 255 would reach the kernel as its low byte, which can be a slash. */
const NOT_A_BYTE = /[\u0100-\uffff]/;

export const pathSchema: v.GenericSchema<unknown, Path> = v.custom<Path>((value) =>
  typeof value === "string" && !NOT_A_BYTE.test(value)
);

/** A stored file that is damaged, or from another release. Nobody may replace or remove it. */
export class UnreadableFile extends ActionFailure {
  constructor(path: Path, cause: string, readonly isDamaged: boolean) {
    super("read", path, `${cause}. It is left untouched`);
  }
}

export interface Format<T> {
  /** The format versions that `schema` reads. */
  versions: readonly number[];
  schema: v.GenericSchema<unknown, T>;
  /** A format sets `maxBytes` and `maxValues` unless it grows with the user's files. */
  maxBytes?: number;
  maxValues?: number;
}

/** Parsing takes up to 50 times the memory of the text, so the text is measured first. */
export function whyTooComplex(text: string, maxValues: number): string | undefined {
  let [depth, values, isQuoted] = [0, 0, false];
  for (let at = 0; at < text.length; at++) {
    const character = text[at];
    if (character === '"') isQuoted = !isQuoted;
    else if (isQuoted) at += character === "\\" ? 1 : 0;
    else if (character === "]" || character === "}") depth--;
    else if (character === "," || character === "[" || character === "{") {
      if (character !== "," && ++depth > MAX_DEPTH) return `nested more than ${MAX_DEPTH} deep`;
      if (++values > maxValues) return `with more than ${formatCount(maxValues)} values`;
    }
  }
  return undefined;
}

/** `file` names the text in errors. */
export function parseStored<T>(text: string, format: Format<T>, file: Path): T {
  const { versions, schema, maxValues = Infinity } = format;
  const excess = whyTooComplex(text, maxValues);
  if (excess !== undefined) throw new UnreadableFile(file, `it is damaged, ${excess}`, true);
  let value: { version?: unknown } | null;
  try {
    value = JSON.parse(text);
  } catch {
    throw new UnreadableFile(file, "it is damaged", true);
  }
  const version = value?.version;
  if (typeof version !== "number") throw new UnreadableFile(file, "it is damaged", true);
  if (!versions.includes(version)) {
    const known = `this ramcache knows only ${versions.join(" and ")}`;
    throw new UnreadableFile(file, `it has format version ${version}, and ${known}`, false);
  }
  const { success, output, issues } = v.safeParse(schema, value, { abortEarly: true });
  if (success) return output;
  // Only the outermost key: those further in can be the names of private files.
  const field = issues[0].path?.[0].key;
  throw new UnreadableFile(file, `it is damaged${field ? ` at "${field}"` : ""}`, true);
}

/** `parseStored` for an open file, of which it reads no more than the format allows. */
export function parseStoredFile<T>(
  opened: { readAll(limitBytes: number): Uint8Array },
  format: Format<T>,
  file: Path,
): T {
  const { maxBytes = MAX_BYTES } = format;
  const bytes = opened.readAll(maxBytes + 1);
  if (bytes.length <= maxBytes) return parseStored(new TextDecoder().decode(bytes), format, file);
  throw new UnreadableFile(file, `it is damaged, larger than ${formatBytes(maxBytes)}`, true);
}
