import { failureOf } from "../../base/errors.ts";
import { sum } from "../../base/numbers.ts";
import { type Fd, fileInMemory } from "../fd.ts";
import { bind, check, PAGE_BYTES } from "../libc.ts";

const libc = bind({
  mmap: { parameters: ["usize", "usize", "i32", "i32", "i32", "i64"], result: "isize" },
  munmap: { parameters: ["usize", "usize"], result: "i32" },
  madvise: { parameters: ["usize", "usize", "i32"], result: "i32" },
  writev: { parameters: ["i32", "buffer", "i32"], result: "isize" },
});

const PROT_READ = 1;
const PROTECTION = { none: 0, read: PROT_READ, populated: PROT_READ, readWrite: 3 };
const MAP_SHARED = 1;
const MAP_FIXED = 0x10;
const MAP_PRIVATE_ANONYMOUS = 0x22;
const MADV_RANDOM = 1;
const MADV_SEQUENTIAL = 2;
/** Maps every page now. Unlike touching them, it is safe if the file is truncated meanwhile. */
const MAP_POPULATE = 0x8000;
const IOV_MAX = 1024;
/** An array of `struct iovec`, as halves of its addresses and lengths. */
const oneBytePieces = new Uint32Array(4 * IOV_MAX);

/** A shared mapping of part of a file, undone at the end of its `using` block. */
export class Mapping implements Disposable {
  readonly address: bigint;

  constructor(
    file: Fd,
    readonly offset: number,
    readonly length: number,
    access: keyof typeof PROTECTION,
  ) {
    const protection = PROTECTION[access];
    const flags = access === "populated" ? MAP_SHARED | MAP_POPULATE : MAP_SHARED;
    this.address = libc.mmap(0n, BigInt(length), protection, flags, file.fd, BigInt(offset));
    check(this.address, "map", file.path);
  }

  /** Valid only while the mapping lasts. */
  get bytes(): Uint8Array<ArrayBuffer> {
    const start = Deno.UnsafePointer.create(this.address)!;
    return new Uint8Array(Deno.UnsafePointerView.getArrayBuffer(start, this.length));
  }

  /**
   * Maps these cached pages of the file without marking them as read, which MAP_POPULATE would. The
   * kernel copies a byte of each page for us, so a file that was truncated causes no SIGBUS.
   */
  mapUnmarked(ranges: readonly (readonly [number, number])[]): void {
    using sink = fileInMemory("sink");
    const origin = Number(this.address) - this.offset;
    libc.madvise(this.address, BigInt(this.length), MADV_RANDOM); // or a fault would read ahead
    for (const [first, end] of ranges) {
      for (let page = first; page < end; page += IOV_MAX) {
        const count = Math.min(end - page, IOV_MAX);
        for (let i = 0; i < count; i++) {
          const address = origin + (page + i) * PAGE_BYTES;
          oneBytePieces[4 * i] = address % 2 ** 32;
          oneBytePieces[4 * i + 1] = address / 2 ** 32;
          oneBytePieces[4 * i + 2] = 1;
        }
        libc.writev(sink.fd, oneBytePieces, count);
      }
    }
    libc.madvise(this.address, BigInt(this.length), MADV_SEQUENTIAL); // or unmapping would mark them
  }

  [Symbol.dispose](): void {
    libc.munmap(this.address, BigInt(this.length));
  }
}

/** Ranges of pages of several files, side by side and read-only. A fault reads no page beyond them. */
export class JoinedMapping implements Disposable {
  readonly address: bigint;
  length = 0;
  /** Why each descriptor that is left out cannot be mapped. */
  readonly skipped = new Map<number, string>();
  readonly #room: bigint;

  constructor(files: readonly (readonly [Fd, readonly (readonly [number, number])[]])[]) {
    const pages = sum(files.flatMap(([, ranges]) => ranges).map(([first, end]) => end - first));
    this.#room = BigInt(pages * PAGE_BYTES);
    this.address = libc.mmap(0n, this.#room, PROTECTION.none, MAP_PRIVATE_ANONYMOUS, -1, 0n);
    check(this.address, "make room for mappings");
    for (const [file, ranges] of files) {
      const failure = failureOf(() => ranges.forEach((range) => this.#append(file, range)));
      if (failure) this.skipped.set(file.fd, failure.message);
    }
    libc.madvise(this.address, BigInt(this.length), MADV_RANDOM);
  }

  #append(file: Fd, [first, end]: readonly [number, number]): void {
    const [at, bytes] = [this.address + BigInt(this.length), (end - first) * PAGE_BYTES];
    const [flags, offset] = [MAP_SHARED | MAP_FIXED, BigInt(first * PAGE_BYTES)];
    check(libc.mmap(at, BigInt(bytes), PROT_READ, flags, file.fd, offset), "map", file.path);
    this.length += bytes;
  }

  [Symbol.dispose](): void {
    libc.munmap(this.address, this.#room);
  }
}
