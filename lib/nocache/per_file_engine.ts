// Notes what is cached of each file as the command opens it, and evicts the rest.
import { messageOf } from "../base/errors.ts";
import { log } from "../base/output/log.ts";
import { MiB } from "../base/units.ts";
import { Fd, O } from "../linux/fd.ts";
import { isCacheable } from "../linux/files/page_cache.ts";
import { raiseLimit } from "../linux/limits.ts";
import type { FileCall } from "../linux/process/file_calls.ts";
import { FileWatch } from "../linux/process/file_watch.ts";
import { inheritedDescriptors } from "../linux/process/inheritance.ts";
import { becomeUrgent } from "../linux/process/priority.ts";
import type { UserCommand } from "../linux/process/user_command.ts";
import type { Engine, Settings } from "./engine.ts";
import { type EvictionScope, Evictor } from "./evictor.ts";
import { OpenedFiles, sharedStat } from "./opened_files.ts";

/** How often the command's I/O is counted. A copy on a fast disk brings in 4 MB a millisecond. */
const TICK_MS = { busy: 1, idle: 5 };
/**
 * At less than this, even the longer pause adds only a small part of the default `maxCacheBytes`.
 */
const BUSY_BYTES_PER_POLL = MiB;
/**
 * A command counts as busy for this long after its start and after each burst, since one that has
 * only just started, or that we are holding back, is about to be busy.
 */
const BUSY_FOR_MS = 50;
/**
 * A pause lasts at least this many polls, so polling a command of many processes takes a fifth of
 * our time at most.
 */
const SLEEP_PER_POLL = 4;
/**
 * Closed files are evicted at least this often, since our descriptors keep the space of deleted
 * ones.
 */
const CLOSED_FILES_MS = 250;
/** This many new files start an eviction: enough for the disk to take small files together. */
const BATCH_FILES = 256;
/** An eviction starts once the command has read and written this share of `maxCacheBytes`. */
const EVICT_SHARE = 0.2;
/**
 * At this share the command waits for the eviction that is under way. The two shares and the
 * evictor's share for read-ahead add up to less than the whole.
 */
const THROTTLE_SHARE = 0.3;
/** Descriptors for the runtime, and for the directories of files being created. */
const OWN_DESCRIPTORS = 128;

export function preparePerFileEngine(command: UserCommand, wanted: Settings): Engine {
  const limit = raiseLimit("openFiles", wanted.maxTrackedFiles + OWN_DESCRIPTORS);
  const room = Math.max(limit - OWN_DESCRIPTORS, Math.floor(limit / 4));
  const settings = { ...wanted, maxTrackedFiles: Math.min(wanted.maxTrackedFiles, room) };
  const watch = FileWatch.prepare(command);
  becomeUrgent(); // the command waits for us; it starts from the watch's thread, which is not affected
  return new PerFileEngine(watch, settings);
}

class PerFileEngine implements Engine {
  readonly #opened: OpenedFiles;
  readonly #evictor: Evictor;
  #evicting: Promise<void> | undefined;
  #throttling: Promise<void> | undefined;
  #evictedAt = performance.now();
  #filesAfterEviction = 0;
  /** Since the last eviction behind the command began. */
  #ioBytes = 0;
  #timer: ReturnType<typeof setTimeout> | undefined;
  #busyUntil = 0;
  #lastPollMs = 0;
  #broken = false;

  constructor(readonly watch: FileWatch, readonly settings: Settings) {
    this.#opened = new OpenedFiles(settings);
    this.#evictor = new Evictor(this.#opened, settings);
  }

  async start(): Promise<number> {
    for (const fd of inheritedDescriptors()) {
      const path = new Fd(fd).procPath;
      const tracked = isCacheable(sharedStat(path)) &&
        this.#opened.track(null, path, O.RDWR, "existing");
      if (tracked) tracked.inherited = true;
    }
    await this.#prepareToEvict();
    this.#busyUntil = performance.now() + BUSY_FOR_MS;
    this.#tick();
    return await this.watch.start((call) => this.#observe(call));
  }

  async finish(): Promise<void> {
    using _evictor = this.#evictor;
    clearTimeout(this.#timer);
    this.watch.stop();
    await this.#evictNext("everything");
    const { seen, hidden } = this.watch.counts;
    if (seen === 0 && hidden > 0) {
      log.warn("The command's files stay cached: this system forbids looking into a child process");
    }
  }

  #observe(call: FileCall): void | Promise<void> {
    if (this.#broken) return;
    this.#opened.finishOpen(call.thread);
    if (call.kind === "unmount") return this.#evictNext("now"); // our descriptors would keep it busy
    if (!this.#opened.full && !this.#evictionIsBehind) return this.#note(call);
    return this.#catchUp().then(() => this.#note(call));
  }

  #note(call: FileCall): void | Promise<void> {
    this.#opened.note(call);
    // On a slow machine the wait outlasts the note of an open, so the call is noted again after it.
    return this.#prepareToEvict()?.then(() => {
      this.#opened.finishOpen(call.thread);
      this.#opened.note(call);
    });
  }

  /**
   * A fast copy would fill `maxCacheBytes` in less time than the evictor's thread takes to start. So
   * the command waits for that thread before it gets a file that could bring in much.
   */
  #prepareToEvict(): Promise<void> | undefined {
    const mayBringMuch = this.#opened.possibleBytes > this.settings.maxCacheBytes * EVICT_SHARE;
    return mayBringMuch && !this.#evictor.isReady ? this.#evictor.startThread() : undefined;
  }

  get #evictionIsBehind(): boolean {
    return this.#evicting !== undefined &&
      this.#ioBytes > this.settings.maxCacheBytes * THROTTLE_SHARE;
  }

  async #catchUp(): Promise<void> {
    await this.#evicting;
    if (this.#opened.full) await this.#evictNext("closed");
    if (this.#opened.full) await this.#evictNext("now");
  }

  #tick(): void {
    try {
      const sleepMs = this.#poll();
      this.#react();
      if (!this.#broken) this.#timer = setTimeout(() => this.#tick(), sleepMs);
    } catch (error) {
      this.#giveUp(error);
    }
  }

  /** Counts new I/O, and returns how long the next poll can wait. */
  #poll(): number {
    const began = performance.now();
    const bytes = this.#evictor.newIoBytes();
    const now = performance.now();
    this.#ioBytes += bytes;
    if (bytes > BUSY_BYTES_PER_POLL) this.#busyUntil = now + BUSY_FOR_MS;
    // One slow poll may be the first, or one that was kept from the CPU.
    const usualMs = Math.min(this.#lastPollMs, now - began);
    this.#lastPollMs = now - began;
    return Math.max(now < this.#busyUntil ? TICK_MS.busy : TICK_MS.idle, usualMs * SLEEP_PER_POLL);
  }

  #react(): void {
    if (this.#evictionIsBehind) {
      this.#throttling ??= this.#evictor.throttleWriters().finally(() =>
        this.#throttling = undefined
      );
    }
    if (this.#evicting !== undefined) return;
    if (this.#ioBytes > this.settings.maxCacheBytes * EVICT_SHARE) {
      this.#ioBytes = 0;
      this.#evict("behind");
    } else if (
      this.#opened.files.size - this.#filesAfterEviction >= BATCH_FILES ||
      performance.now() - this.#evictedAt > CLOSED_FILES_MS
    ) this.#evict("closed");
  }

  async #evictNext(scope: EvictionScope): Promise<void> {
    while (this.#evicting !== undefined) await this.#evicting;
    if (!this.#broken) await this.#evict(scope);
  }

  #evict(scope: EvictionScope): Promise<void> {
    const before = this.#opened.files.size;
    return this.#evicting = this.#evictor.evict(scope).catch((error) => this.#giveUp(error))
      .finally(() => {
        this.#evicting = undefined;
        this.#evictedAt = performance.now();
        this.#filesAfterEviction = Math.min(before, this.#opened.files.size);
      });
  }

  #giveUp(error: unknown): void {
    this.#broken = true;
    log.warn(`${messageOf(error)}. The command goes on, and its files stay cached`);
  }
}
