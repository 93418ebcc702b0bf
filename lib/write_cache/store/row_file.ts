// A stored file for more rows than fit in memory as objects. It is written and read block by block.
//
//   file    a line of JSON with the version and the head, blocks, and a last block of `null`
//   block   its length and its CRC-32, of 32 bits and little-endian; then [list, rows] in JSON and zstd
import { Buffer } from "node:buffer";
import { crc32, zstdCompressSync } from "node:zlib";
import * as v from "valibot";
import type { Path } from "../../base/path.ts";
import { parseStored, UnreadableFile } from "../../base/stored.ts";
import { KiB, MiB } from "../../base/units.ts";
import { type Fd, O, open } from "../../linux/fd.ts";
import { replaceFile } from "../../linux/files/fs.ts";
import { fstat } from "../../linux/files/stat.ts";
import { unless } from "../../linux/libc.ts";
import { collectIfGrown } from "../../linux/memory/own_memory.ts";
import { unpackJson } from "./compressed.ts";

const VERSION = 3;
const MAX_HEAD_BYTES = 4 * KiB;
const BLOCK_HEADER_BYTES = 8;
/** Below the size at which V8 gives a string pages of its own, which it is slow to free. */
const BLOCK_CHARACTERS = 96 * KiB;
/** A block ends with the row that fills it. The longest row is a frame of format 2 that is all holes. */
const MAX_BLOCK_BYTES = 64 * MiB;
const BLOCK = v.nullable(v.tuple([v.string(), v.array(v.unknown())]));

/** Takes one row of a list. Returns false if the row is not what it should be. */
export type RowSink = (row: unknown) => boolean;

export function rowSink<T>(schema: v.GenericSchema<unknown, T>, take: (row: T) => void): RowSink {
  return (row) => {
    const { success, output } = v.safeParse(schema, row);
    if (success) take(output);
    return success;
  };
}

function writeBlock(file: Fd, json: string): void {
  const packed = zstdCompressSync(Buffer.from(json));
  const header = new Uint8Array(Uint32Array.of(packed.length, crc32(packed)).buffer);
  file.writeAll(Buffer.concat([header, packed]));
  collectIfGrown();
}

export function writeRows(
  path: Path,
  head: object,
  lists: Record<string, Iterable<unknown>>,
  { durable = true } = {},
): void {
  const prepare = (file: Fd) => {
    for (const [name, rows] of Object.entries(lists)) {
      let text = "";
      const flush = () => writeBlock(file, `["${name}",[${text.slice(1)}]]`);
      for (const row of rows) {
        text += `,${JSON.stringify(row)}`;
        if (text.length < BLOCK_CHARACTERS) continue;
        flush();
        text = "";
      }
      if (text) flush();
    }
    writeBlock(file, "null");
  };
  const line = JSON.stringify({ version: VERSION, ...head }) + "\n";
  replaceFile(path, line, { mode: 0o600, durable, prepare });
}

/** Returns the head, or undefined if there is no such file. `shown` names it in errors. */
export function readRows<T>(
  path: Path,
  shown: Path,
  schema: v.GenericSchema<unknown, T>,
  sinks: Record<string, RowSink>,
): T | undefined {
  using file = unless(["ENOENT"], () => open(path, O.RDONLY | O.NOATIME));
  if (file === undefined) return undefined;
  const start = file.readAll(MAX_HEAD_BYTES);
  let offset = start.indexOf("\n".charCodeAt(0)) + 1;
  const line = new TextDecoder().decode(start.subarray(0, offset));
  const head = parseStored(line, { versions: [VERSION], schema }, shown);
  const damaged = () => new UnreadableFile(shown, `it is damaged before byte ${offset}`, true);
  const { size } = fstat(file);
  const take = (length: number) => {
    if ((offset += length) > size || length > MAX_BLOCK_BYTES) throw damaged();
    const bytes = new Uint8Array(length);
    file.readAt(bytes, offset - length);
    return bytes;
  };
  for (;;) {
    const [length, checksum] = new Uint32Array(take(BLOCK_HEADER_BYTES).buffer);
    const packed = take(length!);
    if (length === 0 || crc32(packed) !== checksum) throw damaged();
    const block = unpackJson(packed, BLOCK, MAX_BLOCK_BYTES);
    if (block === undefined) throw damaged();
    if (block === null) return head;
    const [name, rows] = block;
    if (!rows.every((row) => Object.hasOwn(sinks, name) && sinks[name]!(row))) throw damaged();
    collectIfGrown();
  }
}
