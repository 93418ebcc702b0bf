// For each page of each content: the digest of what the disk has for it, and where the disk has that.
import { Buffer } from "node:buffer";
import { hash } from "node:crypto";
import { CHUNK_PAGES, PAGE } from "../store/pages.ts";
import type { LogCatalog } from "./log_catalog.ts";
import type { PageBuffer } from "./page_buffer.ts";

/** In place of a frame's number: the page is as in the file's base, or is zeros if that lacks it. */
export const IN_BASE = 0;
/** In place of a frame's number: what the disk has for the page is of no use. */
export const NOWHERE = 2 ** 32 - 1;
/** A page has two words of digest, and then its frame's number. */
const WORDS = 3;
export const ZERO_PAGE: Uint8Array = new Uint8Array(PAGE);

/** Two words of zero stand for a page that has not been looked at. */
export type Digest = readonly [number, number];
const ZEROS_DIGEST: Digest = [1, 0];

export function isLogged(frame: number): boolean {
  return frame !== IN_BASE && frame !== NOWHERE;
}

export class PageTable {
  /** The key, and then room for a page. */
  readonly #keyed: Uint8Array;
  /** By frame: how many of its pages have died since the last `flush`. */
  readonly #deaths = new Map<number, number>();
  /** One chunk is loaded at a time. */
  readonly #words = new Uint32Array(CHUNK_PAGES * WORDS);
  #loaded = { content: 0, chunk: -1, changedWords: 0, storedWords: 0 };

  constructor(readonly catalog: LogCatalog, readonly buffer: PageBuffer) {
    this.#keyed = Buffer.concat([Uint8Array.fromHex(catalog.state.digestKey), ZERO_PAGE]);
  }

  /** SHA-256 under a secret key, so that no data can be made to match another page's digest. */
  digestOf(bytes: Uint8Array): Digest {
    if (Buffer.compare(bytes, ZERO_PAGE) === 0) return ZEROS_DIGEST;
    this.#keyed.set(bytes, this.#keyed.length - PAGE);
    const hex = hash("sha256", this.#keyed, "hex");
    return [parseInt(hex.slice(0, 8), 16), parseInt(hex.slice(8, 16), 16) || 1];
  }

  #save(): void {
    const { content, chunk, changedWords, storedWords } = this.#loaded;
    if (changedWords === 0) return;
    const bytes = new Uint8Array(this.#words.buffer, 0, 4 * Math.max(changedWords, storedWords));
    this.catalog.run("replace into chunks values (?, ?, ?)", content, chunk, bytes);
    this.#loaded = { content, chunk, changedWords: 0, storedWords: bytes.length / 4 };
  }

  /** Loads the page's chunk. Returns where the page's words begin. */
  #find(content: number, page: number): number {
    const chunk = Math.floor(page / CHUNK_PAGES);
    if (content !== this.#loaded.content || chunk !== this.#loaded.chunk) {
      this.#save();
      const sql = "select pages from chunks where content = ? and chunk = ?";
      const bytes = this.catalog.value<Uint8Array>(sql, content, chunk) ?? [];
      new Uint8Array(this.#words.fill(0).buffer).set(bytes);
      this.#loaded = { content, chunk, changedWords: 0, storedWords: bytes.length / 4 };
    }
    return page % CHUNK_PAGES * WORDS;
  }

  #set(at: number, word: number): void {
    this.#words[at] = word;
    const end = at - at % WORDS + WORDS;
    this.#loaded.changedWords = Math.max(this.#loaded.changedWords, end);
  }

  frameOf(content: number, page: number): number {
    return this.#words[this.#find(content, page) + 2]!;
  }

  hasDigest(content: number, page: number, [first, second]: Digest): boolean {
    const at = this.#find(content, page);
    return this.#words[at] === first && this.#words[at + 1] === second;
  }

  setDigest(content: number, page: number, [first, second]: Digest): void {
    const at = this.#find(content, page);
    this.#set(at, first);
    this.#set(at + 1, second);
  }

  /** Gives up the log's copy of the page. Returns whether it had one. */
  discard(content: number, page: number): boolean {
    const at = this.#find(content, page) + 2;
    const frame = this.#words[at]!;
    if (!isLogged(frame)) return false;
    if (!this.buffer.withdraw(frame, content, page)) {
      this.#deaths.set(frame, (this.#deaths.get(frame) ?? 0) + 1);
    }
    this.#set(at, NOWHERE);
    return true;
  }

  /** Sends the page to the log, as a hole if there are no `bytes`. Returns whether it is new there. */
  log(content: number, page: number, bytes: Uint8Array | undefined): boolean {
    const wasLogged = this.discard(content, page);
    this.#set(this.#find(content, page) + 2, this.buffer.put(content, page, bytes));
    return !wasLogged;
  }

  /** The chunks from `first` on of which anything is known. */
  chunksOf(content: number, first: number): number[] {
    this.#save();
    const sql = "select chunk from chunks where content = ? and chunk >= ?";
    return this.catalog.rows<{ chunk: number }>(sql, content, first).map(({ chunk }) => chunk);
  }

  /** Discards the pages from `first` on. Returns how many the log had. */
  discardFrom(content: number, first: number): number {
    let count = 0;
    for (const chunk of this.chunksOf(content, Math.floor(first / CHUNK_PAGES))) {
      const end = (chunk + 1) * CHUNK_PAGES;
      for (let page = Math.max(first, chunk * CHUNK_PAGES); page < end; page++) {
        if (this.discard(content, page)) count++;
      }
    }
    return count;
  }

  forget(content: number): void {
    this.discardFrom(content, 0);
    if (this.#loaded.content === content) {
      this.#loaded = { content: 0, chunk: -1, changedWords: 0, storedWords: 0 };
    }
    this.catalog.run("delete from chunks where content = ?", content);
  }

  /** Brings the catalog up to date, and drops from it the frames that no page needs any more. */
  flush(): void {
    this.#save();
    for (const [frame, count] of this.#deaths) {
      this.catalog.run(
        "update frames set livePages = livePages - ? where number = ?",
        count,
        frame,
      );
      this.catalog.run("delete from frames where number = ? and livePages = 0", frame);
    }
    this.#deaths.clear();
  }
}
