// Finding the pages of a file that differ from what the disk has: its base there, and the log.
import { Buffer } from "node:buffer";
import type { BitSet } from "../../base/bit_set.ts";
import { type Fd, O, open } from "../../linux/fd.ts";
import { readExtents } from "../../linux/files/extent_map.ts";
import { readFlags, settableFlags } from "../../linux/files/inode_flags.ts";
import { fstat } from "../../linux/files/stat.ts";
import { PAGE_BYTES, unless } from "../../linux/libc.ts";
import type { Tick } from "../store/context.ts";
import { findByHandle } from "../store/disk.ts";
import { CHUNK, CHUNK_PAGES, ChunkBuffer, dataChunks, PAGE } from "../store/pages.ts";
import type { Node } from "../store/snapshot.ts";
import { BlockMap } from "./block_map.ts";
import type { FileReader } from "./layer.ts";
import type { LogCatalog } from "./log_catalog.ts";
import {
  type Digest,
  IN_BASE,
  isLogged,
  NOWHERE,
  type PageTable,
  ZERO_PAGE,
} from "./page_table.ts";
import type { RamDevice } from "./ram_device.ts";

const PAGES_PER_BLOCK = PAGE_BYTES / PAGE;
/** A file up to this size is read whole whenever it has changed, and the catalog keeps no map of it. */
const SMALL_FILE_BYTES = 16 * PAGE;
const NOT_LOOKED_AT: Digest = [0, 0];
const buffers = { file: new ChunkBuffer(), base: new ChunkBuffer() };

interface Content {
  /** As in `Node.content`. */
  id: number;
  /** `Node.base`, as JSON. */
  base: string;
  size: number;
  loggedPages: number;
  /** The file's BlockMap when it was last read, if that was from the device. */
  extents: Uint8Array | null;
}

/** Where a file's data is read from. */
interface Source {
  map?: BlockMap;
  /** The chunks from `first` up to `end` that have any data. */
  chunks(first: number, end: number): number[];
  /** Reads pages of one chunk to their places in the buffer. False if they are all a hole. */
  read(firstPage: number, endPage: number): boolean;
}

/** One reading of one file. */
interface Comparison {
  node: Node;
  content: Content;
  source: Source;
  base: Fd | undefined;
  tick: Tick;
}

/** Opens the file on the disk that `file` was copied from, and notes in `node` how it is now. */
export type BaseOpener = (node: Node, file: Fd) => Fd | undefined;

/** A BaseOpener for overlays. */
export function openBase(diskCopy: Fd, node: Node): Fd | undefined {
  const { origin: handle } = node;
  using found = handle === undefined ? undefined : findByHandle(diskCopy, handle, O.PATH);
  const stat = found && fstat(found);
  if (stat?.kind !== "file") return undefined;
  node.base = { handle: handle!, ctimeNs: String(stat.ctimeNs), size: stat.size };
  return open(found!.procPath, O.RDONLY | O.NOATIME);
}

function fileSource(file: Fd): Source {
  let withData = new Set<number>();
  return {
    chunks: (first, end) => [...withData = new Set(dataChunks(file, first, end))],
    read(firstPage, endPage) {
      const start = firstPage % CHUNK_PAGES * PAGE;
      const place = buffers.file.bytes.subarray(start, start + (endPage - firstPage) * PAGE);
      const hasData = withData.has(Math.floor(firstPage / CHUNK_PAGES));
      place.fill(0, hasData ? file.readAt(place, firstPage * PAGE) : 0);
      return hasData;
    },
  };
}

function deviceSource(device: RamDevice, map: BlockMap): Source {
  const chunkBlocks = CHUNK / PAGE_BYTES;
  return {
    map,
    chunks: (first, end) =>
      map.within(first * chunkBlocks, end * chunkBlocks).flatMap(({ logical, count }) => {
        const start = Math.floor(logical / chunkBlocks);
        const length = Math.ceil((logical + count) / chunkBlocks) - start;
        return Array.from({ length }, (_, index) => start + index);
      }),
    read: (firstPage, endPage) => device.read(map, firstPage, endPage, buffers.file),
  };
}

export class Contents implements FileReader {
  /** Only while the RAM disk is frozen between rounds does its device have what its files have. */
  device: RamDevice | undefined;
  /** Each page is compared with its base byte for byte. Those in the log have been verified. */
  comparesBytes = false;
  /** By round: the blocks that were written since the one before, if the trace could tell. */
  readonly #written: (BitSet | undefined)[] = [];
  /** By inode of a large file: how many rounds had begun when it was last known to be up to date. */
  readonly #roundsSeen = new Map<number, number>();
  #isTraced = false;

  constructor(
    readonly catalog: LogCatalog,
    readonly table: PageTable,
    readonly openBase: BaseOpener,
  ) {}

  /** For a round that follows a freeze. `isTraced` tells whether the next one may get blocks. */
  beginRound(written: BitSet | undefined, isTraced: boolean): void {
    this.#written.push(written);
    this.#isTraced = isTraced;
  }

  read(node: Node, found: Fd, isUnchanged: boolean, tick: Tick): number {
    const inode = Number(node.inode);
    // Opening a leased file waits for the holder, who may be waiting for our freeze.
    const flags = O.RDONLY | O.NOATIME | (this.device ? O.NONBLOCK : 0);
    using file = unless(["EAGAIN"], () => open(found.procPath, flags));
    node.flags! |= file ? readFlags(file) : settableFlags(this.device!.layout.flagsOf(inode));
    using base = this.openBase(node, found);
    if (node.metacopy) {
      this.forget(inode);
      return 0;
    }
    const sql = "select id, base, size, loggedPages, extents from contents where inode = ?";
    let content = this.catalog.row<Content>(sql, inode);
    const baseText = node.base ? JSON.stringify(node.base) : "";
    // A base can change, through a hard link from outside. And inode numbers are used again.
    const isNew = content?.base !== baseText || (node.size === 0 && content.size > 0);
    if (content === undefined || isNew) {
      if (content) this.forget(inode);
      const id = ++this.catalog.state.lastContent;
      content = { id, base: baseText, size: 0, loggedPages: 0, extents: null };
    }
    node.content = content.id;
    if (isNew || !isUnchanged) {
      const source = this.#sourceOf(node, file);
      this.#compareFile({ node, content, source, base, tick });
      const map = this.#isTraced && node.size > SMALL_FILE_BYTES ? source.map : undefined;
      if (map) this.#roundsSeen.set(inode, this.#written.length);
      this.catalog.run(
        "replace into contents values (?, ?, ?, ?, ?, ?)",
        ...[content.id, inode, baseText, node.size, content.loggedPages, map?.bytes ?? null],
      );
    }
    const inPlaceBytes = base ? Math.min(node.base!.size, fstat(base).allocatedBytes) : 0;
    return Math.min(content.loggedPages * PAGE, Math.max(node.size - inPlaceBytes, 0));
  }

  /** The events that were lost before this round then do not matter to a later change of the file. */
  noteUnchanged(inode: number, size: number): void {
    if (size > SMALL_FILE_BYTES) this.#roundsSeen.set(inode, this.#written.length);
  }

  forget(inode: number): void {
    const id = this.catalog.value("select id from contents where inode = ?", inode);
    if (id === undefined) return;
    this.table.forget(id);
    this.catalog.run("delete from contents where id = ?", id);
  }

  #sourceOf({ inode, size }: Node, file: Fd | undefined): Source {
    const { device } = this;
    if (file && !(device && this.#isTraced && size > SMALL_FILE_BYTES)) return fileSource(file);
    const extents = file
      ? readExtents(file)!.filter(({ isUnwritten }) => !isUnwritten)
      : device!.extentsOf(Number(inode));
    return deviceSource(device!, BlockMap.of(extents));
  }

  #compareFile(comparison: Comparison): void {
    const { node, content, source, base } = comparison;
    const pages = Math.ceil(node.size / PAGE);
    if (node.size < content.size) content.loggedPages -= this.table.discardFrom(content.id, pages);
    // A file that was out of sight for a round, because it was being renamed, missed its blocks.
    const written = this.#written.slice(this.#roundsSeen.get(Number(node.inode)) ?? 0);
    let reached = 0;
    if (source.map && content.extents && written.every((blocks) => blocks !== undefined)) {
      const keptBlocks = Math.floor(Math.min(node.size, content.size) / PAGE_BYTES);
      const before = BlockMap.fromBytes(content.extents);
      for (const [first, end] of source.map.changedSince(before, written, keptBlocks)) {
        this.#compare(
          comparison,
          Math.max(first * PAGES_PER_BLOCK, reached),
          end * PAGES_PER_BLOCK,
        );
        reached = Math.max(reached, end * PAGES_PER_BLOCK);
      }
      reached = keptBlocks * PAGES_PER_BLOCK;
    }
    if (reached >= pages) return;
    const [first, end] = [Math.floor(reached / CHUNK_PAGES), Math.ceil(node.size / CHUNK)];
    const chunks = new Set([
      ...source.chunks(first, end),
      ...base ? dataChunks(base, first, end) : [],
      ...this.table.chunksOf(content.id, first),
    ]);
    for (const chunk of Float64Array.from(chunks).sort()) {
      const start = chunk * CHUNK_PAGES;
      this.#compare(comparison, Math.max(start, reached), Math.min(start + CHUNK_PAGES, pages));
    }
  }

  #compare(comparison: Comparison, firstPage: number, endPage: number): void {
    for (let first = firstPage, end; first < endPage; first = end) {
      comparison.tick();
      end = Math.min(endPage, first - first % CHUNK_PAGES + CHUNK_PAGES);
      this.#compareWithinChunk(comparison, first, end);
    }
  }

  #compareWithinChunk(
    { node, content, source, base }: Comparison,
    first: number,
    end: number,
  ): void {
    const { table, comparesBytes } = this;
    const chunk = Math.floor(first / CHUNK_PAGES);
    const isHole = !source.read(first, end) && !node.dense;
    buffers.file.bytes.fill(0, node.size - chunk * CHUNK, (end - chunk * CHUNK_PAGES) * PAGE);
    let basePages: number | undefined;
    const basePage = (index: number) => {
      basePages ??= base ? buffers.base.read(base, chunk) : 0;
      return index < basePages ? buffers.base.pages[index]! : ZERO_PAGE;
    };
    for (let page = first; page < end; page++) {
      const bytes = buffers.file.pages[page % CHUNK_PAGES]!;
      const frame = table.frameOf(content.id, page);
      if (comparesBytes && isLogged(frame)) continue;
      const isFirstLook = table.hasDigest(content.id, page, NOT_LOOKED_AT);
      const isAsInBase = frame === IN_BASE && (comparesBytes || isFirstLook) &&
        Buffer.compare(bytes, basePage(page % CHUNK_PAGES)) === 0;
      if (isAsInBase && !isFirstLook) continue;
      const digest = table.digestOf(bytes);
      if (!comparesBytes && frame !== NOWHERE && table.hasDigest(content.id, page, digest)) {
        continue;
      }
      table.setDigest(content.id, page, digest);
      if (isAsInBase) continue;
      if (table.log(content.id, page, isHole ? undefined : bytes)) content.loggedPages++;
    }
  }
}
