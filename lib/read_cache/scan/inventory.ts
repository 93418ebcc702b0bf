import {
  basename,
  dirname,
  isWithin,
  join,
  type Path,
  pathBytes,
  pathFromBytes,
} from "../../base/path.ts";
import { Table } from "../../base/table.ts";
import type { Stat } from "../../linux/files/stat.ts";
import type { Identity } from "../../protocol/messages.ts";
import { isEncrypted } from "./left_out.ts";

/** The parent of a directory that is named by its whole path. */
export const NO_PARENT = 0xffffffff;

export const FLAG = {
  /** Another name of a file that is listed under a better one. */
  alias: 1,
  /** Deleted, emptied, or no longer a regular file. */
  gone: 2,
  /** Could not be opened, mapped or read. */
  unlockable: 4,
  /** Has changed since it was first seen. */
  changed: 8,
  /** Has changed more than once, and will again. */
  volatile: 16,
  /** Had an execute bit when it was first seen. */
  executable: 32,
  /** Left unlocked for a moment, so that `ramcache bench` can evict it. */
  setAside: 64,
} as const;
export const NOT_SELECTABLE = FLAG.alias | FLAG.gone | FLAG.unlockable | FLAG.setAside;

export function isExecutable(stat: Stat): boolean {
  return (stat.mode & 0o111) !== 0;
}

/** The files that a scan found. A file or a directory is a row number. */
export class Inventory {
  readonly #names = new Table({ bytes: new Uint8Array() });
  readonly #directories = new Table({
    parent: new Uint32Array(),
    name: new Uint32Array(),
    /** A Disk's id; 0 if no walk led there. */
    disk: new Uint32Array(),
    isEncrypted: new Uint8Array(),
  });
  readonly #files = new Table({
    directory: new Uint32Array(),
    name: new Uint32Array(),
    size: new Float64Array(),
    mtime: new Float64Array(),
    stamp: new Uint32Array(),
    device: new Uint32Array(),
    inodeLow: new Uint32Array(),
    inodeHigh: new Uint32Array(),
    tier: new Uint8Array(),
    flags: new Uint8Array(),
  });
  readonly #topDirectories = new Map<string, number>();
  #lastSpelled = { directory: NO_PARENT, path: "" as Path };

  /** Every name, each ended by NUL. The `name` columns are offsets into it. */
  readonly names = this.#names.columns;
  readonly directories = this.#directories.columns;
  readonly files = this.#files.columns;
  readonly tables = [this.#names, this.#directories, this.#files] as const;

  get fileCount(): number {
    return this.#files.length;
  }

  get directoryCount(): number {
    return this.#directories.length;
  }

  #addName(name: Uint8Array, length: number): number {
    const at = this.#names.append(length + 1);
    const bytes = this.names.bytes;
    for (let i = 0; i < length; i++) bytes[at + i] = name[i]!;
    return at;
  }

  addDirectory(parent: number, name: Path, disk: number = 0): number {
    const at = this.#names.append(name.length + 1);
    for (let i = 0; i < name.length; i++) this.names.bytes[at + i] = name.charCodeAt(i);
    const directory = this.#directories.append();
    this.directories.parent[directory] = parent;
    this.directories.name[directory] = at;
    this.directories.disk[directory] = disk;
    return directory;
  }

  /** The name is the first `length` bytes of `name`. */
  addFile(directory: number, name: Uint8Array, length: number, stat: Stat): number {
    const at = this.#addName(name, length);
    const file = this.#files.append();
    this.files.directory[file] = directory;
    this.files.name[file] = at;
    if (isExecutable(stat)) this.files.flags[file] = FLAG.executable;
    this.record(file, stat);
    return file;
  }

  /** Adds a file that no walk led to. */
  addPath(path: Path, stat: Stat, disk: number = 0): number {
    const parent = dirname(path);
    const key = `${disk}${parent}`;
    const directory = this.#topDirectories.get(key) ?? this.addDirectory(NO_PARENT, parent, disk);
    this.#topDirectories.set(key, directory);
    if (isEncrypted(stat)) this.directories.isEncrypted[directory] = 1;
    const name = pathBytes(basename(path));
    return this.addFile(directory, name, name.length, stat);
  }

  /** The directories in which nothing is listed. */
  emptyDirectories(): number[] {
    const isUsed = new Uint8Array(this.directoryCount);
    const [{ directory }, { parent }] = [this.files, this.directories];
    for (let file = 0; file < this.fileCount; file++) isUsed[directory[file]!] = 1;
    const empty: number[] = [];
    for (let at = this.directoryCount - 1; at >= 0; at--) { // children come after their parents
      if (!isUsed[at]) empty.push(at);
      if (parent[at] !== NO_PARENT) isUsed[parent[at]!] = 1;
    }
    return empty;
  }

  /** A copy of what lies on these disks, for a scan of the others to add to. */
  onDisks(disks: readonly number[]): Inventory {
    const part = new Inventory();
    if (disks.length === 0) return part;
    const { bytes } = this.names;
    const copyName = (at: number) => part.#addName(bytes.subarray(at), bytes.indexOf(0, at) - at);
    const numbers = new Uint32Array(this.directoryCount).fill(NO_PARENT);
    for (let directory = 0; directory < this.directoryCount; directory++) {
      if (!disks.includes(this.directories.disk[directory]!)) continue;
      const copy = numbers[directory] = part.#directories.appendCopy(this.#directories, directory);
      part.directories.parent[copy] = numbers[this.directories.parent[directory]!] ?? NO_PARENT;
      part.directories.name[copy] = copyName(this.directories.name[directory]!);
    }
    for (let file = 0; file < this.fileCount; file++) {
      const directory = numbers[this.files.directory[file]!]!;
      if (directory === NO_PARENT || this.files.flags[file]! & FLAG.gone) continue;
      const copy = part.#files.appendCopy(this.#files, file);
      part.files.directory[copy] = directory;
      part.files.name[copy] = copyName(this.files.name[file]!);
      part.files.flags[copy]! &= FLAG.executable | FLAG.unlockable;
    }
    return part;
  }

  record(file: number, stat: Stat): void {
    const files = this.files;
    files.size[file] = stat.size;
    files.mtime[file] = stat.mtimeSeconds;
    files.stamp[file] = stat.changeStamp;
    files.device[file] = stat.device;
    files.inodeLow[file] = stat.inodeLow;
    files.inodeHigh[file] = stat.inodeHigh;
  }

  identityOf(file: number): Identity {
    const { device, inodeLow, inodeHigh } = this.files;
    return { device: device[file]!, inodeLow: inodeLow[file]!, inodeHigh: inodeHigh[file]! };
  }

  hasIdentity(file: number, { device, inodeLow, inodeHigh }: Identity): boolean {
    const files = this.files;
    return files.inodeLow[file] === inodeLow && files.device[file] === device &&
      files.inodeHigh[file] === inodeHigh;
  }

  /** Whether `stat` shows the very file that was recorded, untouched since. */
  isCurrent(file: number, stat: Stat): boolean {
    return this.hasIdentity(file, stat) && this.files.size[file] === stat.size &&
      this.files.stamp[file] === stat.changeStamp;
  }

  nameAt(offset: number): Path {
    const bytes = this.names.bytes;
    return pathFromBytes(bytes.subarray(offset, bytes.indexOf(0, offset)));
  }

  directoryPath(directory: number): Path {
    const { parent, name } = this.directories;
    let below = "";
    for (; parent[directory] !== NO_PARENT; directory = parent[directory]!) {
      below = `/${this.nameAt(name[directory]!)}${below}`;
    }
    const top = this.nameAt(name[directory]!);
    return below === "" ? top : join(top, below.slice(1));
  }

  pathOf(file: number): Path {
    const directory = this.files.directory[file]!;
    if (this.#lastSpelled.directory !== directory) {
      this.#lastSpelled = { directory, path: this.directoryPath(directory) };
    }
    return join(this.#lastSpelled.path, this.nameAt(this.files.name[file]!));
  }

  /** Calls `visit` with every directory's path, parents first, far faster than one by one. */
  forEachDirectory(visit: (directory: number, path: Path) => void): void {
    const { parent, name } = this.directories;
    // A walk numbers most directories depth first, so their parent is on this trail.
    const trail: { directory: number; path: Path }[] = [];
    for (let directory = 0; directory < this.directoryCount; directory++) {
      while (trail.length > 0 && trail.at(-1)!.directory !== parent[directory]) trail.pop();
      const above = trail.at(-1)?.path;
      const own = this.nameAt(name[directory]!);
      const path = above === undefined ? this.directoryPath(directory) : join(above, own);
      trail.push({ directory, path });
      visit(directory, path);
    }
  }

  /** A test for the files at or below any of `paths`. Make it anew after adding files. */
  within(paths: readonly Path[]): (file: number) => boolean {
    if (paths.length === 0) return () => false;
    const holdsSome = new Set(paths.map(dirname));
    const named = new Set(paths);
    const [WHOLLY, PARTLY] = [1, 2];
    const inside = new Uint8Array(this.directoryCount);
    this.forEachDirectory((directory, path) => {
      const above = this.directories.parent[directory]!;
      const isBelow = above === NO_PARENT
        ? paths.some((one) => isWithin(path, one))
        : inside[above] === WHOLLY;
      if (isBelow || named.has(path)) inside[directory] = WHOLLY;
      else if (holdsSome.has(path)) inside[directory] = PARTLY;
    });
    return (file) => {
      const how = inside[this.files.directory[file]!];
      return how === WHOLLY || (how === PARTLY && named.has(this.pathOf(file)));
    };
  }
}
