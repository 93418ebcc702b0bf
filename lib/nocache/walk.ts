// The files that `cachestats` and `cachedel` are pointed at.
// This walk opens every file and goes on past each error, for any user. The read cache's scan opens
// none, and the write cache's walks need root.
import { Failure } from "../base/errors.ts";
import { quote } from "../base/escape.ts";
import type { Path } from "../base/path.ts";
import { type Fd, O } from "../linux/fd.ts";
import { backingOf } from "../linux/files/backing.ts";
import { readEntries } from "../linux/files/directory.ts";
import { isCacheable, openQuietly, statContent } from "../linux/files/page_cache.ts";
import { lstat, Stat, stat } from "../linux/files/stat.ts";
import { hasErrno } from "../linux/libc.ts";

interface Visitor {
  /** `file` and `stat` are valid only during the call. */
  file(file: Fd, stat: Stat): void;
  problem(failure: Failure): void;
}

export class FileSet {
  readonly #inodesByDevice = new Map<number, Set<number | bigint>>();

  /** Tells whether the file is new to the set. */
  add(stat: Stat): boolean {
    let inodes = this.#inodesByDevice.get(stat.device);
    if (inodes === undefined) this.#inodesByDevice.set(stat.device, inodes = new Set());
    const before = inodes.size;
    return inodes.add(stat.inodeHigh === 0 ? stat.inodeLow : stat.inode).size > before;
  }
}

/**
 * Visits each regular file once, however many names it has, and follows no link but `path` itself.
 * A block device is visited only as `path` itself. Returns false if `path` could not be used at all.
 */
export function walk(path: Path, visitor: Visitor): boolean {
  const scratch = new Stat();
  const linked = new FileSet();

  function report(error: unknown): false {
    if (!(error instanceof Failure)) throw error;
    visitor.problem(error);
    return false;
  }

  function visit(directory: Fd | null, name: Path, flags: number): void {
    const file = openQuietly(directory, name, flags);
    try {
      const stat = statContent(file, scratch);
      if (stat.kind === "directory" && backingOf(file, stat) !== "kernel") descend(file);
      else if (isCacheable(stat) && (stat.links < 2 || linked.add(stat))) {
        visitor.file(file, stat);
      }
    } finally {
      file.close(); // `using` is slow enough to show in a walk
    }
  }

  function descend(directory: Fd): void {
    for (const entry of readEntries(directory)) {
      try {
        const kind = entry.kind ?? lstat(entry.name, directory).kind;
        if (kind === "file" || kind === "directory") visit(directory, entry.name, O.NOFOLLOW);
      } catch (error) {
        if (!hasErrno(error, "ENOENT")) report(error);
      }
    }
  }

  try {
    const found = stat(path);
    if (!isCacheable(found) && found.kind !== "directory") {
      throw new Failure(
        `Cannot use ${quote(path)}: it is not a regular file, a directory or a block device`,
      );
    }
    visit(null, path, 0);
    return true;
  } catch (error) {
    return report(error);
  }
}
