// Bringing the catalog's picture of an upper layer up to date. That costs one `stat` for each inode that
// may have changed, and more only for those that have.
//
// Making, moving or removing a name also changes the inode that it names. So a name can be new or
// gone only if its inode is a suspect, and a directory is searched for no others.
import type { BitSet, Span } from "../../base/bit_set.ts";
import type { Path } from "../../base/path.ts";
import { type Fd, O, openAt } from "../../linux/fd.ts";
import { readXattrs } from "../../linux/files/attributes.ts";
import { AS_DIRECTORY, NOT_THERE, openBeneath, readLinkAt } from "../../linux/files/beneath.ts";
import { DirectoryCursor } from "../../linux/files/directory.ts";
import { readFlags } from "../../linux/files/inode_flags.ts";
import { AT, fstat, Stat } from "../../linux/files/stat.ts";
import { cString, unless } from "../../linux/libc.ts";
import type { Tick } from "../store/context.ts";
import { NODE_CODEC } from "../store/node.ts";
import type { PinRecord } from "../store/records.ts";
import {
  describe,
  describePlainly,
  INDEX,
  isIndexName,
  type Node,
  signature,
  TOP,
  UPPER,
} from "../store/snapshot.ts";
import type { LogCatalog } from "./log_catalog.ts";
import { LAYERS, type Name, Names } from "./names.ts";
import { bytesToMerge } from "./reserve.ts";

const NO_FOLLOW = AT.SYMLINK_NOFOLLOW | AT.NO_AUTOMOUNT;
const EVERY_INODE: Span[] = [[1, 2 ** 32]];
/** From about 2,000 names on, only those blocks of a directory are read that have been written. */
const LARGE_DIRECTORY_BYTES = 64 * 1024;
const cursor = new DirectoryCursor();

/** Looks after the data of regular files. */
export interface FileReader {
  /**
   * Adds the file's flags, base and content to `node`. `file` is an O_PATH descriptor. Returns by
   * how many bytes a merge would make the file grow.
   */
  read(node: Node, file: Fd, isUnchanged: boolean, tick: Tick): number;
  /** Says that an inode of this size was found unchanged, in a round that has no suspects. */
  noteUnchanged(inode: number, size: number): void;
  forget(inode: number): void;
}

type Listed = Pick<Name, "name" | "inode">;

export interface Round {
  /** An inode with an earlier ctime gets another at its next change. The others are read again. */
  settledBeforeMs: number;
  /** The inodes that may have changed since the round before. Without it, all may have. */
  suspects?: BitSet;
  /** With `suspects`: the entries in those blocks of a directory that were written meanwhile. */
  writtenEntries?(directory: Fd): Iterable<Listed>;
  /** Inodes to read even if they are unchanged, because their bases may not be. */
  rechecked?: ReadonlySet<number>;
  tick: Tick;
}

interface Known {
  node: Uint8Array | null;
  isDirectory: number;
  trustedCtimeMs: number | null;
  mergeBytes: number;
}

/** What decides where on the disk a merge would look. */
function shapeOf({ kind, opaque, redirect, origin, base }: Node): string {
  return JSON.stringify([kind, opaque, redirect, origin, base]);
}

function* listEntries(directory: Fd, only: BitSet | undefined): Generator<Listed> {
  for (cursor.reset(); unless(["ENOENT"], () => cursor.advance(directory));) {
    if (only?.has(cursor.inodeLow) !== false) yield { name: cursor.name, inode: cursor.inodeLow };
  }
}

export class Layer {
  readonly names: Names;
  /** Rises with every difference that is found, even in a ctime alone. */
  differences = 0;
  /** The log needs a new entry, or has one too many. */
  hasChanged = false;
  /** More has changed than the data, times and permissions of known entries. */
  hasNewShape = false;
  /** The latest ctime of any base that is new to the catalog. */
  newestBaseNs = 0n;
  readonly #stat = new Stat();
  readonly #nodeOf: typeof describe;
  /** Directories that are new, or were not at their path when they were wanted. */
  readonly #unread = new Set<number>();
  readonly #moved = new Set<number>();
  /** Inodes that have lost a name. */
  readonly #lostAName: number[] = [];
  /** Inodes with several names that this round has read. */
  readonly #linked = new Set<number>();
  #round!: Round;

  /** `layers` holds `upper` and `work`. */
  constructor(
    readonly layers: Fd,
    readonly record: PinRecord,
    readonly catalog: LogCatalog,
    readonly files: FileReader,
  ) {
    this.names = new Names(catalog);
    this.#nodeOf = record.copy ? describePlainly : describe;
  }

  /** Programs may be changing the layer meanwhile. The next round then mends what this one saw. */
  refresh(round: Round): void {
    this.#round = round;
    this.#linked.clear();
    const { suspects, rechecked = [] } = round;
    if (suspects) {
      const sql = "select inode from inodes where inode > ? and trustedCtimeMs is null order by 1";
      for (const { inode } of this.catalog.scan<Name>(sql, [0], ({ inode }) => [inode])) {
        suspects.add(inode);
      }
      for (const inode of rechecked) suspects.add(inode);
    }
    for (const name of [UPPER, INDEX]) {
      this.#visit(this.layers, LAYERS, name, this.names.inodeAt(LAYERS, name));
    }
    const spans = suspects?.spans() ?? EVERY_INODE;
    for (const span of spans) this.#refreshDirectories(span);
    for (const span of spans) this.#refreshNames(span);
    this.#readUnread();
  }

  /** Has the next round read every inode and list every directory, whatever their ctimes. */
  distrustAll(): void {
    this.catalog.run("update inodes set trustedCtimeMs = null");
  }

  /** After a round during which nothing changed: drops what has gone, and works out the paths. */
  settle(tick: Tick): void {
    for (const inode of this.#unread) {
      // No path leads to this directory any more, but its inode number may be a file's by now.
      if (!this.#known(inode)?.isDirectory) continue;
      for (const name of this.names.of(inode)) this.#remove(name);
    }
    for (let inode; (inode = this.#lostAName.pop()) !== undefined;) {
      tick();
      if (this.names.anyOf(inode) === undefined) this.#forget(inode);
    }
    this.names.placeDirectories(this.#moved, tick);
    this.#unread.clear();
    this.#moved.clear();
  }

  /** Undefined unless its names in the catalog lead to that very inode. */
  open(inode: number, flags: number): { file: Fd; path: Path } & Disposable | undefined {
    const path = this.names.pathOf(inode);
    if (path === undefined) return undefined;
    const file = unless(NOT_THERE, () => openBeneath(this.layers, path, flags));
    if (file && (inode === LAYERS || fstat(file, this.#stat).inodeLow === inode)) {
      return { file, path, [Symbol.dispose]: () => file.close() };
    }
    file?.close();
    return undefined;
  }

  #known(inode: number): Known | undefined {
    const sql = "select node, isDirectory, trustedCtimeMs, mergeBytes from inodes where inode = ?";
    return this.catalog.row(sql, inode);
  }

  #refreshDirectories([first, end]: Span): void {
    const directories = this.catalog.scan<Name>(
      "select inode from inodes where inode > ? and inode < ? and isDirectory order by inode",
      [first - 1],
      ({ inode }) => [inode],
      end,
    );
    for (const { inode } of directories) {
      if (this.#unread.has(inode)) continue;
      this.#round.tick();
      using opened = this.open(inode, AS_DIRECTORY);
      if (opened === undefined) this.#unread.add(inode);
      else if (this.#known(inode)?.trustedCtimeMs !== this.#stat.ctimeMs) {
        this.#readDirectory(inode, opened, this.#round.suspects);
      }
    }
  }

  #refreshNames([first, end]: Span): void {
    const names = this.catalog.scan<Name & Pick<Known, "trustedCtimeMs">>(
      `select inode, parent, name, trustedCtimeMs from names cross join inodes using (inode)
      where (names.inode, parent, name) > (?, ?, ?) and names.inode < ?
      order by names.inode, parent, name`,
      [first, -1, ""],
      ({ inode, parent, name }) => [inode, parent, name],
      end,
    );
    const stat = this.#stat;
    let current: { inode: number; opened: ReturnType<Layer["open"]> } | undefined;
    try {
      for (const { inode, parent, name, trustedCtimeMs } of names) {
        if (this.#unread.has(parent)) continue;
        this.#round.tick();
        if (current?.inode !== parent) {
          current?.opened?.file.close();
          current = { inode: parent, opened: this.open(parent, AS_DIRECTORY) };
        }
        const directory = current.opened?.file;
        if (directory === undefined) this.#unread.add(parent);
        else if (
          stat.load(directory.fd, cString(name), NO_FOLLOW) < 0 || stat.inodeLow !== inode ||
          stat.ctimeMs !== trustedCtimeMs || this.#round.rechecked?.has(inode)
        ) this.#visit(directory, parent, name, this.names.inodeAt(parent, name));
        else if (!this.#round.suspects) this.files.noteUnchanged(inode, stat.size);
      }
    } finally {
      current?.opened?.file.close();
    }
  }

  /** Reading one directory can show where another has gone, so this goes on while any can be read. */
  #readUnread(): void {
    for (let hasAdvanced = true; hasAdvanced;) {
      hasAdvanced = false;
      for (const inode of this.#unread) {
        this.#round.tick();
        using opened = this.#known(inode)?.isDirectory ? this.open(inode, AS_DIRECTORY) : undefined;
        if (opened === undefined) continue;
        this.#unread.delete(inode);
        hasAdvanced = true;
        for (const { name, inode: known } of this.names.within(inode)) {
          this.#visit(opened.file, inode, name, known);
        }
        this.#readDirectory(inode, opened, undefined);
      }
    }
  }

  /** Finds its new names. With `only`, the catalog has all that it had before this round's writes. */
  #readDirectory(inode: number, { file, path }: { file: Fd; path: Path }, only?: BitSet): void {
    const stat = fstat(file, this.#stat);
    const node = this.#nodeOf(stat, readXattrs(file), readFlags(file));
    this.#store(node, stat.ctimeMs, this.#known(inode), 0);
    // A split can move a name out of a block as that is read. The next round finds it in its new block,
    // though its inode is no suspect by then. A directory never shrinks, so that round reads blocks too.
    const entries = only && node.size >= LARGE_DIRECTORY_BYTES
      ? this.#round.writtenEntries!(file)
      : listEntries(file, only);
    for (const { name, inode: listed } of entries) {
      if (path === INDEX ? !isIndexName(name) : path === UPPER && name === this.record.storeName) {
        continue;
      }
      if (this.record.placeholders?.some((placeholder) => placeholder.inode === listed)) continue;
      const known = this.names.inodeAt(inode, name);
      if (known !== listed) this.#visit(file, inode, name, known);
    }
  }

  /** `named` is the inode that the catalog has under this name. */
  #visit(directory: Fd, parent: number, name: Path, named: number | undefined): void {
    this.#round.tick();
    using found = unless(["ENOENT"], () => openAt(directory, name, O.PATH | O.NOFOLLOW));
    const stat = found && fstat(found, this.#stat);
    if (named !== undefined && named !== stat?.inodeLow) {
      this.#remove({ parent, name, inode: named });
    }
    if (stat === undefined) return;
    const inode = stat.inodeLow;
    if (inode !== named) {
      this.names.add({ parent, name, inode });
      this.#noteNewShape();
    }
    let known = this.#known(inode);
    // The number of an inode that has gone is given out again.
    if (known && Boolean(known.isDirectory) !== (stat.kind === "directory")) {
      this.#forget(inode);
      known = undefined;
    }
    if (stat.kind !== "directory") return this.#readOther(found!, stat, known);
    for (const other of this.names.of(inode)) {
      if (other.parent !== parent || other.name !== name) this.#remove(other);
    }
    if (inode !== named || !known) this.#moved.add(inode);
    if (known) return;
    this.catalog.run("insert into inodes(inode, isDirectory) values (?, 1)", inode);
    this.#count(0, 1);
    this.#unread.add(inode);
  }

  #readOther(found: Fd, stat: Stat, known: Known | undefined): void {
    const { inodeLow: inode, ctimeMs } = stat;
    const isUnchanged = known?.trustedCtimeMs === ctimeMs;
    if (isUnchanged && !this.#round.suspects) this.files.noteUnchanged(inode, stat.size);
    if (isUnchanged && !this.#round.rechecked?.has(inode)) return;
    if (known && this.#linked.has(inode)) return;
    if (stat.links > 1) this.#linked.add(inode);
    const node = this.#nodeOf(stat, readXattrs(found), stat.kind === "file" ? 0 : undefined);
    if (stat.kind === "symlink") node.target = readLinkAt(found, TOP);
    if (stat.kind !== "file" && known) this.files.forget(inode);
    const growth = stat.kind === "file"
      ? this.files.read(node, found, isUnchanged, this.#round.tick)
      : 0;
    this.#store(node, ctimeMs, known, growth);
  }

  #store(node: Node, ctimeMs: number, known: Known | undefined, growthBytes: number): void {
    const inode = Number(node.inode);
    const bytes = NODE_CODEC.encode(node).slice();
    const before = known?.node ? NODE_CODEC.decode(known.node) : undefined;
    // A signature depends on the order of the keys, which decoding makes the same.
    if (!before || signature(before) !== signature(NODE_CODEC.decode(bytes))) {
      this.names.noteChanged(inode);
      this.hasChanged = true;
      this.differences++;
      if (!before || shapeOf(before) !== shapeOf(node)) {
        this.#noteNewShape();
        const baseNs = BigInt(node.base?.ctimeNs ?? 0);
        if (baseNs > this.newestBaseNs) this.newestBaseNs = baseNs;
      }
    } else if (before.ctimeNs !== node.ctimeNs) this.differences++;
    const mergeBytes = bytesToMerge(this.record, node, growthBytes);
    if (known) this.#count(known.mergeBytes, -1);
    this.#count(mergeBytes, 1);
    this.catalog.run(
      `insert into inodes(inode, node, isDirectory, trustedCtimeMs, hasBase, mergeBytes)
      values (?, ?, ?, ?, ?, ?) on conflict do update set node = excluded.node,
      trustedCtimeMs = excluded.trustedCtimeMs, hasBase = excluded.hasBase,
      mergeBytes = excluded.mergeBytes`,
      inode,
      bytes,
      Number(node.kind === "directory"),
      ctimeMs < this.#round.settledBeforeMs ? ctimeMs : null,
      Number(node.base !== undefined),
      mergeBytes,
    );
  }

  /** Adds an inode to the totals, or takes it out. */
  #count(mergeBytes: number, sign: 1 | -1): void {
    const { totals } = this.catalog.state;
    totals.inodes += sign;
    totals.inodesToMerge += mergeBytes > 0 ? sign : 0;
    totals.mergeBytes += sign * mergeBytes;
  }

  #noteNewShape(): void {
    this.hasChanged = this.hasNewShape = true;
    this.differences++;
  }

  #remove(name: Name): void {
    this.names.remove(name);
    this.#lostAName.push(name.inode);
    this.#noteNewShape();
  }

  #forget(inode: number): void {
    for (const name of this.names.within(inode)) this.#remove(name);
    this.files.forget(inode);
    this.#unread.delete(inode);
    const known = this.#known(inode);
    if (known) this.#count(known.mergeBytes, -1);
    this.catalog.run("delete from inodes where inode = ?", inode);
  }
}
