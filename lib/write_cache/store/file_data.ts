// Bringing a file's data to the disk: from the log, or from a whole copy of it.
import { Buffer } from "node:buffer";
import type { Fd } from "../../linux/fd.ts";
import { punchHole, reserveRange, truncate, writeAt } from "../../linux/files/extents.ts";
import { fstat } from "../../linux/files/stat.ts";
import { unless } from "../../linux/libc.ts";
import type { Tick } from "./context.ts";
import { CHUNK, ChunkBuffer, dataChunks, PAGE } from "./pages.ts";
import type { Node } from "./snapshot.ts";

const ZEROS = new Uint8Array(CHUNK);
const buffers = { from: new ChunkBuffer(), to: new ChunkBuffer() };

/** A write without `bytes` makes a hole. The bytes are valid only until the next write is made. */
export interface Write {
  offset: number;
  length: number;
  bytes?: Uint8Array<ArrayBuffer>;
}

export function applyWrite(file: Fd, { offset, length, bytes }: Write): void {
  if (bytes) writeAt(file, bytes.subarray(0, length), offset);
  else if (!unless(["EOPNOTSUPP"], () => (punchHole(file, offset, length), true))) {
    const end = Math.min(offset + length, fstat(file).size);
    for (let at = offset; at < end; at += CHUNK) writeAt(file, ZEROS.subarray(0, end - at), at);
  }
}

/**
 * What `to` lacks of the first `size` bytes of `from`. After a failed write its cache can show what
 * the disk does not have, so with `distrust` nothing counts as being there already.
 */
export function* differences(
  from: Fd,
  to: Fd | undefined,
  size: number,
  tick: Tick,
  distrust = false,
): Generator<Write> {
  const end = Math.ceil(size / CHUNK);
  const wanted = new Set(dataChunks(from, 0, end));
  const present = new Set(to ? dataChunks(to, 0, end) : []);
  for (const chunk of wanted.union(present)) {
    tick();
    const start = chunk * CHUNK;
    if (!wanted.has(chunk)) {
      yield { offset: start, length: Math.min(CHUNK, size - start) };
      continue;
    }
    const pages = Math.min(buffers.from.read(from, chunk), Math.ceil((size - start) / PAGE));
    buffers.to.bytes.fill(0, 0, pages * PAGE);
    if (present.has(chunk)) buffers.to.read(to!, chunk);
    const differs = (page: number) =>
      page < pages &&
      (distrust || Buffer.compare(buffers.from.pages[page]!, buffers.to.pages[page]!) !== 0);
    for (let page = 0; page < pages; page++) {
      const first = page;
      while (differs(page)) page++;
      const offset = start + first * PAGE;
      const length = Math.min((page - first) * PAGE, size - offset);
      if (length > 0) yield { offset, length, bytes: buffers.from.bytes.subarray(first * PAGE) };
    }
  }
}

export function copyData(from: Fd, to: Fd, size: number, tick: Tick, distrust = false): void {
  for (const write of differences(from, to, size, tick, distrust)) applyWrite(to, write);
}

/** Zeros are not written, so a file that had no holes gets its space back in this way. */
export function finishData(file: Fd, { size, dense, base }: Node): void {
  if (fstat(file).size !== size) truncate(file, size);
  const start = base?.size ?? 0;
  if (dense && size > start && fstat(file).allocatedBytes < size) {
    unless(["ENOSPC", "EDQUOT"], () => reserveRange(file, start, size - start));
  }
}
