// The state to merge when the disk has no room for a last checkpoint beside the one before it.
//
// Whatever that checkpoint has and the pin still shows is merged from the log. The changes since go to
// a file of their own, file by file for as long as there is room. Only the files that are left over
// get their latest changes straight from RAM, after all else is durable. Nothing here touches the log.
import { Buffer } from "node:buffer";
import { crc32, zstdCompressSync } from "node:zlib";
import { PackedMap, PackedSet } from "../../base/packed_map.ts";
import type { Path } from "../../base/path.ts";
import { type Fd, O, openAt } from "../../linux/fd.ts";
import { openBeneath } from "../../linux/files/beneath.ts";
import { writeAt } from "../../linux/files/extents.ts";
import { fstat } from "../../linux/files/stat.ts";
import type { BaseOpener } from "../checkpoint/contents.ts";
import type { Tick } from "../store/context.ts";
import { differences } from "../store/file_data.ts";
import { type FrameList, newFrameList, PageMarks } from "../store/live_frames.ts";
import { type Frame, FRAME_PAGES, LOG } from "../store/log_format.ts";
import { readPayload } from "../store/log_reader.ts";
import { PAGE } from "../store/pages.ts";
import {
  type Entry,
  filesOf,
  listFiles,
  type Node,
  type Rows,
  type Snapshot,
} from "../store/snapshot.ts";
import { dataInLog, NEWER_PAGES, type SavedState } from "./saved_state.ts";

type Run = Frame["runs"][number];

/** Adds one page to `runs`. */
function extend(runs: Run[], run: Omit<Run, "count">): void {
  const last = runs.at(-1);
  const follows = last?.content === run.content && last.hole === run.hole &&
    last.page + last.count === run.page && (run.hole || last.at + last.count === run.at);
  if (follows) last.count++;
  else runs.push({ ...run, count: 1 });
}

class FrameWriter {
  readonly frames = newFrameList();
  readonly #payload = new Uint8Array(FRAME_PAGES * PAGE);
  #runs: Run[] = [];
  #pages = 0;
  #offset = 0;

  constructor(readonly file: Fd) {}

  /** Without `bytes`, the page is a hole. */
  put(content: number, page: number, bytes: Uint8Array | undefined): void {
    extend(this.#runs, { content, page, hole: bytes === undefined, at: this.#pages });
    if (bytes) this.#payload.set(bytes, PAGE * this.#pages++);
    if (this.#pages === FRAME_PAGES || this.#runs.length === FRAME_PAGES) this.flush();
  }

  flush(): void {
    if (this.#runs.length === 0) return;
    const packed = zstdCompressSync(this.#payload.subarray(0, this.#pages * PAGE));
    const [offset, length] = [this.#offset, packed.length];
    writeAt(this.file, packed as Uint8Array<ArrayBuffer>, offset);
    this.frames.push({ offset, length, checksum: crc32(packed), runs: this.#runs });
    [this.#runs, this.#pages, this.#offset] = [[], 0, offset + length];
  }
}

export interface Sources {
  store: Fd;
  layers: Fd;
  openBase: BaseOpener;
  /** Whether the disk copy has anything at that path of the layers. */
  isOnDisk(path: Path): boolean;
  /** Whether a checkpoint lists unchanged files too. */
  listsAll: boolean;
  tick: Tick;
}

/** How a layer that nothing writes to differs from its last checkpoint, byte by byte. */
export class NewerPages {
  /** The index of a file here becomes the number of its content. */
  readonly #files: Rows<Entry>;
  /** By file: its size at the checkpoint, or else on the disk. */
  readonly #savedSizes: Float64Array;
  /** By file: 1 if the checkpoint or the disk copy has an earlier version, which is at stake. */
  readonly #hasEarlier: Uint8Array;
  readonly #newerBytes: Float64Array;
  /** By inode: new files of one name, under which the checkpoint left the disk copy as it was. */
  readonly #replacements = new PackedSet();
  /** By content in the log: the file that it belongs to now. */
  readonly #heirs = new PackedMap<string, number>();
  /** The pages that are in the log just as they are in RAM. */
  readonly #logged = new PageMarks();
  readonly #frames: FrameList;

  constructor(
    readonly sources: Sources,
    readonly snapshot: Snapshot,
    saved: { snapshot: Snapshot; frames: FrameList } | undefined,
  ) {
    this.#files = listFiles(snapshot);
    this.#savedSizes = new Float64Array(this.#files.length);
    this.#newerBytes = new Float64Array(this.#files.length);
    this.#hasEarlier = new Uint8Array(this.#files.length);
    this.#frames = saved?.frames ?? newFrameList();
    this.#matchFiles(saved?.snapshot);
    this.#findReplacements(saved?.snapshot);
    this.#compareLog();
    for (let index = 0; index < this.#files.length; index++) {
      for (const { bytes } of this.#newerPagesOf(index)) {
        this.#newerBytes[index]! += bytes ? PAGE : 1;
      }
    }
  }

  #open({ path }: Entry): Fd {
    this.sources.tick();
    return openBeneath(this.sources.layers, path, O.RDONLY | O.NOATIME);
  }

  #matchFiles(saved: Snapshot | undefined): void {
    const indexes = new PackedMap<string, number>();
    for (const [index, { path, node }] of this.#files.entries()) {
      if (node.metacopy) continue;
      indexes.set(node.inode, index);
      this.#savedSizes[index] = node.base?.size ?? 0;
      const hasEarlier = node.base || saved?.table.has(path) || this.sources.isOnDisk(path);
      if (hasEarlier) this.#hasEarlier[index] = 1;
    }
    const { table } = this.snapshot;
    for (const [path, node] of table) {
      const content = node.kind === "file" ? indexes.get(node.inode) : undefined;
      if (content !== undefined) table.set(path, { ...node, content });
    }
    if (saved === undefined) return;
    const heirs = new PackedSet();
    const inherit = (earlier: Node, now: Node | undefined, isHeir: (entry: Entry) => boolean) => {
      const index = now && indexes.get(now.inode);
      if (index === undefined || earlier.content === undefined) return;
      const entry = this.#files.at(index);
      // The log's pages are of use only on the same base.
      if (entry.node.base?.handle !== earlier.base?.handle) return;
      if (this.#heirs.has(`${earlier.content}`) || !isHeir(entry) || !heirs.add(`${index}`)) return;
      this.#heirs.set(`${earlier.content}`, index);
      this.#savedSizes[index] = earlier.size;
      this.#hasEarlier[index] = 1;
    };
    for (const { node } of filesOf(saved)) {
      inherit(node, node, (now) => this.#isSameFile(now, node));
    }
    // A file that has replaced another starts from that, as if it had been rewritten.
    for (const { path, node } of filesOf(saved)) inherit(node, table.get(path), () => true);
  }

  #findReplacements(saved: Snapshot | undefined): void {
    for (const [index, entry] of this.#files.entries()) {
      const { path, node } = entry;
      if (!this.#hasEarlier[index] || node.base || this.#savedSizes[index]! > 0) continue;
      const earlier = saved?.table.get(path);
      const wasOnDisk = earlier ? earlier.metacopy : !(saved && this.sources.listsAll);
      if (!wasOnDisk) continue;
      using file = this.#open(entry);
      if (fstat(file).links === 1) this.#replacements.add(node.inode);
    }
  }

  /**
   * Whether the file is the one that the checkpoint knew, and not a new one with the same inode number.
   * A birth after its last change means that the clock was set back.
   */
  #isSameFile(entry: Entry, earlier: Node): boolean {
    using file = this.#open(entry);
    const { birthNs = 0n, ctimeNs } = fstat(file);
    return birthNs <= BigInt(earlier.ctimeNs) || birthNs > ctimeNs;
  }

  /** The runs of a frame of the log that lie within the files as they are now. */
  *#inheritedRuns({ runs }: Frame): Generator<Run> {
    for (const run of runs) {
      const content = this.#heirs.get(`${run.content}`);
      if (content === undefined) continue;
      const pages = Math.ceil(this.#files.at(content).node.size / PAGE);
      if (run.page < pages) yield { ...run, content, count: Math.min(run.count, pages - run.page) };
    }
  }

  #compareLog(): void {
    if (this.#frames.length === 0) return;
    using log = openAt(this.sources.store, LOG, O.RDONLY | O.NOATIME);
    const bytes = new Uint8Array(PAGE);
    for (const frame of this.#frames) {
      let payload;
      for (const { content, page, count, hole, at } of this.#inheritedRuns(frame)) {
        if (hole) continue; // RAM is compared with the base there, like any page that is not logged
        payload ??= readPayload(log, frame);
        using file = this.#open(this.#files.at(content));
        for (let i = 0; i < count; i++) {
          bytes.fill(0, file.readAt(bytes, (page + i) * PAGE));
          const logged = payload.subarray((at + i) * PAGE, (at + i + 1) * PAGE);
          if (Buffer.compare(bytes, logged) === 0) this.#logged.add(content, page + i);
        }
      }
    }
  }

  /** The pages in which a file differs from its base, and that the log does not have. */
  *#newerPagesOf(index: number): Generator<{ page: number; bytes: Uint8Array | undefined }> {
    const entry = this.#files.at(index);
    const { node } = entry;
    if (node.metacopy) return;
    using file = this.#open(entry);
    using base = node.base && this.sources.openBase(node, file);
    for (const { offset, length, bytes } of differences(file, base, node.size, this.sources.tick)) {
      for (let at = 0; at < length; at += PAGE) {
        const page = (offset + at) / PAGE;
        if (!this.#logged.has(index, page)) yield { page, bytes: bytes?.subarray(at, at + PAGE) };
      }
    }
  }

  /** By file: 1 if its changes get no room. Room goes first to files with an earlier version, and to small ones. */
  #leaveOut(roomBytes: number): Uint8Array {
    const [sizes, hasEarlier] = [this.#newerBytes, this.#hasEarlier];
    const leftOut = new Uint8Array(sizes.length);
    const order = new Uint32Array(sizes.length).map((_, index) => index)
      .sort((a, b) => hasEarlier[b]! - hasEarlier[a]! || sizes[a]! - sizes[b]!);
    for (const index of order) {
      if (sizes[index]! <= roomBytes) roomBytes -= sizes[index]!;
      else leftOut[index] = 1;
    }
    return leftOut;
  }

  /** Writes at most about `roomBytes` to the store. */
  save(roomBytes: number): SavedState {
    const leftOut = this.#leaveOut(Math.max(roomBytes, 0));
    const { frames, onlyInRam, replacements } = dataInLog();
    using file = openAt(this.sources.store, NEWER_PAGES, O.WRONLY | O.CREAT | O.TRUNC);
    const writer = new FrameWriter(file);
    for (const [index, { node }] of this.#files.entries()) {
      if (leftOut[index]) {
        onlyInRam.set(node.inode, this.#savedSizes[index]!);
        if (this.#replacements.has(node.inode)) replacements.add(node.inode);
      } else if (this.#newerBytes[index]! > 0) {
        for (const { page, bytes } of this.#newerPagesOf(index)) writer.put(index, page, bytes);
      }
    }
    writer.flush();
    file.sync();
    for (const frame of this.#frames) {
      const runs: Run[] = [];
      for (const run of this.#inheritedRuns(frame)) {
        if (leftOut[run.content]) runs.push(run);
        for (let i = 0; i < run.count && !leftOut[run.content] && !run.hole; i++) {
          const [page, at] = [run.page + i, run.at + i];
          if (this.#logged.has(run.content, page)) extend(runs, { ...run, page, at });
        }
      }
      if (runs.length > 0) frames.push({ ...frame, runs });
    }
    return { snapshot: this.snapshot, frames, newerFrames: writer.frames, onlyInRam, replacements };
  }
}
