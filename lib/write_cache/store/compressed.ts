// Unpacking what a store holds. A checksum finds accidents, but a store from elsewhere can hold anything.
import { zstdDecompressSync } from "node:zlib";
import * as v from "valibot";
import { ignoring } from "../../base/errors.ts";
import { whyTooComplex } from "../../base/stored.ts";

/** Undefined if it is not zstd, or holds more than `maxBytes`. */
export function unpack(packed: Uint8Array, maxBytes: number): Uint8Array<ArrayBuffer> | undefined {
  const bytes = ignoring(Error, () => zstdDecompressSync(packed, { maxOutputLength: maxBytes }));
  return bytes as Uint8Array<ArrayBuffer> | undefined;
}

/** Undefined if it is too large, or is not what `schema` describes. */
export function unpackJson<T>(
  packed: Uint8Array,
  schema: v.GenericSchema<unknown, T>,
  maxBytes: number,
): T | undefined {
  const bytes = unpack(packed, maxBytes);
  const text = new TextDecoder().decode(bytes);
  const value = whyTooComplex(text, Infinity)
    ? undefined
    : ignoring(SyntaxError, () => JSON.parse(text));
  const { success, output } = v.safeParse(schema, value, { abortEarly: true });
  return success ? output : undefined;
}
