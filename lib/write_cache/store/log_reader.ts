import { crc32 } from "node:zlib";
import { sum } from "../../base/numbers.ts";
import { parseStored, UnreadableFile } from "../../base/stored.ts";
import { MiB } from "../../base/units.ts";
import { type Fd, O, openAt } from "../../linux/fd.ts";
import { nextData } from "../../linux/files/extents.ts";
import { fstat } from "../../linux/files/stat.ts";
import { unless } from "../../linux/libc.ts";
import { unpack, unpackJson } from "./compressed.ts";
import type { Tick } from "./context.ts";
import { type FrameList, FrameStack } from "./live_frames.ts";
import {
  type Commit,
  type DiskDigests,
  type Frame,
  FRAME_HEADER_BYTES,
  FRAME_INDEX,
  FRAME_PAGES,
  FRAME_PAGES_WITH_HOLES,
  type FrameIndex,
  indexChecksum,
  LOG,
  LOG_HEADER,
  LOG_VERSION,
  MAGIC,
  nextPageAt,
} from "./log_format.ts";
import { PAGE } from "./pages.ts";
import { isLayer, newNodeTable, type Snapshot, snapshotOf } from "./snapshot.ts";

const SEARCH_BYTES = 64 * PAGE;
/** More than the writer puts in one frame. An index has 128 KiB of entries, or 30 bytes for each gap. */
const FRAME_LIMITS = { indexBytes: 16 * MiB, pages: FRAME_PAGES_WITH_HOLES };
/** Release 0.2.0 was limited only by the longest string and the largest Map that the runtime has. */
const FRAME_LIMITS_OF_FORMAT_2 = { indexBytes: 511 * MiB, pages: 2 ** 24 };
/** zstd makes what it cannot compress a little longer. */
const MAX_PAYLOAD_BYTES = 2 * FRAME_PAGES * PAGE;

interface LastCheckpoint {
  commit: Commit;
  start: number;
  end: number;
}

export interface LogContents {
  snapshot: Snapshot;
  diskDigests: DiskDigests | undefined;
  epoch?: number;
  /** In order, with only the runs that nothing later replaces. */
  frames: FrameList;
  end: { id: string; bytes: number };
}

function readBytes(file: Fd, offset: number, length: number): Uint8Array<ArrayBuffer> {
  const bytes = new Uint8Array(length);
  return bytes.subarray(0, file.readAt(bytes, offset));
}

export function readLogHeader(file: Fd): { version: number; id: string } {
  const [line] = new TextDecoder().decode(readBytes(file, 0, PAGE)).split("\n");
  return parseStored(line!, { versions: [2, LOG_VERSION], schema: LOG_HEADER }, file.path!);
}

function damaged(file: Fd, offset: number): UnreadableFile {
  return new UnreadableFile(file.path!, `it is damaged at byte ${offset}`, true);
}

/** The pages of a frame. */
export function readPayload(
  file: Fd,
  { offset, length, checksum, runs }: Frame,
): Uint8Array<ArrayBuffer> {
  const packed = readBytes(file, offset, Math.min(length, MAX_PAYLOAD_BYTES));
  const pages = crc32(packed) === checksum && unpack(packed, FRAME_PAGES * PAGE);
  if (!pages || runs.some(({ hole, at, count }) => !hole && (at + count) * PAGE > pages.length)) {
    throw damaged(file, offset);
  }
  return pages;
}

/** A frame whose index is intact. `offset` and `length` are those of its payload. */
interface Found {
  index: FrameIndex;
  offset: number;
  length: number;
}

function pagesIn(index: FrameIndex): number {
  return "runs" in index ? sum(index.runs.map(({ count }) => count)) : 0;
}

function asFrame({ index, offset, length }: Found): Frame | undefined {
  if (!("runs" in index)) return undefined;
  let pages = 0;
  const runs = index.runs.map((run) => {
    const at = pages;
    if (!run.hole) pages += run.count;
    return { ...run, at };
  });
  return { offset, length, checksum: index.checksum, runs };
}

export class LogReader {
  readonly id: string;
  readonly #size: number;
  readonly #limits: typeof FRAME_LIMITS;
  #scratch = new Uint8Array(0);

  constructor(readonly file: Fd, readonly tick: Tick) {
    const { version, id } = readLogHeader(file);
    this.id = id;
    this.#limits = version === 2 ? FRAME_LIMITS_OF_FORMAT_2 : FRAME_LIMITS;
    this.#size = fstat(file).size;
  }

  /** Valid until the next call. */
  #read(offset: number, length: number): Uint8Array<ArrayBuffer> {
    if (this.#scratch.length < length) this.#scratch = new Uint8Array(length + PAGE);
    return this.#scratch.subarray(0, this.file.readAt(this.#scratch.subarray(0, length), offset));
  }

  /** Undefined if no frame with an intact index begins there. */
  #index(offset: number): Found | undefined {
    this.tick();
    const header = new Uint32Array(readBytes(this.file, offset, FRAME_HEADER_BYTES).buffer);
    const [magic, indexBytes = 0, length = 0, checksum] = header;
    const payloadAt = offset + FRAME_HEADER_BYTES + indexBytes;
    if (magic !== MAGIC || payloadAt + length > this.#size) return undefined;
    if (indexBytes > this.#limits.indexBytes || length > MAX_PAYLOAD_BYTES) return undefined;
    const packed = this.#read(offset + FRAME_HEADER_BYTES, indexBytes);
    if (indexChecksum(this.id, offset, length, packed) !== checksum) return undefined;
    const index = unpackJson(packed, FRAME_INDEX, this.#limits.indexBytes);
    if (index === undefined || pagesIn(index) > this.#limits.pages) {
      throw damaged(this.file, offset);
    }
    return { index, offset: payloadAt, length };
  }

  #isIntact({ index, offset, length }: Found): boolean {
    return !("runs" in index) || crc32(this.#read(offset, length)) === index.checksum;
  }

  /** The frame of pages that begins at `offset`. */
  pagesAt(offset: number): Frame {
    const found = this.#index(offset);
    const frame = found && asFrame(found);
    if (frame === undefined) throw damaged(this.file, offset);
    return frame;
  }

  /** Undefined if what begins there is not a whole checkpoint. */
  #checkpointAt(start: number): LastCheckpoint | undefined {
    const first = this.#index(start);
    for (let found = first; found; found = this.#index(found.offset + found.length)) {
      if (found.index.attempt !== first!.index.attempt) break;
      if ("gaps" in found.index) {
        return { commit: found.index, start, end: nextPageAt(found.offset) };
      }
      if (!this.#isIntact(found)) break;
    }
    return undefined;
  }

  /** The end of the last page before `end` that is no hole. It bisects, since a hole may be terabytes long. */
  #endOfData(end: number = nextPageAt(this.#size)): number {
    let start = 0;
    for (let step = PAGE; end > start; step = nextPageAt((end - start) / 2)) {
      const data = nextData(this.file, end - step) ?? end;
      if (data < end) start = nextPageAt(data + 1);
      else end -= step;
    }
    return end;
  }

  /** Where checkpoints begin, from the end of the file backwards. */
  *#starts(): Generator<number> {
    const words = new Uint32Array(SEARCH_BYTES / 4);
    for (let end = this.#endOfData(); end > PAGE; end = this.#endOfData(end - SEARCH_BYTES)) {
      this.tick();
      const first = Math.max(end - SEARCH_BYTES, PAGE);
      this.file.readAt(new Uint8Array(words.fill(0).buffer), first);
      for (let offset = end - PAGE; offset >= first; offset -= PAGE) {
        if (words[(offset - first) / 4] !== MAGIC) continue;
        if (this.#index(offset)?.index.start === offset) yield offset;
      }
    }
  }

  /** Only the last checkpoint can be torn by a power cut. One that another follows is damaged. */
  lastCheckpoint(): LastCheckpoint {
    let tornAt: number | undefined;
    for (const start of this.#starts()) {
      const whole = this.#checkpointAt(start);
      if (whole && whole.end === (tornAt ?? whole.end)) return whole;
      if (tornAt !== undefined) throw damaged(this.file, whole?.end ?? start);
      tornAt = start;
    }
    throw damaged(this.file, PAGE); // a log gets its name after its first commit
  }

  /** The frames up to the end of `last`, but for those in its gaps. */
  *framesOf(last: LastCheckpoint): Generator<Found> {
    const gaps = new Map(last.commit.gaps);
    let before: FrameIndex | undefined;
    for (let [offset, start] = [PAGE, PAGE]; offset < last.end;) {
      offset = Math.max(gaps.get(offset) ?? 0, offset);
      const found = this.#index(offset);
      start = found?.index.start ?? start;
      if (!found || (start < last.start && !this.#isIntact(found))) throw damaged(this.file, start);
      if (before?.start === start && before.attempt !== found.index.attempt) {
        throw damaged(this.file, start);
      }
      before = found.index;
      yield found;
      offset = found.offset + found.length;
      if ("gaps" in found.index) start = offset = nextPageAt(offset);
    }
  }
}

/** The last whole checkpoint in the store's log. Undefined if there is no log. */
export function readLog(store: Fd, tick: Tick): LogContents | undefined {
  using file = unless(["ENOENT"], () => openAt(store, LOG, O.RDONLY | O.NOATIME));
  if (file === undefined) return undefined;
  const reader = new LogReader(file, tick);
  const last = reader.lastCheckpoint();
  const nodes = newNodeTable();
  const frames = new FrameStack();
  for (const found of reader.framesOf(last)) {
    if ("runs" in found.index) frames.push(asFrame(found)!);
    else if (found.index.start >= last.commit.entriesFrom) {
      for (const path of found.index.removed) nodes.delete(path);
      for (const { path, node } of found.index.changed) nodes.set(path, node);
    }
  }
  if (!isLayer(nodes)) throw damaged(file, last.start);
  return {
    snapshot: snapshotOf(nodes),
    diskDigests: last.commit.basis,
    epoch: last.commit.epoch,
    frames: frames.live(nodes),
    end: { id: reader.id, bytes: last.end },
  };
}
