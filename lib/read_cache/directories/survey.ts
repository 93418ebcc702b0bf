// One pass over a target's directories. On ext4 it finds the pages of the device that hold them
// and their inodes. Elsewhere the pass is all that can be done: it makes them recently used.
// It is a walk of its own because it goes level by level, and on ext4 examines no entry.
import { failureOf } from "../../base/errors.ts";
import { join, type Path } from "../../base/path.ts";
import { KiB } from "../../base/units.ts";
import { isInStore } from "../../config/pin_names.ts";
import { type Fd, O } from "../../linux/fd.ts";
import { DirectoryCursor } from "../../linux/files/directory.ts";
import type { Ranges } from "../../linux/files/page_ranges.ts";
import { openToRead } from "../../linux/files/reading.ts";
import { AT, fstat, Stat } from "../../linux/files/stat.ts";
import { cString, hasErrno } from "../../linux/libc.ts";
import { isEncrypted, whyLeftOut } from "../scan/left_out.ts";
import { MetadataPages } from "./metadata_pages.ts";
import type { Target } from "./targets.ts";

/** An inode and its name in the kernel's caches. */
const BYTES_PER_ENTRY = 1280;
/**
 * A directory larger than this, such as a mailbox, is not worth caching for one used file in it.
 */
const LARGE_DIRECTORY_BYTES = 256 * KiB;

export interface SurveyRequest {
  target: Target;
  allowedBytes: number;
}

export interface Survey {
  /** The pages of the block device to lock. Undefined where none can be. */
  ranges?: Ranges;
  entries: number;
  costBytes: number;
  /** Whether it stopped at `allowedBytes`. */
  isCutShort: boolean;
  /** Pages that are left out because they count against another cgroup's memory limit. */
  foreignPages: number;
  /** Why the top of the tree cannot be listed. */
  problem?: string;
}

class Surveyor {
  entries = 0;
  isCutShort = false;
  readonly #cursor = new DirectoryCursor();
  readonly #stat = new Stat();

  constructor(readonly request: SurveyRequest, readonly pages: MetadataPages | undefined) {}

  /** Level by level, so that what does not fit is the deepest part. Returns the top's problem. */
  run(): string | undefined {
    const { directories, tree, stops } = this.request.target;
    for (const path of directories) failureOf(() => this.#visit(path, LARGE_DIRECTORY_BYTES));
    if (tree === undefined) return undefined;
    const problem = whyNotListable(tree);
    const isStop = new Set(stops);
    for (let level = problem ? [] : [tree]; level.length > 0 && !this.isCutShort;) {
      const next: Path[] = [];
      const note = (path: Path) => isStop.has(path) || isInStore(path) || next.push(path);
      // A directory that has gone, or that we may not read, has nothing to cache.
      for (const path of level) failureOf(() => this.#visit(path, Infinity, note));
      level = next;
    }
    return problem;
  }

  #visit(path: Path, maxBytes: number, onDirectory?: (path: Path) => void): void {
    if (this.isCutShort) return;
    using directory = openToRead(path, O.DIRECTORY);
    const stat = fstat(directory, this.#stat);
    const isTop = path === this.request.target.tree;
    if (stat.size > maxBytes || (!isTop && whyLeftOut(directory, stat, false))) return;
    this.isCutShort = this.pages?.add(stat.inodeLow, "directory") === false;
    const cursor = this.#cursor;
    for (cursor.reset(); !this.isCutShort && cursor.advance(directory);) {
      const kind = cursor.kind ?? this.#examine(directory);
      this.isCutShort = !this.#keep(directory, kind === "symlink");
      if (this.isCutShort) return;
      this.entries++;
      if (kind === "directory") onDirectory?.(join(path, cursor.name));
    }
  }

  /** Returns whether there was room for the cursor's entry. */
  #keep(directory: Fd, isSymlink: boolean): boolean {
    if (this.pages) return this.pages.add(this.#cursor.inodeLow, isSymlink ? "symlink" : undefined);
    if ((this.entries + 1) * BYTES_PER_ENTRY > this.request.allowedBytes) return false;
    this.#examine(directory);
    return true;
  }

  /** The entry may be the mount point of a server that is gone. */
  #examine(directory: Fd): Stat["kind"] {
    const flags = AT.SYMLINK_NOFOLLOW | AT.NO_AUTOMOUNT | AT.DONT_SYNC;
    const result = this.#stat.load(directory.fd, cString(this.#cursor.name), flags);
    return result < 0 ? undefined : this.#stat.kind;
  }
}

function whyNotListable(tree: Path): string | undefined {
  let problem: string | undefined;
  const failure = failureOf(() => {
    using top = openToRead(tree, O.DIRECTORY);
    if (isEncrypted(fstat(top))) problem = "it is encrypted";
  });
  if (hasErrno(failure, "ENOENT")) {
    return "it does not exist. Check its spelling, or mount its disk";
  }
  if (hasErrno(failure, "ENOTDIR")) return "it is not a directory";
  return failure ? `it cannot be listed. ${failure.publicMessage}` : problem;
}

export function survey(request: SurveyRequest): Survey {
  using pages = MetadataPages.open(request.target.mount, request.allowedBytes);
  const surveyor = new Surveyor(request, pages);
  const problem = surveyor.run();
  const { entries, isCutShort } = surveyor;
  if (problem) return { entries: 0, costBytes: 0, isCutShort: false, foreignPages: 0, problem };
  const found = pages?.finish() ?? { costBytes: entries * BYTES_PER_ENTRY, foreignPages: 0 };
  return { entries, isCutShort, ...found };
}
