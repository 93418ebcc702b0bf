// Finding the pages of a log that its last checkpoint still needs.
import { type Codec, jsonCodec, PackedList, PackedMap } from "../../base/packed_map.ts";
import { collectIfGrown } from "../../linux/memory/own_memory.ts";
import type { Frame } from "./log_format.ts";
import { PAGE } from "./pages.ts";
import type { NodeTable } from "./snapshot.ts";

/** The pages of a file are marked in blocks of so many, so that its holes cost nothing. */
const BLOCK_PAGES = 4096;
const BITS: Codec<Uint8Array> = { encode: (bits) => bits, decode: (bits) => bits.slice() };

type RunRow = [content: number, page: number, count: number, hole: number, at: number];
const FRAME_ROW = jsonCodec<Omit<Frame, "runs"> & { runs: RunRow[] }>();
const FRAME_CODEC: Codec<Frame> = {
  encode: (frame) =>
    FRAME_ROW.encode({
      ...frame,
      runs: frame.runs.map((run) => [run.content, run.page, run.count, Number(run.hole), run.at]),
    }),
  decode(bytes) {
    collectIfGrown(); // a frame has hundreds of runs, and a log any number of frames
    const frame = FRAME_ROW.decode(bytes);
    const runs = frame.runs
      .map(([content, page, count, hole, at]) => ({ content, page, count, hole: hole === 1, at }));
    return { ...frame, runs };
  },
};

export type FrameList = PackedList<Frame>;

export function newFrameList(frames: Iterable<Frame> = []): FrameList {
  return new PackedList(FRAME_CODEC, frames);
}

/** A set of pages, each of some content. */
export class PageMarks {
  /** By content and block: a bit for each page, as far as any is set. */
  readonly #blocks = new PackedMap(BITS);
  // The block that was used last is changed here, since most pages follow each other.
  readonly #bits = new Uint8Array(BLOCK_PAGES / 8);
  #usedBytes = 0;
  #content = -1;
  #block = -1;

  /** Returns the place of the page's bit in `#bits`. */
  #load(content: number, page: number): number {
    const block = Math.floor(page / BLOCK_PAGES);
    if (content !== this.#content || block !== this.#block) {
      const used = this.#bits.subarray(0, this.#usedBytes);
      if (used.length > 0) this.#blocks.set(`${this.#content} ${this.#block}`, used);
      const found = this.#blocks.get(`${content} ${block}`) ?? [];
      this.#bits.fill(0).set(found);
      [this.#content, this.#block, this.#usedBytes] = [content, block, found.length];
    }
    return page % BLOCK_PAGES;
  }

  has(content: number, page: number): boolean {
    const bit = this.#load(content, page);
    return (this.#bits[bit >> 3]! & 1 << bit % 8) !== 0;
  }

  /** Returns whether the page is new. */
  add(content: number, page: number): boolean {
    if (this.has(content, page)) return false;
    const bit = page % BLOCK_PAGES;
    this.#bits[bit >> 3]! |= 1 << bit % 8;
    this.#usedBytes = Math.max(this.#usedBytes, (bit >> 3) + 1);
    return true;
  }
}

/** The frames of a log, in the order in which they were written. */
export class FrameStack {
  readonly #frames = newFrameList();

  push(frame: Frame): void {
    this.#frames.push(frame);
  }

  /** Drops the pages that a later frame replaces, or that lie beyond the end of their file. */
  live(nodes: NodeTable): FrameList {
    const sizes = new PackedMap<string, number>();
    for (const { content, size } of nodes.values()) {
      if (content !== undefined) sizes.set(`${content}`, size);
    }
    const seen = new PageMarks();
    const backwards = newFrameList();
    for (const frame of this.#frames.reversed()) {
      const runs: Frame["runs"] = [];
      for (const { content, page, count, hole, at } of frame.runs) {
        const within = Math.min(count, Math.ceil((sizes.get(`${content}`) ?? 0) / PAGE) - page);
        for (let i = 0, isOpen = false; i < within; i++) {
          const isLive = seen.add(content, page + i);
          if (isLive && isOpen) runs.at(-1)!.count++;
          else if (isLive) runs.push({ content, page: page + i, count: 1, hole, at: at + i });
          isOpen = isLive;
        }
      }
      if (runs.length > 0) backwards.push({ ...frame, runs });
    }
    return newFrameList(backwards.reversed());
  }
}
