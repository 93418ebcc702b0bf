// Changed pages on their way to the log. They wait in memory, so that programs do not wait for the
// disk, and a page that changes again during a checkpoint is written once.
import type { Tick } from "../store/context.ts";
import { FRAME_PAGES, FRAME_PAGES_WITH_HOLES, type Run } from "../store/log_format.ts";
import { PAGE } from "../store/pages.ts";

/** A frame takes 1 MiB, so the buffer adds at most 8 MiB to a checkpoint's memory. */
const MOST_FRAMES = 8;

interface WaitingFrame {
  number: number;
  slab: Uint8Array<ArrayBuffer>;
  usedPages: number;
  /** By content and page, in the order in which they came. A hole has no place in the slab. */
  pages: Map<string, { content: number; page: number; at?: number }>;
}

interface FrameSink {
  newNumber(): number;
  write(number: number, runs: Run[], pages: Uint8Array): void;
}

export class PageBuffer {
  readonly #frames: WaitingFrame[] = [];
  readonly #spareSlabs: Uint8Array<ArrayBuffer>[] = [];
  /** How many pages it has been given. */
  count = 0;

  constructor(readonly sink: FrameSink) {}

  /** Without `bytes`, the page has become a hole. Returns the number of the frame that it will be in. */
  put(content: number, page: number, bytes: Uint8Array | undefined): number {
    this.count++;
    const frame = this.#openFrame();
    const at = bytes && frame.usedPages++;
    if (bytes) frame.slab.set(bytes, at! * PAGE);
    frame.pages.set(`${content} ${page}`, { content, page, at });
    return frame.number;
  }

  /** Takes a page back, as must be done before it is put again. False if it has been written. */
  withdraw(number: number, content: number, page: number): boolean {
    const frame = this.#frames.find((frame) => frame.number === number);
    return frame?.pages.delete(`${content} ${page}`) ?? false;
  }

  #openFrame(): WaitingFrame {
    const last = this.#frames.at(-1);
    if (last && last.usedPages < FRAME_PAGES && last.pages.size < FRAME_PAGES_WITH_HOLES) {
      return last;
    }
    if (this.#frames.length === MOST_FRAMES) this.#writeOldest();
    const slab = this.#spareSlabs.pop() ?? new Uint8Array(FRAME_PAGES * PAGE);
    this.#frames.push({ number: this.sink.newNumber(), slab, usedPages: 0, pages: new Map() });
    return this.#frames.at(-1)!;
  }

  #writeOldest(): void {
    const { number, slab, pages } = this.#frames.shift()!;
    const runs: Run[] = [];
    let length = 0;
    for (const { content, page, at } of pages.values()) {
      const [last, hole] = [runs.at(-1), at === undefined];
      if (last?.content === content && last.page + last.count === page && last.hole === hole) {
        last.count++;
      } else runs.push({ content, page, count: 1, hole });
      if (at === undefined) continue;
      if (at * PAGE > length) slab.copyWithin(length, at * PAGE, (at + 1) * PAGE);
      length += PAGE;
    }
    if (runs.length > 0) this.sink.write(number, runs, slab.subarray(0, length));
    this.#spareSlabs.push(slab);
  }

  /** Leaves half of the buffer free, for the round during which programs wait. */
  makeRoom(tick: Tick): void {
    for (; this.#frames.length > MOST_FRAMES / 2; tick()) this.#writeOldest();
  }

  flush(tick: Tick): void {
    for (; this.#frames.length > 0; tick()) this.#writeOldest();
    this.#spareSlabs.length = 0;
  }
}
