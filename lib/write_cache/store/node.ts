// What a snapshot knows of one inode: as it is stored, and as bytes in memory.
import * as v from "valibot";
import { type Codec, jsonCodec } from "../../base/packed_map.ts";
import { pathSchema } from "../../base/stored.ts";
import type { Xattrs } from "../../linux/files/attributes.ts";
import { FILE_KINDS } from "../../linux/files/stat.ts";
import { handleSchema, integerText, wholeNumber } from "./stored_files.ts";

/** A `struct file_handle`, with its header. */
const MAX_HANDLE_BYTES = 136;

export const xattrsSchema: v.GenericSchema<Xattrs> = v.record(v.string(), v.string());

export const NODE = v.object({
  kind: v.picklist([...Object.values(FILE_KINDS), "whiteout"]),
  /** In the upper layer. Names that share it are hard links. */
  inode: integerText,
  uid: v.number(),
  gid: v.number(),
  mode: v.number(),
  size: wholeNumber,
  atimeNs: integerText,
  mtimeNs: integerText,
  ctimeNs: integerText,
  xattrs: xattrsSchema,
  device: v.optional(v.number()),
  target: v.optional(pathSchema),
  /** Those of `chattr`. Absent where RAM could hold none. */
  flags: v.optional(v.number()),
  /** A directory that shows nothing of the disk. */
  opaque: v.optional(v.literal(true)),
  /** The inode on the disk that this was copied from. */
  origin: v.optional(v.pipe(handleSchema, v.maxLength(2 * MAX_HANDLE_BYTES))),
  /** Where on the disk a renamed directory came from: a name, or a path from "/". */
  redirect: v.optional(pathSchema),
  /** A file that has no holes. */
  dense: v.optional(v.literal(true)),
  /** A file whose data is still all on the disk. */
  metacopy: v.optional(v.literal(true)),
  /**
   * The file on the disk that this one is a change of, as it was when the two were compared.
   * A copy pin names it by its path, in hexadecimal.
   */
  base: v.optional(v.object({ handle: handleSchema, ctimeNs: integerText, size: wholeNumber })),
  /** The number under which the log has the pages that differ from `base`, or from nothing. */
  content: v.optional(wholeNumber),
  /** In format 1: the file in the store that has all of it. */
  object: v.optional(pathSchema),
});
export type Node = v.InferOutput<typeof NODE>;

const KINDS: readonly Node["kind"][] = [...Object.values(FILE_KINDS), "whiteout"];
const HAS = { opaque: 1, dense: 2, metacopy: 4, flags: 8, content: 16, origin: 32, base: 64 };
// deno-fmt-ignore
const AT = {
  kind: 0, has: 1, mode: 2, uid: 4, gid: 8, flags: 12, size: 16, content: 24, inode: 32,
  atimeNs: 40, mtimeNs: 48, ctimeNs: 56, end: 64,
};
const TIMES = ["atimeNs", "mtimeNs", "ctimeNs"] as const;
/** Its size, its ctime, and the length of its handle. */
const BASE_BYTES = 20;
const REST = jsonCodec<Partial<Node>>();

let bytes = new Uint8Array(4096);
let view = new DataView(bytes.buffer);

function makeRoom(length: number): void {
  if (length <= bytes.length) return;
  bytes = new Uint8Array(bytes.buffer.transfer(2 * length));
  view = new DataView(bytes.buffer);
}

/** Returns false of a time that is not between the years 1678 and 2262. */
function writeTime(at: number, text: string): boolean {
  const time = BigInt(text);
  view.setBigInt64(at, time);
  return BigInt.asIntN(64, time) === time;
}

/** Times mostly differ from the mtime in their last bytes only. Doing this twice undoes it. */
function toggleTimes(): void {
  for (let i = 0; i < 8; i++) {
    bytes[AT.atimeNs + i]! ^= bytes[AT.mtimeNs + i]!;
    bytes[AT.ctimeNs + i]! ^= bytes[AT.mtimeNs + i]!;
  }
}

/**
 * Half of the fields' bytes are zeros. Each eight become a mask and those that are not, after a first
 * byte that says by how many the last eight fall short.
 */
function dropZeros(length: number): Uint8Array {
  makeRoom(3 * length);
  let end = length;
  bytes[end++] = -length & 7;
  for (let first = 0; first < length; first += 8) {
    const maskAt = end++;
    bytes[maskAt] = 0;
    for (let at = first; at < first + 8 && at < length; at++) {
      if (bytes[at] === 0) continue;
      bytes[maskAt]! |= 1 << at - first;
      bytes[end++] = bytes[at]!;
    }
  }
  return bytes.subarray(length, end);
}

/** Returns the length. */
function restoreZeros(packed: Uint8Array): number {
  let length = 0;
  for (let at = 1; at < packed.length;) {
    makeRoom(length + 8);
    const mask = packed[at++]!;
    for (let bit = 0; bit < 8; bit++) bytes[length++] = mask >> bit & 1 ? packed[at++]! : 0;
  }
  return length - packed[0]!;
}

function encode(node: Node): Uint8Array {
  // deno-fmt-ignore
  const {
    kind, mode, uid, gid, flags, size, content, inode, opaque, dense, metacopy, origin, base, xattrs,
    atimeNs: _atimeNs, mtimeNs: _mtimeNs, ctimeNs: _ctimeNs, ...others
  } = node;
  const rest: Partial<Node> = others;
  makeRoom(AT.end + 1 + BASE_BYTES + (origin?.length ?? 0) + (base?.handle.length ?? 0));
  bytes[AT.kind] = KINDS.indexOf(kind);
  bytes[AT.has] = (opaque ? HAS.opaque : 0) | (dense ? HAS.dense : 0) |
    (metacopy ? HAS.metacopy : 0) | (flags === undefined ? 0 : HAS.flags) |
    (content === undefined ? 0 : HAS.content) | (origin ? HAS.origin : 0) | (base ? HAS.base : 0);
  view.setUint16(AT.mode, mode);
  view.setUint32(AT.uid, uid);
  view.setUint32(AT.gid, gid);
  view.setUint32(AT.flags, flags ?? 0);
  view.setFloat64(AT.size, size);
  view.setFloat64(AT.content, content ?? 0);
  view.setBigUint64(AT.inode, BigInt(inode));
  for (const time of TIMES) if (!writeTime(AT[time], node[time])) rest[time] = node[time];
  toggleTimes();
  let end = AT.end;
  if (origin) {
    bytes[end] = bytes.subarray(end + 1).setFromHex(origin).written;
    end += 1 + bytes[end]!;
  }
  if (base) {
    view.setFloat64(end, base.size);
    if (!writeTime(end + 8, base.ctimeNs)) rest.base = base;
    const handle = base.handle === origin ? "" : base.handle;
    view.setUint32(end + 16, bytes.subarray(end + BASE_BYTES).setFromHex(handle).written);
    end += BASE_BYTES + handle.length / 2;
  }
  if (Object.keys(xattrs).length > 0) rest.xattrs = xattrs;
  if (Object.values(rest).every((value) => value === undefined)) return dropZeros(end);
  const json = REST.encode(rest);
  makeRoom(end + json.length);
  bytes.set(json, end);
  return dropZeros(end + json.length);
}

function decode(encoded: Uint8Array): Node {
  // What `encode` has just returned lies in the buffer that this fills.
  const length = restoreZeros(encoded.buffer === bytes.buffer ? encoded.slice() : encoded);
  toggleTimes();
  const node: Node = {
    kind: KINDS[bytes[AT.kind]!]!,
    inode: String(view.getBigUint64(AT.inode)),
    uid: view.getUint32(AT.uid),
    gid: view.getUint32(AT.gid),
    mode: view.getUint16(AT.mode),
    size: view.getFloat64(AT.size),
    atimeNs: String(view.getBigInt64(AT.atimeNs)),
    mtimeNs: String(view.getBigInt64(AT.mtimeNs)),
    ctimeNs: String(view.getBigInt64(AT.ctimeNs)),
    xattrs: {},
  };
  const has = bytes[AT.has]!;
  if (has & HAS.flags) node.flags = view.getUint32(AT.flags);
  if (has & HAS.opaque) node.opaque = true;
  if (has & HAS.dense) node.dense = true;
  if (has & HAS.metacopy) node.metacopy = true;
  if (has & HAS.content) node.content = view.getFloat64(AT.content);
  let end = AT.end;
  if (has & HAS.origin) node.origin = bytes.subarray(end + 1, end += 1 + bytes[end]!).toHex();
  if (has & HAS.base) {
    const [size, ctimeNs] = [view.getFloat64(end), String(view.getBigInt64(end + 8))];
    const handle = bytes.subarray(end + BASE_BYTES, end += BASE_BYTES + view.getUint32(end + 16));
    node.base = { handle: handle.toHex() || node.origin!, ctimeNs, size };
  }
  return end < length ? Object.assign(node, REST.decode(bytes.subarray(end, length))) : node;
}

/** What most nodes lack, or the fixed fields cannot hold, follows those as JSON. */
export const NODE_CODEC: Codec<Node> = { encode, decode };
