// The files that the command has opened, and what of each was cached before it did.
import { Failure } from "../base/errors.ts";
import { quote } from "../base/escape.ts";
import { basename, dirname, type Path } from "../base/path.ts";
import { KiB } from "../base/units.ts";
import { AT_FDCWD, type Fd, O, open } from "../linux/fd.ts";
import { backingOf } from "../linux/files/backing.ts";
import { readLink } from "../linux/files/fs.ts";
import {
  advise,
  cachedRanges,
  isCacheable,
  openQuietly,
  type PageRange,
  pagesIn,
  pagesWithin,
  statContent,
} from "../linux/files/page_cache.ts";
import { AT, identityOf, Stat } from "../linux/files/stat.ts";
import { cString } from "../linux/libc.ts";
import type { FileCall } from "../linux/process/file_calls.ts";
import type { Settings } from "./engine.ts";

/** We see an open before it happens. It is over by the thread's next call, or after this long. */
const OPENING_MS = 1000;
/**
 * A file this small costs the disk one request. Making it at the open lets the disk work while the
 * command waits for us, which took a quarter off the time of a copy of small files.
 */
const PREFETCH_BYTES = 64 * KiB;

export interface TrackedFile {
  /** Our own descriptor, which follows the file through renames and outlasts the command's. */
  file: Fd;
  /**
   * For a device, `file` is an O_PATH descriptor: an open device cannot be removed, detached or
   * ejected.
   */
  isDevice: boolean;
  key: string;
  inode: bigint;
  size: number;
  keep: readonly PageRange[];
  written: boolean;
  /** Open since before the command started, and so in use until the end. */
  inherited?: boolean;
  /** Set by O_TRUNC. Once the time has changed, the pages in `keep` are gone. */
  mtimeBeforeTruncation?: bigint;
  /** Changes with each open, so that one during an eviction is noticed. */
  opens: number;
}

/** An open that may not have happened yet. A file that it is to create is known by `awaited`. */
interface Opening {
  since: number;
  tracked?: TrackedFile;
  awaited?: { directory: Fd; name: Path };
}

/** "created" has nothing to keep. "program" is spared by `flushAll`: others run it too. */
type Origin = "existing" | "created" | "program";

const scratch = new Stat();

/**
 * The result is valid only until the next call. A missing file is the common case, so it gives
 * undefined and costs no exception.
 */
export function sharedStat(path: Path, directoryFd: number = AT_FDCWD): Stat | undefined {
  return scratch.load(directoryFd, cString(path), AT.NO_AUTOMOUNT) === 0 ? scratch : undefined;
}

export class OpenedFiles {
  readonly files = new Map<string, TrackedFile>();
  /** The most that the files opened so far can bring into the cache. Writes have no bound. */
  possibleBytes = 0;
  readonly #openings = new Map<number, Opening>();

  constructor(readonly settings: Settings) {}

  get full(): boolean {
    return this.files.size >= this.settings.maxTrackedFiles;
  }

  /** A thread that makes a new call has finished its last open. Call this before `note`. */
  finishOpen(thread: number): void {
    this.#findCreated();
    this.#endOpening(thread);
  }

  note({ kind, thread, path, flags }: FileCall): void {
    if (kind === "link") return this.trackIfUnlinked(path);
    if (kind !== "open" && kind !== "execute") return;
    const since = performance.now();
    const stat = sharedStat(path);
    if (isCacheable(stat)) {
      const tracked = this.track(null, path, flags, kind === "execute" ? "program" : "existing");
      if (tracked) this.#openings.set(thread, { since, tracked });
    } else if (stat === undefined && flags & O.CREAT) {
      const directory = this.#attempt(() => open(dirname(path), O.PATH | O.DIRECTORY));
      const awaited = directory && { directory, name: basename(path) };
      this.possibleBytes = Infinity;
      if (awaited) this.#openings.set(thread, { since, awaited });
    }
  }

  /** A file made with O_TMPFILE has no name to be awaited by. */
  trackIfUnlinked(path: Path): void {
    const stat = sharedStat(path);
    if (stat?.kind === "file" && stat.links === 0) this.track(null, path, O.WRONLY, "created");
  }

  #findCreated(): void {
    for (const opening of this.#openings.values()) {
      if (opening.awaited === undefined) continue;
      const { directory, name } = opening.awaited;
      if (sharedStat(name, directory.fd)?.kind !== "file") continue;
      opening.tracked = this.track(directory, name, O.WRONLY, "created");
      opening.awaited = undefined;
      directory.close();
    }
  }

  /** The files that may be about to appear among the command's. `expireAll` waits for none. */
  beingOpened(expireAll: boolean): Set<TrackedFile | undefined> {
    this.#findCreated();
    for (const [thread, { since }] of this.#openings) {
      if (expireAll || performance.now() - since > OPENING_MS) this.#endOpening(thread);
    }
    return new Set([...this.#openings.values()].map(({ tracked }) => tracked));
  }

  /** `flags` are those that the command opens the file with. */
  track(directory: Fd | null, name: Path, flags: number, origin: Origin): TrackedFile | undefined {
    return this.#attempt(() => {
      const file = openQuietly(directory, name);
      let tracked;
      try {
        const stat = statContent(file, scratch);
        const writes = (flags & (O.WRONLY | O.RDWR)) !== 0;
        tracked = this.files.get(identityOf(stat)) ?? this.#add(file, stat, writes, origin);
        if (tracked === undefined) return undefined;
        tracked.opens++;
        tracked.written ||= writes;
        this.possibleBytes += writes ? Infinity : tracked.size;
        if (flags & O.TRUNC && !tracked.isDevice) tracked.mtimeBeforeTruncation ??= stat.mtimeNs;
        return tracked;
      } finally {
        if (tracked?.file !== file) file.close();
      }
    });
  }

  forget(tracked: TrackedFile): void {
    this.files.delete(tracked.key);
    tracked.file.close();
  }

  describe(file: Fd): string {
    return quote(this.#attempt(() => readLink(file.procPath)) ?? file.path!);
  }

  #add(file: Fd, stat: Stat, written: boolean, origin: Origin): TrackedFile | undefined {
    const backing = backingOf(file, stat);
    if (!isCacheable(stat) || backing === "memory" || backing === "kernel") return undefined;
    const flush = this.settings.flushAll && origin !== "program";
    const pages = pagesIn(stat.size);
    const cached = flush || origin === "created" ? [] : cachedRanges(file, stat);
    // Where the kernel hides what is cached, any page may be one that somebody needs.
    const keep = cached ?? [[0, pages]];
    const kept = pagesWithin(keep);
    this.settings.debug?.(
      `open ${this.describe(file)}: keeping ${kept} of ${pages} pages` +
        (cached ? "" : ", as the kernel hides which are cached") +
        (this.full ? "; not tracked, as too many files are" : ""),
    );
    if (this.full || (kept === pages && !written)) return undefined;
    const { inode, size } = stat;
    if (!written && origin === "existing" && size <= PREFETCH_BYTES) advise(file, "willNeed");
    const isDevice = stat.kind === "block";
    const tracked = {
      file: isDevice ? open(file.procPath, O.PATH) : file,
      isDevice,
      key: identityOf(stat),
      inode,
      size,
      keep,
      written: written || flush,
      opens: 0,
    };
    this.files.set(tracked.key, tracked);
    return tracked;
  }

  #endOpening(thread: number): void {
    this.#openings.get(thread)?.awaited?.directory.close();
    this.#openings.delete(thread);
  }

  /** A file that we cannot open or stat is left alone. */
  #attempt<T>(operation: () => T): T | undefined {
    try {
      return operation();
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      this.settings.debug?.(error.message);
      return undefined;
    }
  }
}
