import { Buffer } from "node:buffer";
import { randomInt } from "node:crypto";
import { crc32, zstdCompressSync } from "node:zlib";
import { Failure, ignoring } from "../../base/errors.ts";
import type { Path } from "../../base/path.ts";
import { type Fd, O, openAt } from "../../linux/fd.ts";
import { renameAt, statIfThere, unlinkAt } from "../../linux/files/beneath.ts";
import { truncate, writeAt } from "../../linux/files/extents.ts";
import { advise } from "../../linux/files/page_cache.ts";
import { fstat } from "../../linux/files/stat.ts";
import { unless } from "../../linux/libc.ts";
import {
  type Changes,
  type Commit,
  HAS_LOG,
  indexChecksum,
  LOG,
  LOG_VERSION,
  MAGIC,
  nextPageAt,
  type Run,
} from "./log_format.ts";
import { readLogHeader } from "./log_reader.ts";
import { PAGE } from "./pages.ts";
import { randomName } from "./records.ts";

export const NEW_LOG = `${LOG}.new` as Path;

/** Where the last commit of a log ends. */
export interface LogEnd {
  id: string;
  bytes: number;
}

/** Whether the store has that log, whole. */
export function hasLog(store: Fd, { id, bytes }: LogEnd): boolean {
  using file = unless(["ENOENT"], () => openAt(store, LOG, O.RDONLY | O.NOATIME));
  return file !== undefined && fstat(file).size >= bytes &&
    ignoring(Failure, () => readLogHeader(file).id) === id;
}

/** The bytes of the log that a frame takes. */
export interface FrameExtent {
  offset: number;
  length: number;
}

/** Writes one checkpoint. Unless it is committed, disposing of this takes it back. */
export class LogWriter implements Disposable {
  readonly file: Fd;
  /** Where the checkpoint begins. */
  readonly start: number;
  readonly #id: string;
  readonly #attempt = randomInt(2 ** 32);
  #offset: number;
  #isCommitted = false;

  /** Without `end` the writer begins a new log, which replaces the store's at the commit. */
  constructor(readonly store: Fd, readonly end: LogEnd | undefined) {
    this.#id = end?.id ?? randomName();
    this.#offset = end?.bytes ?? 0;
    this.start = end?.bytes ?? PAGE;
    this.file = openAt(store, end ? LOG : NEW_LOG, O.RDWR | O.CREAT | O.NOATIME);
    if (fstat(this.file).size <= this.#offset) return;
    truncate(this.file, this.#offset); // a killed checkpoint left this
    this.file.sync();
  }

  #write(bytes: Uint8Array): void {
    writeAt(this.file, bytes as Uint8Array<ArrayBuffer>, this.#offset);
    this.#offset += bytes.length;
  }

  #pad(): void {
    this.#write(new Uint8Array(nextPageAt(this.#offset) - this.#offset));
  }

  #append(index: object, payload: Uint8Array = new Uint8Array(0)): FrameExtent {
    if (this.#offset === 0) {
      this.#write(Buffer.from(JSON.stringify({ version: LOG_VERSION, id: this.#id }) + "\n"));
      this.#pad();
    }
    const offset = this.#offset;
    const json = JSON.stringify({ start: this.start, attempt: this.#attempt, ...index });
    const packed = zstdCompressSync(Buffer.from(json));
    const checksum = indexChecksum(this.#id, offset, payload.length, packed);
    const header = Uint32Array.of(MAGIC, packed.length, payload.length, checksum);
    this.#write(Buffer.concat([new Uint8Array(header.buffer), packed]));
    this.#write(payload);
    return { offset, length: this.#offset - offset };
  }

  appendPages(runs: Run[], pages: Uint8Array): FrameExtent {
    const payload = zstdCompressSync(pages);
    return this.#append({ runs, checksum: crc32(payload) }, payload);
  }

  appendChanges(changes: Changes): FrameExtent {
    return this.#append({ ...changes, continues: true });
  }

  commit(commit: Partial<Commit & Changes>): LogEnd {
    this.#append({ removed: [], changed: [], ...commit });
    this.#pad();
    this.file.sync();
    if (this.end === undefined) renameAt(this.store, NEW_LOG, this.store, LOG);
    this.#isCommitted = true;
    if (this.end === undefined) {
      this.file.sync(); // see replaceFile
      unless(["ENOSPC", "EDQUOT"], () => openAt(this.store, HAS_LOG, O.WRONLY | O.CREAT).close());
      this.store.sync();
    }
    advise(this.file, "dontNeed"); // only a merge reads it
    return { id: this.#id, bytes: this.#offset };
  }

  [Symbol.dispose](): void {
    using file = this.file;
    if (this.#isCommitted) return;
    ignoring(Failure, () => {
      if (this.end === undefined) return unlinkAt(this.store, NEW_LOG);
      truncate(file, this.start);
      file.sync();
    });
  }
}

/** Removes what a killed checkpoint left of a new log. */
export function removeNewLog(store: Fd): void {
  if (statIfThere(store, NEW_LOG)) unlinkAt(store, NEW_LOG);
}
