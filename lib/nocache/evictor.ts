// Evicts the opened files: behind the command while it holds them, and for good once it does not.
import { Failure, messageOf } from "../base/errors.ts";
import { sum } from "../base/numbers.ts";
import { isCacheable } from "../linux/files/page_cache.ts";
import { fstat, identityOf } from "../linux/files/stat.ts";
import { PAGE_BYTES } from "../linux/libc.ts";
import { blockWritersUntilClean } from "../linux/memory/write_throttle.ts";
import { HelperProcess } from "../linux/process/helper_process.ts";
import {
  descriptorsOf,
  type FileMapping,
  ioBytesOf,
  mappingsOf,
} from "../linux/process/process_files.ts";
import { Descendants } from "../linux/process/process_tree.ts";
import { startThread } from "../linux/thread.ts";
import type { Settings } from "./engine.ts";
import { type Batch, evictBatch, type Eviction } from "./eviction.ts";
import { type OpenedFiles, sharedStat, type TrackedFile } from "./opened_files.ts";

/**
 * "closed" evicts only the files that the command has closed, and "behind" the others too.
 * "now" is "closed" without waiting for opens under way. "everything" is for the end.
 */
export type EvictionScope = "closed" | "behind" | "now" | "everything";

/** The share of `maxCacheBytes` left to readahead, among all the files being read. */
const READ_AHEAD_SHARE = 0.35;
/** A file below this share is too small to be worth readahead's room, or unmapping. */
const LARGE_FILE_SHARE = 0.125;

/** Runs `evictBatch` in eviction_thread.ts, for one batch at a time. */
class EvictionThread implements Disposable {
  readonly ready: Promise<void>;
  isReady = false;
  readonly #worker = startThread(import.meta.resolve("./eviction_thread.ts"));
  #answer = Promise.withResolvers<Map<number, string>>();

  constructor() {
    this.#worker.onmessage = ({ data }) => this.#answer.resolve(data);
    this.#worker.onerror = (event) => {
      event.preventDefault();
      this.#answer.reject(new Failure(event.message));
    };
    this.ready = this.#exchange({ evictions: [], repeats: 0 }).catch(() => {})
      .then(() => void (this.isReady = true));
  }

  async run(batch: Batch): Promise<Map<number, string>> {
    await this.ready;
    return await this.#exchange(batch);
  }

  async #exchange(batch: Batch): Promise<Map<number, string>> {
    this.#worker.postMessage(batch);
    const problems = await this.#answer.promise;
    this.#answer = Promise.withResolvers();
    return problems;
  }

  [Symbol.dispose](): void {
    this.#worker.terminate();
  }
}

export class Evictor implements Disposable {
  readonly #descendants = new Descendants();
  #thread: EvictionThread | undefined;
  #ioBytesByPid = new Map<number, number>();
  #writtenInUse: TrackedFile[] = [];

  constructor(readonly opened: OpenedFiles, readonly settings: Settings) {
    this.#descendants.ignoreExisting(); // the command has yet to start
  }

  get isReady(): boolean {
    return this.#thread?.isReady ?? false;
  }

  /** Settles when the thread is ready. If it fails to start, the next eviction says so. */
  async startThread(): Promise<void> {
    await (this.#thread ??= new EvictionThread()).ready;
  }

  /** A command that has ended waits for nothing, so a short one never pays for the thread. */
  async #runBatch(evictions: Eviction[], scope: EvictionScope): Promise<Map<number, string>> {
    const batch = { evictions, repeats: this.settings.repeats };
    if (scope === "everything" && this.#thread === undefined) return evictBatch(batch);
    return await (this.#thread ??= new EvictionThread()).run(batch);
  }

  /** Bytes that the command has read and written since the last call. */
  newIoBytes(): number {
    const before = this.#ioBytesByPid;
    this.#ioBytesByPid = new Map(this.#processes().map((pid) => [pid, ioBytesOf(pid)]));
    return sum(
      [...this.#ioBytesByPid].map(([pid, bytes]) => Math.max(0, bytes - (before.get(pid) ?? 0))),
    );
  }

  /** The caller must not begin an eviction while another is under way. */
  async evict(scope: EvictionScope): Promise<void> {
    const inUse = this.#findInUse(scope);
    const files = [...this.opened.files.values()]
      .filter((tracked) => scope === "behind" || !inUse.has(tracked));
    if (files.length === 0) return;
    const opens = files.map((tracked) => tracked.opens);
    const problems = await this.#runBatch(this.#plan(files, inUse), scope);
    files.forEach((tracked, i) => {
      const done = !inUse.has(tracked) && tracked.opens === opens[i];
      this.settings.debug?.(
        `evict ${done ? "" : "behind the command in "}${this.opened.describe(tracked.file)}: ` +
          (problems.get(tracked.file.fd) ?? `done ${this.settings.repeats}×`),
      );
      if (done) this.opened.forget(tracked);
    });
  }

  /** Holds back a command that writes faster than the disk, until its files are clean. */
  async throttleWriters(): Promise<void> {
    const held = this.#writtenInUse.filter(({ file }) => file.fd >= 0).map(({ file }) =>
      blockWritersUntilClean(file).catch((error) => this.settings.debug?.(messageOf(error)))
    );
    await Promise.all(held);
  }

  #processes(): number[] {
    return this.#descendants.list().filter((pid) => !HelperProcess.pids.has(pid));
  }

  /** The tracked files that the command has open or mapped, each with its mappings. */
  #findInUse(scope: EvictionScope): Map<TrackedFile, FileMapping[]> {
    const opening = this.opened.beingOpened(scope === "now" || scope === "everything");
    const inUse = new Map<TrackedFile, FileMapping[]>();
    if (scope === "everything") return inUse;
    const { open, mappings } = this.#openAndMapped();
    for (const tracked of this.opened.files.values()) {
      const mapped = mappings.get(tracked.inode);
      const held = tracked.inherited || open.has(tracked.key) || opening.has(tracked);
      if (mapped || held) inUse.set(tracked, mapped ?? []);
    }
    this.#writtenInUse = [...inUse.keys()]
      .filter(({ written, isDevice }) => written && !isDevice);
    return inUse;
  }

  /** The order matters: a file passes from a descriptor to a mapping, and from parent to child. */
  #openAndMapped(): { open: Set<string>; mappings: Map<bigint, FileMapping[]> } {
    const open = new Set<string>();
    const mappings: FileMapping[] = [];
    const addFilesOf = (pid: number) => {
      for (const path of descriptorsOf(pid)) {
        const stat = sharedStat(path);
        if (stat === undefined || !isCacheable(stat)) continue;
        const key = identityOf(stat);
        open.add(key);
        if (stat.links === 0 && !this.opened.files.has(key)) this.opened.trackIfUnlinked(path);
      }
      for (const mapping of mappingsOf(pid)) mappings.push(mapping);
    };
    const known = new Set(this.#processes());
    known.forEach(addFilesOf);
    this.#descendants.refresh();
    this.#processes().filter((pid) => !known.has(pid)).forEach(addFilesOf);
    return { open, mappings: Map.groupBy(mappings, ({ inode }) => inode) };
  }

  #plan(files: readonly TrackedFile[], inUse: Map<TrackedFile, FileMapping[]>): Eviction[] {
    const { maxCacheBytes } = this.settings;
    const isLarge = ({ size }: TrackedFile) => size > maxCacheBytes * LARGE_FILE_SHARE;
    const readers = Math.max(1, [...inUse.keys()].filter(isLarge).length);
    const share = Math.ceil(maxCacheBytes * READ_AHEAD_SHARE / readers / PAGE_BYTES);
    return files.map((tracked) => {
      this.#noticeTruncation(tracked);
      const { file: { fd }, isDevice, keep, written } = tracked;
      const mappings = inUse.get(tracked);
      if (mappings === undefined) return { fd, isDevice, keep, written };
      const large = mappings.filter(({ length }) => length > maxCacheBytes);
      const readAheadPages = isLarge(tracked) ? share : 0;
      return { fd, isDevice, keep, written, inUse: { readAheadPages, mappings: large } };
    });
  }

  #noticeTruncation(tracked: TrackedFile): void {
    if (tracked.mtimeBeforeTruncation === undefined) return;
    if (fstat(tracked.file).mtimeNs === tracked.mtimeBeforeTruncation) return;
    Object.assign(tracked, { keep: [], size: 0, mtimeBeforeTruncation: undefined });
  }

  [Symbol.dispose](): void {
    this.#thread?.[Symbol.dispose]();
  }
}
