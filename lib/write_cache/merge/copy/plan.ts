// How the disk copy of a copy pin must change to equal a snapshot. Files are told by their paths,
// since these filesystems may have neither handles nor lasting inode numbers.
import { PackedList, PackedMap, PackedSet } from "../../../base/packed_map.ts";
import type { Path } from "../../../base/path.ts";
import type { Fd } from "../../../linux/fd.ts";
import type { Stat } from "../../../linux/files/stat.ts";
import { isLog } from "../../checkpoint/merge_plan.ts";
import type { Tick } from "../../store/context.ts";
import {
  DIRECTORY,
  entriesOfCopy,
  type Listed,
  type Listing,
  namesIn,
  Stamps,
  statEntry,
} from "../../store/listing.ts";
import type { PinRecord } from "../../store/records.ts";
import {
  child,
  type Entry,
  type Node,
  parentOf,
  type Rows,
  type Snapshot,
  TOP,
} from "../../store/snapshot.ts";
import type { Changes, OnDisk } from "./plan_file.ts";

const FATE = { stays: 1, isOriginal: 2 };

function isUntouched(
  { kind, inode, ctimeNs, metacopy }: Node,
  listed: Omit<Listed, "path"> | undefined,
): boolean {
  return kind === "file"
    ? metacopy === true
    : inode === listed?.inode && ctimeNs === listed.ctimeNs;
}

export class CopyPlanner {
  readonly changes: Changes;
  readonly #originals: Changes["originals"] = new PackedMap();
  readonly #listed: Listing["byPath"];
  readonly #stamps: Stamps;
  /** All that the pin shows. */
  readonly #wanted: Rows<Entry>;
  /** By index in `#wanted`: 1 if that path needs work. */
  readonly #isChanged: Uint8Array;
  /** By row of the listing: what becomes of the inode under that name, unless it is removed. */
  readonly #fates: Uint8Array;
  /** Directories of the disk copy that have been read, and the paths in them. */
  readonly #readDirectories = new PackedSet<Path>();
  readonly #found = new PackedSet<Path>();

  /** `top` is the disk copy, if there still is one. */
  constructor(
    readonly record: PinRecord,
    readonly top: Fd | undefined,
    readonly listing: Listing,
    readonly snapshot: Snapshot,
    readonly tick: Tick,
  ) {
    this.#listed = listing.byPath;
    this.#stamps = new Stamps(record);
    this.#wanted = entriesOfCopy(snapshot);
    this.#isChanged = new Uint8Array(this.#wanted.length);
    this.#fates = new Uint8Array(this.#listed.size);
    this.#match();

    const [affected, leaving] = [new PackedSet<Path>(), new PackedSet<Path>()];
    const affect = (directory: Path) => {
      while (affected.add(directory)) directory = parentOf(directory);
    };
    for (const row of this.#listed.rows()) {
      const path = this.#listed.keyAt(row);
      if (!(this.#fates[row]! & FATE.stays) || this.#fates[row]! & FATE.isOriginal) {
        affect(parentOf(path));
      }
      if (this.#fates[row] === 0) leaving.add(path);
    }
    for (const [index, { path, node }] of this.#wanted.entries()) {
      if (!this.#isChanged[index]) continue;
      affect(node.kind === "directory" ? path : parentOf(path));
      // Of the new names, only one that someone else has taken meanwhile needs to be freed.
      if (!this.#listed.has(path) && this.#isTaken(path)) leaving.add(path);
    }
    const entries = this.#wanted.filter(({ path, node }, index) =>
      node.kind === "directory" ? affected.has(path) : this.#isChanged[index] === 1
    );
    const removals = new PackedList<OnDisk>();
    for (const row of leaving.sortedRows().reverse()) {
      const path = leaving.keyAt(row);
      removals.push(this.#onDisk(path, this.statOf(path)));
    }
    this.changes = { entries, originals: this.#originals, removals };
  }

  statOf(path: Path): Stat | undefined {
    this.tick();
    return this.top && statEntry(this.top, path);
  }

  /** Whether the disk copy has `path` in that very spelling, even on a filesystem that ignores case. */
  #isTaken(path: Path): boolean {
    if (path === TOP || this.#found.has(path)) return true;
    const directory = parentOf(path);
    if (this.#readDirectories.has(directory) || !this.#isTaken(directory)) return false;
    this.#readDirectories.add(directory);
    for (const inner of this.#pathsIn(directory)) this.#found.add(inner);
    return this.#found.has(path);
  }

  #pathsIn(directory: Path): IteratorObject<Path> {
    const names = this.top ? namesIn(this.top, directory, this.record) : [].values();
    return names.map((name) => child(directory, name));
  }

  #isAsListed(path: Path, stat: Stat | undefined): boolean {
    const listed = this.#listed.get(path);
    if (listed === undefined) return !this.#isTaken(path);
    return stat !== undefined && this.#stamps.strict(stat) === listed.stamp;
  }

  #onDisk(path: Path, stat: Stat | undefined): OnDisk {
    const isAsListed = stat !== undefined && this.#isAsListed(path, stat);
    return { path, stamp: isAsListed ? this.#stamps.loose(stat) : undefined };
  }

  /** Fills in `#originals`, `#isChanged` and `#fates`. */
  #match(): void {
    const keepsName = ({ path, node }: Entry) => this.#listed.get(path)?.inode === node.inode;
    /** By inode: the row in the listing of the first name that it keeps. */
    const keptNames = new PackedMap<string, number>();
    const withNewName = new PackedSet();
    for (const entry of this.#wanted) {
      const { inode } = entry.node;
      if (!keepsName(entry)) withNewName.add(inode);
      else if (!keptNames.has(inode)) keptNames.set(inode, this.#listed.rowOf(entry.path));
    }
    for (const [index, entry] of this.#wanted.entries()) {
      const { path, node } = entry;
      if (node.kind === "directory") {
        const listed = this.#listed.get(path);
        if (listed?.stamp === DIRECTORY) this.#fates[this.#listed.rowOf(path)]! |= FATE.stays;
        if (!isUntouched(node, listed)) this.#isChanged[index] = 1;
        continue;
      }
      const before = this.listing.ofInode(node.inode);
      const untouched = isUntouched(node, before);
      // The only file of a pin can be written to and nothing else, whatever is behind the pin.
      const isOriginal = untouched || node.base !== undefined || path === TOP;
      if (isOriginal && keepsName(entry)) this.#fates[this.#listed.rowOf(path)]! |= FATE.stays;
      if (untouched && !withNewName.has(node.inode)) continue;
      this.#isChanged[index] = 1;
      if (!isOriginal) continue;
      const kept = keptNames.get(node.inode);
      const from = kept === undefined ? before!.path : this.#listed.keyAt(kept);
      const stat = this.statOf(from);
      this.#originals.set(node.inode, { ...this.#onDisk(from, stat), stays: kept !== undefined });
      this.#fates[this.#listed.rowOf(from)]! |= FATE.isOriginal;
      // Someone has removed it behind the pin, so it has to be written after all.
      if (stat?.kind !== "file" && node.metacopy) {
        const { table } = this.snapshot;
        table.set(table.keyAt(this.#wanted.rows[index]!), { ...node, metacopy: undefined });
      }
    }
  }

  /**
   * Whether more than logs have changed where the merge would work: a database from one side with a
   * journal from the other is worse than either.
   */
  hasConflict(): boolean {
    const { entries, originals, removals } = this.changes;
    const directories = new PackedSet<Path>();
    for (const list of [entries, originals, removals]) {
      for (const { path } of list.values()) {
        if (this.#listed.get(path)?.stamp === DIRECTORY) directories.add(path);
        if (isLog(path || this.record.path)) continue;
        const stat = this.#listed.has(path) ? this.statOf(path) : undefined;
        if (!this.#isAsListed(path, stat)) return true;
      }
    }
    /** By row of the listing: 1 if the disk still has that name. */
    const isThere = new Uint8Array(this.#listed.size);
    for (const path of directories.keys().flatMap((directory) => this.#pathsIn(directory))) {
      const row = this.#listed.rowOf(path);
      if (row >= 0) isThere[row] = 1;
      else if (!isLog(path)) return true;
    }
    return this.#listed.keys().some((path, row) =>
      !isThere[row] && path !== TOP && directories.has(parentOf(path)) && !isLog(path)
    );
  }
}
