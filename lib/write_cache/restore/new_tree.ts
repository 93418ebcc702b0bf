// Making a pin's tree anew, from its disk copy and its log. Neither of those is changed.
import { PackedMap, type PackedSet, textCodec } from "../../base/packed_map.ts";
import type { Path } from "../../base/path.ts";
import { type Fd, O, open } from "../../linux/fd.ts";
import { readXattrs } from "../../linux/files/attributes.ts";
import { inParent, linkAt, openBeneath } from "../../linux/files/beneath.ts";
import { truncate } from "../../linux/files/extents.ts";
import { fstat } from "../../linux/files/stat.ts";
import { writeFromLog } from "../merge/copy/data.ts";
import { dataInLog } from "../merge/saved_state.ts";
import type { Tick } from "../store/context.ts";
import { copyData } from "../store/file_data.ts";
import { refusalKeeper } from "../store/kept.ts";
import { openEntry } from "../store/listing.ts";
import type { FrameList } from "../store/live_frames.ts";
import { applyMetadata, createNode } from "../store/metadata.ts";
import {
  child,
  describePlainly,
  entriesIn,
  type Entry,
  newNodeTable,
  type Node,
} from "../store/snapshot.ts";
import type { Wanted } from "./wanted_tree.ts";

/** The name of the new tree in the store. */
export const REBUILT = "rebuilt" as Path;

export interface DiskCopy {
  top: Fd | undefined;
  /** The paths in it that are as they were when it was pinned. */
  intact: PackedSet<Path>;
}

export class NewTree {
  /** What was made, by its first path. Unchanged files are not here: they are links to the disk copy's. */
  readonly #made = newNodeTable();
  /** By inode in RAM. */
  readonly #firstPaths = new PackedMap<string, Path>(textCodec());

  constructor(readonly store: Fd, readonly diskCopy: DiskCopy, readonly tick: Tick) {}

  /** Adds one entry. Returns false if the disk copy lacks the file that the entry is made from. */
  add({ path, node, source }: Wanted): boolean {
    this.tick();
    const { top, intact } = this.diskCopy;
    if (source === null || (source !== undefined && !intact.has(source))) return false;
    using original = source === undefined ? undefined : openEntry(top!, source, O.PATH);
    if (node) this.#addChanged(path, node, original);
    else this.#addUnchanged(path, original!);
    return true;
  }

  #open(path: Path, flags: number): Fd {
    return openBeneath(this.store, child(REBUILT, path), flags | O.NOFOLLOW);
  }

  #link(file: Fd, path: Path): void {
    inParent(this.store, child(REBUILT, path), (parent, name) => linkAt(file, parent, name));
  }

  #make(path: Path, node: Node): void {
    inParent(this.store, child(REBUILT, path), (parent, name) => createNode(parent, name, node));
    this.#made.set(path, node);
  }

  #addUnchanged(path: Path, original: Fd): void {
    const stat = fstat(original);
    if (stat.kind !== "directory") this.#link(original, path);
    else this.#make(path, describePlainly(stat, readXattrs(original)));
  }

  /** A changed file starts as a copy, since the original may be hard-linked into another backup. */
  #addChanged(path: Path, node: Node, original: Fd | undefined): void {
    const firstPath = this.#firstPaths.get(node.inode);
    if (firstPath !== undefined) {
      using first = this.#open(firstPath, O.PATH);
      return this.#link(first, path);
    }
    this.#make(path, node);
    if (node.kind !== "directory") this.#firstPaths.set(node.inode, path);
    if (original === undefined || fstat(original).kind !== "file") return;
    using from = open(original.procPath, O.RDONLY | O.NOATIME);
    using to = this.#open(path, O.RDWR);
    copyData(from, to, node.size, this.tick);
    truncate(to, node.size);
  }

  /** Writes the log's pages, and then all metadata. */
  finish(frames: FrameList | undefined): void {
    const made = entriesIn(this.#made);
    const written = made.filter(({ node }) => node.kind === "file" && !node.metacopy);
    const openFile = ({ inode }: Node) => this.#open(this.#firstPaths.get(inode)!, O.RDWR);
    writeFromLog(this.store, dataInLog(frames), written, openFile, this.tick, { framesDone: 0 });
    for (const entry of made) {
      this.tick();
      using file = this.#open(entry.path, O.PATH);
      applyMetadata(file, entry.node, refusalKeeper(this.store, entry));
    }
  }

  /** The entries that differ from the disk copy, and all directories. */
  get entries(): Iterable<Entry> {
    return entriesIn(this.#made);
  }
}
