// Where an ext2, ext3 or ext4 keeps an inode and what it points to. The filesystem reads those
// blocks through the page cache of its device, as this does, so what is read here is current.
import { type Path, pathFromBytes } from "../../base/path.ts";
import type { Fd } from "../fd.ts";

const SUPERBLOCK = {
  offset: 1024,
  bytes: 1024,
  inodes: 0,
  firstDataBlock: 20,
  logBlockBytes: 24,
  blocksPerGroup: 32,
  inodesPerGroup: 40,
  magic: 56,
  revision: 76,
  inodeBytes: 88,
  compatible: 92,
  incompatible: 96,
  readOnlyCompatible: 100,
  journalInode: 224,
  descriptorBytes: 254,
  firstMetaGroup: 260,
  backupGroups: 588,
};
const MAGIC = { superblock: 0xef53, extentNode: 0xf30a };
const FEATURE = { sparseSuper2: 0x200, metaGroups: 0x10, wide: 0x80, sparseSuper: 0x1 };
const DESCRIPTOR = { tableLow: 8, tableHigh: 40, narrowBytes: 32 };
const INODE = { bytes: 128, size: 4, flags: 32, map: 40, attributesLow: 104, attributesHigh: 118 };
const INODE_FLAG = { extents: 0x80000, inlineData: 0x10000000 };
/** The room in an inode for its map of blocks, or for a short symlink's target. */
const MAP_BYTES = 60;
const DIRECT_BLOCKS = 12;
/** An extent node's header, and each of its entries. */
const EXTENT_BYTES = 12;
const MAX_EXTENT_DEPTH = 5;
const MAX_EXTENT_BLOCKS = 32768;
const DIRENT = { length: 4, nameLength: 6, name: 8 };

/** Bytes of a file that have been written, and where they lie on the device. */
export interface PlacedBytes {
  offset: number;
  length: number;
  physical: number;
}

/** Little-endian fields. Those beyond the end of the device are 0. */
class Fields {
  readonly #view: DataView;

  constructor(device: Fd, offset: number, readonly length: number) {
    const bytes = new Uint8Array(length);
    if (Number.isSafeInteger(offset)) device.readAt(bytes, offset);
    this.#view = new DataView(bytes.buffer);
  }

  u16(at: number): number {
    return this.#view.getUint16(at, true);
  }

  u32(at: number): number {
    return this.#view.getUint32(at, true);
  }
}

/** The entries in one block of a directory, without `.` and `..`. Any bytes give only valid names. */
export function entriesInBlock(block: Uint8Array): { name: Path; inode: number }[] {
  const view = new DataView(block.buffer, block.byteOffset, block.length);
  const entries = [];
  for (let at = 0, length; at + DIRENT.name <= block.length; at += length) {
    const [inode, start] = [view.getUint32(at, true), at + DIRENT.name];
    const name = pathFromBytes(block.subarray(start, start + block[at + DIRENT.nameLength]!));
    if (inode !== 0 && !/^\.{0,2}$|[/\0]/.test(name)) entries.push({ name, inode });
    // An entry that fills a block of 64 KiB has a length of 0, or of 65535.
    length = view.getUint16(at + DIRENT.length, true) || block.length;
  }
  return entries;
}

function isPowerOf(base: number, value: number): boolean {
  while (value > 1 && value % base === 0) value /= base;
  return value === 1;
}

/** A block may be freed and used again while it is read, so nothing found in one is trusted. */
export class Ext4Layout {
  readonly blockBytes: number;
  readonly #tables = new Map<number, number>();

  private constructor(private readonly device: Fd, private readonly superblock: Fields) {
    this.blockBytes = 1024 << superblock.u32(SUPERBLOCK.logBlockBytes);
  }

  static of(device: Fd): Ext4Layout | undefined {
    const superblock = new Fields(device, SUPERBLOCK.offset, SUPERBLOCK.bytes);
    const isExt = superblock.u16(SUPERBLOCK.magic) === MAGIC.superblock;
    return isExt ? new Ext4Layout(device, superblock) : undefined;
  }

  /** The blocks that `lstat` and `getxattr` read, and with `content`, a listing or `readlink`. */
  *blocksOf(inode: number, content?: "directory" | "symlink"): Generator<number> {
    const { superblock } = this;
    if (inode < 1 || inode > superblock.u32(SUPERBLOCK.inodes)) return;
    const offset = this.#offsetOf(inode);
    yield Math.floor(offset / this.blockBytes);

    const fields = new Fields(this.device, offset, INODE.bytes);
    const attributes = fields.u32(INODE.attributesLow) + fields.u16(INODE.attributesHigh) * 2 ** 32;
    if (attributes !== 0) yield attributes;
    const flags = fields.u32(INODE.flags);
    if (content === undefined || flags & INODE_FLAG.inlineData) return;
    if (content === "symlink" && fields.u32(INODE.size) < MAP_BYTES) return;
    if (flags & INODE_FLAG.extents) {
      for (const { first, count } of this.#extents(fields, INODE.map, MAP_BYTES)) {
        for (let block = first; block < first + count; block++) yield block;
      }
      return;
    }
    for (let slot = 0; slot < MAP_BYTES / 4; slot++) {
      const depth = Math.max(slot + 1 - DIRECT_BLOCKS, 0);
      yield* this.#indirect(fields.u32(INODE.map + slot * 4), depth);
    }
  }

  /** All of the inode's flags, of which `chattr` shows some. */
  flagsOf(inode: number): number {
    return new Fields(this.device, this.#offsetOf(inode), INODE.bytes).u32(INODE.flags);
  }

  /** Where a file's data is, without opening it. Undefined unless its map is made of extents. */
  extentsOf(inode: number): PlacedBytes[] | undefined {
    const fields = new Fields(this.device, this.#offsetOf(inode), INODE.bytes);
    if (!(fields.u32(INODE.flags) & INODE_FLAG.extents)) return undefined;
    const { blockBytes } = this;
    return [...this.#extents(fields, INODE.map, MAP_BYTES)].flatMap(({ logical, first, count }) =>
      logical === undefined
        ? []
        : { offset: logical * blockBytes, length: count * blockBytes, physical: first * blockBytes }
    );
  }

  journalExtents(): PlacedBytes[] | undefined {
    const inode = this.superblock.u32(SUPERBLOCK.journalInode);
    return inode === 0 ? undefined : this.extentsOf(inode);
  }

  /** Each group's table: its blocks hold the inodes from `firstInode` on, in order. */
  inodeTables(): { block: number; blocks: number; firstInode: number; inodesPerBlock: number }[] {
    const perGroup = this.superblock.u32(SUPERBLOCK.inodesPerGroup);
    const inodesPerBlock = this.blockBytes / this.#inodeBytes;
    const groups = this.superblock.u32(SUPERBLOCK.inodes) / perGroup;
    return Array.from({ length: groups }, (_, group) => ({
      block: this.#tableOf(group),
      blocks: Math.ceil(perGroup / inodesPerBlock),
      firstInode: group * perGroup + 1,
      inodesPerBlock,
    }));
  }

  get #inodeBytes(): number {
    const isOriginal = this.superblock.u32(SUPERBLOCK.revision) === 0;
    return isOriginal ? INODE.bytes : this.superblock.u16(SUPERBLOCK.inodeBytes);
  }

  #offsetOf(inode: number): number {
    const perGroup = this.superblock.u32(SUPERBLOCK.inodesPerGroup);
    const table = this.#tableOf(Math.floor((inode - 1) / perGroup));
    return table * this.blockBytes + (inode - 1) % perGroup * this.#inodeBytes;
  }

  #read(block: number): Fields {
    return new Fields(this.device, block * this.blockBytes, this.blockBytes);
  }

  /** Runs of blocks. Those of the tree itself have no `logical` place in the file. */
  *#extents(
    node: Fields,
    start: number,
    bytes: number,
    expectedDepth?: number,
  ): Generator<{ first: number; count: number; logical?: number }> {
    const depth = node.u16(start + 6);
    if (node.u16(start) !== MAGIC.extentNode || depth > MAX_EXTENT_DEPTH) return;
    if (depth !== (expectedDepth ?? depth)) return;
    const count = Math.min(node.u16(start + 2), Math.floor(bytes / EXTENT_BYTES) - 1);
    for (let i = 1; i <= count; i++) {
      const at = start + i * EXTENT_BYTES;
      if (depth > 0) {
        const child = node.u32(at + 4) + node.u16(at + 8) * 2 ** 32;
        yield { first: child, count: 1 };
        yield* this.#extents(this.#read(child), 0, this.blockBytes, depth - 1);
      } else if (node.u16(at + 4) <= MAX_EXTENT_BLOCKS) { // a longer one is not written yet
        const first = node.u32(at + 8) + node.u16(at + 6) * 2 ** 32;
        yield { first, count: node.u16(at + 4), logical: node.u32(at) };
      }
    }
  }

  *#indirect(block: number, depth: number): Generator<number> {
    if (block === 0) return;
    yield block;
    if (depth === 0) return;
    const pointers = this.#read(block);
    for (let at = 0; at < pointers.length; at += 4) {
      yield* this.#indirect(pointers.u32(at), depth - 1);
    }
  }

  /** The first block of a group's inode table. */
  #tableOf(group: number): number {
    let table = this.#tables.get(group);
    if (table !== undefined) return table;
    const isWide = this.superblock.u32(SUPERBLOCK.incompatible) & FEATURE.wide;
    const bytes = isWide ? this.superblock.u16(SUPERBLOCK.descriptorBytes) : DESCRIPTOR.narrowBytes;
    const perBlock = this.blockBytes / bytes;
    const block = this.#descriptorBlock(Math.floor(group / perBlock), perBlock);
    const fields = new Fields(
      this.device,
      block * this.blockBytes + group % perBlock * bytes,
      bytes,
    );
    table = fields.u32(DESCRIPTOR.tableLow) +
      (isWide && fields.u32(DESCRIPTOR.tableHigh) * 2 ** 32);
    this.#tables.set(group, table);
    return table;
  }

  /**
   * The block that holds a group's descriptor. Descriptors follow the superblock, but a filesystem
   * that has grown far keeps the later ones in its groups.
   */
  #descriptorBlock(index: number, groupsPerBlock: number): number {
    const { superblock } = this;
    const isSpread = superblock.u32(SUPERBLOCK.incompatible) & FEATURE.metaGroups &&
      index >= Math.max(superblock.u32(SUPERBLOCK.firstMetaGroup), 1);
    if (!isSpread) return Math.floor(SUPERBLOCK.offset / this.blockBytes) + 1 + index;
    const group = index * groupsPerBlock;
    return superblock.u32(SUPERBLOCK.firstDataBlock) +
      group * superblock.u32(SUPERBLOCK.blocksPerGroup) + Number(this.#hasBackup(group));
  }

  #hasBackup(group: number): boolean {
    const { superblock } = this;
    if (superblock.u32(SUPERBLOCK.compatible) & FEATURE.sparseSuper2) {
      return [0, 4].some((at) => superblock.u32(SUPERBLOCK.backupGroups + at) === group);
    }
    const isSparse = superblock.u32(SUPERBLOCK.readOnlyCompatible) & FEATURE.sparseSuper;
    return !isSparse || [3, 5, 7].some((base) => isPowerOf(base, group));
  }
}
