// The scan has a walk of its own, since it must list a million files without allocating for each.
import { join, type Path } from "../../base/path.ts";
import { isInStore } from "../../config/pin_names.ts";
import { type Fd, mayRead, O } from "../../linux/fd.ts";
import { DirectoryCursor } from "../../linux/files/directory.ts";
import { DirectoryReadAhead } from "../../linux/files/directory_read_ahead.ts";
import { openQuietly } from "../../linux/files/page_cache.ts";
import { openToRead } from "../../linux/files/reading.ts";
import { openExactly } from "../../linux/files/resolve.ts";
import { AT, fstat, Stat } from "../../linux/files/stat.ts";
import { errno, hasErrno, SystemError } from "../../linux/libc.ts";
import { effectiveUid } from "../../linux/process/process.ts";
import { type Warning, warningFrom } from "../../protocol/warning.ts";
import { FLAG, Inventory, NO_PARENT } from "./inventory.ts";
import { isEncrypted, whyLeftOut } from "./left_out.ts";
import { inActiveDeployment } from "./revisions.ts";
import { Scope, type ScopeNode, type ScopeRules } from "./scope.ts";

/** Deeper than this, a directory is closed while its children are walked, and opened again. */
const MAX_OPEN_DIRECTORIES = 64;
/** A dying disk fails everywhere, and a few warnings say as much as thousands. */
const MAX_PROBLEMS = 5;
const DIRECTORY_FLAGS = O.DIRECTORY | O.NOFOLLOW;
/** Where ZFS shows a dataset's snapshots. Entering one would mount it. */
const ZFS_CONTROL = ".zfs";
/** Flatpak names a deployment after its commit. */
const COMMIT_LENGTH = 64;

/** A directory that has been listed, and has subdirectories still to walk. */
interface Frame {
  directory: number;
  path: Path;
  handle: Fd | undefined;
  node: ScopeNode | undefined;
  pending: Path[];
}

/** A filesystem, and where its walks start. */
interface WalkedDisk {
  id: number;
  type?: string;
  starts: readonly Path[];
}

interface WalkOptions {
  /** Hears how many files the inventory has. */
  onFile?(count: number): void;
  onLink?(path: Path): void;
  /** The walk ends soon after it has found this many files. */
  enoughFiles?: number;
  readAhead?: DirectoryReadAhead;
}

/** Lists the regular, non-empty files in scope, under each of their names. */
class Walk {
  readonly problems: Warning[] = [];
  readonly #scope: Scope;
  readonly #cursor = new DirectoryCursor();
  readonly #stat = new Stat();
  readonly #name = new Uint8Array(4096);
  readonly #uid = effectiveUid();
  #rootIsEncrypted = false;

  constructor(
    rules: ScopeRules,
    readonly disk: WalkedDisk,
    readonly inventory: Inventory,
    readonly options: WalkOptions,
  ) {
    this.#scope = new Scope(rules);
  }

  run(): this {
    for (const start of this.disk.starts) this.#start(start);
    return this;
  }

  /** A root may also be a file. */
  #start(path: Path): void {
    const isRoot = !this.#scope.rules.mounts?.includes(path);
    try {
      using handle = openExactly(path, O.PATH);
      const stat = fstat(handle);
      if (stat.kind === "file" && stat.size > 0) this.inventory.addPath(path, stat, this.disk.id);
      if (stat.kind !== "directory") return;
      this.#rootIsEncrypted = isRoot && isEncrypted(stat);
      const directory = openToRead(path, DIRECTORY_FLAGS);
      if (!isRoot && whyLeftOut(directory, stat, false)) return directory.close();
      this.#descend(this.#list(directory, NO_PARENT, path, path, this.#scope.node(path)));
    } catch (error) {
      if (!isRoot) return this.#noteError(error);
      if (!(error instanceof SystemError)) throw error;
      this.problems.push(warningFrom(error, (cause) => `${cause}; include_paths names it`));
    }
  }

  #descend(top: Frame): void {
    const stack = [top];
    for (let frame = stack.at(-1); frame !== undefined; frame = stack.at(-1)) {
      if (this.inventory.fileCount >= (this.options.enoughFiles ?? Infinity)) frame.pending = [];
      const name = frame.pending.pop();
      const child = name === undefined ? undefined : this.#enter(frame, name);
      if (frame.pending.length === 0) stack.pop();
      if (frame.pending.length === 0 || (child && stack.length > MAX_OPEN_DIRECTORIES)) {
        frame.handle?.close();
        frame.handle = undefined;
      }
      if (child) stack.push(child);
    }
  }

  #enter(parent: Frame, name: Path): Frame | undefined {
    if (name.length === COMMIT_LENGTH && inActiveDeployment(join(parent.path, name))) return;
    try {
      parent.handle ??= openToRead(parent.path, DIRECTORY_FLAGS);
      using cleanup = new DisposableStack();
      const handle = cleanup.use(openQuietly(parent.handle, name, DIRECTORY_FLAGS));
      if (whyLeftOut(handle, fstat(handle, this.#stat), this.#rootIsEncrypted)) return undefined;
      cleanup.move();
      const node = parent.node?.next.get(name);
      return this.#list(handle, parent.directory, name, handle.path!, node);
    } catch (error) {
      this.#noteError(error);
      return undefined;
    }
  }

  #list(handle: Fd, parent: number, name: Path, path: Path, node: ScopeNode | undefined): Frame {
    const directory = this.inventory.addDirectory(parent, name, this.disk.id);
    if (this.#rootIsEncrypted) this.inventory.directories.isEncrypted[directory] = 1;
    const frame: Frame = { directory, path, handle, node, pending: [] };
    const cursor = this.#cursor;
    const mayStop = this.#scope.hasGlobs || (node?.next.size ?? 0) > 0;
    try {
      cursor.reset();
      const beganMs = performance.now();
      let hasEntry = cursor.advance(handle);
      this.options.readAhead?.noteListing(handle, performance.now() - beganMs);
      for (; hasEntry; hasEntry = cursor.advance(handle)) {
        if (mayStop && this.#stopsAt(frame, cursor.name)) continue;
        const kind = cursor.kind;
        if (kind === "directory") frame.pending.push(cursor.name);
        else if (kind === "file" || kind === undefined) this.#examine(frame, handle);
        else if (kind === "symlink") this.options.onLink?.(join(path, cursor.name));
      }
    } catch (error) {
      this.#noteError(error);
    }
    frame.pending = frame.pending.filter((name) => !isInStore(name) && name !== ZFS_CONTROL);
    return frame;
  }

  #stopsAt({ node, path }: Frame, name: Path): boolean {
    return node?.next.get(name)?.stop ||
      (this.#scope.hasGlobs && this.#scope.globMatching(join(path, name)) !== undefined);
  }

  /** The hot path: it allocates nothing. */
  #examine(frame: Frame, handle: Fd): void {
    const { bytes, nameStart } = this.#cursor;
    const name = this.#name;
    const stat = this.#stat;
    let length = 0;
    while ((name[length] = bytes[nameStart + length]!) !== 0) length++;
    if (stat.load(handle.fd, name, AT.SYMLINK_NOFOLLOW | AT.NO_AUTOMOUNT) < 0) {
      this.#noteError(new SystemError(errno(), "examine", join(frame.path, this.#cursor.name)));
    } else if (stat.kind === "directory") {
      frame.pending.push(this.#cursor.name);
    } else if (stat.kind === "symlink") {
      this.options.onLink?.(join(frame.path, this.#cursor.name));
    } else if (stat.kind === "file" && stat.size > 0) {
      const file = this.inventory.addFile(frame.directory, name, length, stat);
      if (this.#uid !== 0 && !this.#mayRead(handle)) {
        this.inventory.files.flags[file] = FLAG.unlockable;
      }
      this.options.onFile?.(file + 1);
    }
  }

  #mayRead(directory: Fd): boolean {
    const { mode, uid } = this.#stat;
    if (uid === this.#uid) return (mode & 0o400) !== 0;
    return (mode & 0o044) === 0o044 || mayRead(directory, this.#cursor.name);
  }

  #noteError(error: unknown): void {
    if (!(error instanceof SystemError)) throw error;
    if (hasErrno(error, "ENOENT", "ENOTDIR", "ELOOP", "EACCES", "EPERM", "ESTALE")) return;
    if (this.problems.length >= MAX_PROBLEMS) return;
    this.problems.push(warningFrom(error, (cause) => `${cause}; it is left out`));
  }
}

/** Adds one filesystem's files. Returns the errors that are not the normal life of a tree. */
export function walkDisk(
  rules: ScopeRules,
  disk: WalkedDisk,
  inventory: Inventory,
  onFile?: WalkOptions["onFile"],
): Warning[] {
  using readAhead = DirectoryReadAhead.of(disk.id, disk.type ?? "");
  return new Walk(rules, disk, inventory, { onFile, readAhead }).run().problems;
}

export function findOneFile(rules: ScopeRules, disk: WalkedDisk): Path | undefined {
  const { inventory } = new Walk(rules, disk, new Inventory(), { enoughFiles: 1 }).run();
  return inventory.fileCount > 0 ? inventory.pathOf(0) : undefined;
}

/** The symlinks in scope below `starts`, on their own filesystems. */
export function findLinks(rules: ScopeRules, starts: readonly Path[]): Path[] {
  const links: Path[] = [];
  new Walk(rules, { id: 0, starts }, new Inventory(), { onLink: (link) => links.push(link) }).run();
  return links;
}
