// The names and metadata in an upper layer, with the overlay's own markings decoded.
import { createHash, hash } from "node:crypto";
import * as v from "valibot";
import { PackedMap, PackedSet } from "../../base/packed_map.ts";
import { basename, isWithin, type Path, pathBytes } from "../../base/path.ts";
import { pathSchema } from "../../base/stored.ts";
import type { Xattrs } from "../../linux/files/attributes.ts";
import { type InodeHandle, makeHandle } from "../../linux/files/file_handle.ts";
import { FLAG } from "../../linux/files/inode_flags.ts";
import type { Stat } from "../../linux/files/stat.ts";
import { collectIfGrown } from "../../linux/memory/own_memory.ts";
import { NODE, type Node, NODE_CODEC } from "./node.ts";

export const TOP = "" as Path;
export const UPPER = "upper" as Path;
export const INDEX = "work/index" as Path;
export const MARKING = "trusted.overlay.";
/** How a program's own attribute of that prefix is stored. */
const ESCAPED_MARKING = "trusted.overlay.overlay.";
/** An index entry is named by a `struct ovl_fb` in hexadecimal. Other names are scratch files. */
const INDEX_NAME = /^00fb([0-9a-f]{2})+$/;
const OVL_FB = { type: 4, handle: 21 };
/** 132 bits. */
const DIGEST_CHARACTERS = 22;
const DIGEST_BATCH_CHARACTERS = 8192;

export type { Node };

export const ENTRY = v.object({ path: pathSchema, node: NODE });
export type Entry = v.InferOutput<typeof ENTRY>;

/** A snapshot in one piece of JSON, as earlier releases stored it. */
export const STORED_SNAPSHOT = v.object({
  entries: v.array(ENTRY),
  linked: v.array(v.object({ name: pathSchema, node: NODE })),
});

/** By path from the directory that holds the layers. */
export type NodeTable = PackedMap<Path, Node>;

/** Each node that passes through a table leaves garbage, so any loop over a large one collects it. */
export function newNodeTable(): NodeTable {
  return new PackedMap({
    encode(node: Node) {
      collectIfGrown();
      return NODE_CODEC.encode(node);
    },
    decode(bytes) {
      collectIfGrown();
      return NODE_CODEC.decode(bytes);
    },
  });
}

/** Some rows of a table, as a list. Each item is decoded anew whenever it is read. */
export class Rows<T> implements Iterable<T> {
  constructor(readonly rows: Uint32Array, readonly read: (row: number) => T) {}

  get length(): number {
    return this.rows.length;
  }

  at(index: number): T {
    return this.read(this.rows[index]!);
  }

  values(): IteratorObject<T> {
    return this.rows.values().map(this.read);
  }

  filter(isWanted: (item: T, index: number) => boolean): Rows<T> {
    return new Rows(this.rows.filter((row, index) => isWanted(this.read(row), index)), this.read);
  }

  entries(): IteratorObject<[number, T]> {
    return this.values().map((item, index) => [index, item]);
  }

  [Symbol.iterator](): Iterator<T> {
    return this.values();
  }
}

/** A view of a table, which lasts until a key is deleted from that. */
export interface Snapshot {
  table: NodeTable;
  /** Each directory before what it holds. Paths are relative to the pinned directory, TOP. */
  entries: Rows<Entry>;
  /** Changed files that have several names on the disk. They need have no name in `entries`. */
  linked: Rows<{ name: Path; handle: InodeHandle; node: Node }>;
}

export function child(directory: Path, name: string): Path {
  if (name === TOP) return directory;
  return (directory === TOP ? name : `${directory}/${name}`) as Path;
}

export function parentOf(path: Path): Path {
  return path.slice(0, Math.max(0, path.lastIndexOf("/"))) as Path;
}

export function isIndexName(name: Path): boolean {
  return INDEX_NAME.test(name);
}

/** Whether the table is a tree below `upper`, with an index beside it, as every checkpoint's is. */
export function isLayer(table: NodeTable): boolean {
  let knownDirectory = UPPER;
  for (const [path, node] of table) {
    const [parent, name] = [parentOf(path), basename(path)];
    if (node.kind === "symlink" && !node.target) return false;
    if (path === UPPER || (parent === INDEX && isIndexName(name))) continue;
    if (!isWithin(parent, UPPER) || ["", ".", ".."].includes(name)) return false;
    if (parent !== knownDirectory && table.get(parent)?.kind !== "directory") return false;
    knownDirectory = parent;
  }
  return table.get(UPPER)?.kind === "directory";
}

function decodeHandle(encoded: Uint8Array): InodeHandle {
  return makeHandle(encoded[OVL_FB.type]!, encoded.subarray(OVL_FB.handle));
}

function decodeMarking(node: Node, name: string, value: string): void {
  if (name === "opaque" && value === "y") node.opaque = true;
  else if (name === "redirect") node.redirect = value as Path;
  else if (name === "metacopy") node.metacopy = true;
  else if (name === "origin" && value) node.origin = decodeHandle(pathBytes(value as Path));
  else if (name === "protattr") {
    if (value.includes("a")) node.flags! |= FLAG.appendOnly;
    if (value.includes("i")) node.flags! |= FLAG.immutable;
  }
}

/** For a file outside an overlay's layers, where nothing is a marking. */
export function describePlainly(stat: Stat, xattrs: Xattrs, flags?: number): Node {
  const { uid, gid, mode, size } = stat;
  const kind = stat.kind!;
  const [inode, atimeNs] = [String(stat.inode), String(stat.atimeNs)];
  const [mtimeNs, ctimeNs] = [String(stat.mtimeNs), String(stat.ctimeNs)];
  const node: Node = { kind, inode, uid, gid, mode, size, atimeNs, mtimeNs, ctimeNs, xattrs };
  if (flags !== undefined) node.flags = flags;
  if (kind === "char" || kind === "block") node.device = stat.specialDevice;
  if (kind === "file" && stat.allocatedBytes >= size) node.dense = true;
  return node;
}

export function describe(stat: Stat, stored: Xattrs, flags?: number): Node {
  const node = describePlainly(stat, {}, flags);
  if (node.kind === "char" && node.device === 0) {
    node.kind = "whiteout";
    delete node.device;
  }
  for (const [key, value] of Object.entries(stored)) {
    if (!key.startsWith(MARKING)) node.xattrs[key] = value;
    else if (key.startsWith(ESCAPED_MARKING)) {
      node.xattrs[MARKING + key.slice(ESCAPED_MARKING.length)] = value;
    } else decodeMarking(node, key.slice(MARKING.length), value);
  }
  return node;
}

/** A row of a table, with its path from the directory that holds the layers. */
function entryAt(table: NodeTable, row: number): Entry {
  return { path: table.keyAt(row), node: table.valueAt(row) };
}

/** All rows of a table, in the order in which they were put there. */
export function entriesIn(table: NodeTable): Rows<Entry> {
  return new Rows(Uint32Array.from(table.rows()), (row) => entryAt(table, row));
}

/** Every node, with its path from the directory that holds the layers. */
export function* nodesOf({ table, entries, linked }: Snapshot): Generator<Entry> {
  for (const { rows } of [entries, linked]) for (const row of rows) yield entryAt(table, row);
}

/** Unless `rows` gives the order, the same nodes in any order make the same snapshot. */
export function snapshotOf(table: NodeTable, rows: Uint32Array = table.sortedRows()): Snapshot {
  const inIndex = new Set<number>();
  const named = rows.filter((row) => isWithin(table.keyAt(row), UPPER) || !inIndex.add(row));
  const linked = Uint32Array.from(inIndex).filter((row) => table.valueAt(row).kind !== "whiteout");
  return {
    table,
    entries: new Rows(named, (row) => ({
      path: table.keyAt(row).slice(UPPER.length + 1) as Path,
      node: table.valueAt(row),
    })),
    linked: new Rows(linked, (row) => {
      const name = basename(table.keyAt(row));
      return { name, handle: decodeHandle(Uint8Array.fromHex(name)), node: table.valueAt(row) };
    }),
  };
}

/** In the order in which the nodes were put into the table. */
export function snapshotInOrder(table: NodeTable): Snapshot {
  return snapshotOf(table, Uint32Array.from(table.rows()));
}

export function loadSnapshot({ entries, linked }: v.InferOutput<typeof STORED_SNAPSHOT>): Snapshot {
  const table = newNodeTable();
  for (const { path, node } of entries) table.set(child(UPPER, path), node);
  for (const { name, node } of linked) table.set(child(INDEX, name), node);
  return snapshotInOrder(table);
}

/** The first name of each regular file. */
export function firstNames(names: Rows<Entry>): Rows<Entry> {
  const inodes = new PackedSet();
  return names.filter(({ node }) => node.kind === "file" && inodes.add(node.inode));
}

const knownFiles = new WeakMap<Snapshot, Rows<Entry>>();

export function filesOf(snapshot: Snapshot): IteratorObject<Entry> {
  return listFiles(snapshot).values();
}

/** One name, as `nodesOf` gives it, for each regular file. */
export function listFiles(snapshot: Snapshot): Rows<Entry> {
  if (!knownFiles.has(snapshot)) {
    const { table, entries, linked } = snapshot;
    const rows = new Uint32Array(entries.length + linked.length);
    rows.set(entries.rows);
    rows.set(linked.rows, entries.length);
    knownFiles.set(snapshot, firstNames(new Rows(rows, (row) => entryAt(table, row))));
  }
  return knownFiles.get(snapshot)!;
}

export function digest(text: string): string {
  return hash("sha256", text, "base64").slice(0, DIGEST_CHARACTERS);
}

/** The `digest` of lines that are joined by NULs, without holding them. */
export class LineDigest {
  readonly #hash = createHash("sha256");
  #pending: string | undefined;

  add(line: string): void {
    this.extend(this.#pending === undefined ? line : `\0${line}`);
  }

  /** Makes the last line longer. */
  extend(text: string): void {
    this.#pending = (this.#pending ?? "") + text;
    if (this.#pending.length < DIGEST_BATCH_CHARACTERS) return;
    this.#hash.update(this.#pending);
    this.#pending = "";
  }

  finish(): string {
    return this.#hash.update(this.#pending ?? "").digest("base64").slice(0, DIGEST_CHARACTERS);
  }
}

/** Equal for nodes that merge alike. Access times are worth a write only at the end of a pin. */
export function signature(node: Node): string {
  return JSON.stringify({ ...node, atimeNs: "", ctimeNs: "" });
}

export function digestOf(snapshot: Snapshot): string {
  const lines = new LineDigest();
  for (const { path, node } of nodesOf(snapshot)) lines.add(`${path}\0${signature(node)}`);
  return lines.finish();
}
