// Reading files page by page, without reading their holes.
import { KiB } from "../../base/units.ts";
import type { Fd } from "../../linux/fd.ts";
import { nextData } from "../../linux/files/extents.ts";
import { fstat } from "../../linux/files/stat.ts";
import { alignedBuffer } from "../../linux/libc.ts";

/** The page size of the checkpoint format, whatever the machine's page size is. */
export const PAGE = 4 * KiB;
export const CHUNK_PAGES = 64;
export const CHUNK: number = CHUNK_PAGES * PAGE;

/** The numbers of the chunks from `first` up to `end` in which `file` has any data, in order. */
export function dataChunks(file: Fd, first: number, end: number): number[] {
  const { size, allocatedBytes } = fstat(file);
  const chunks: number[] = [];
  for (let chunk = first; chunk < Math.min(end, Math.ceil(size / CHUNK)); chunk++) {
    if (allocatedBytes < size) {
      chunk = Math.floor((nextData(file, chunk * CHUNK) ?? Infinity) / CHUNK);
    }
    if (chunk < end) chunks.push(chunk);
  }
  return chunks;
}

/** A chunk of a file, and views of its pages. */
export class ChunkBuffer {
  readonly bytes: Uint8Array<ArrayBuffer> = alignedBuffer(CHUNK);
  readonly pages: readonly Uint8Array<ArrayBuffer>[] = Array.from(
    { length: CHUNK_PAGES },
    (_, page) => this.bytes.subarray(page * PAGE, (page + 1) * PAGE),
  );

  /** Returns how many pages were read. The last is filled up with zeros. */
  read(file: Fd, chunk: number): number {
    const count = file.readAt(this.bytes, chunk * CHUNK);
    const pages = Math.ceil(count / PAGE);
    this.bytes.fill(0, count, pages * PAGE);
    return pages;
  }
}
