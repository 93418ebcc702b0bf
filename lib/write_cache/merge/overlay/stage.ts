// The first step of a merge: everything that will arrive is made inside the store, under its index
// in the snapshot. The disk copy is not touched, so this step may fail at no cost.
import { PackedMap, PackedSet } from "../../../base/packed_map.ts";
import { join, type Path } from "../../../base/path.ts";
import { type Fd, O, open, openAt } from "../../../linux/fd.ts";
import {
  AS_DIRECTORY,
  ensureDirectoryAt,
  linkAt,
  openBeneath,
} from "../../../linux/files/beneath.ts";
import type { InodeHandle } from "../../../linux/files/file_handle.ts";
import { fstat } from "../../../linux/files/stat.ts";
import { unless } from "../../../linux/libc.ts";
import { type MergePlan, stampOf } from "../../checkpoint/merge_plan.ts";
import type { Tick } from "../../store/context.ts";
import { findByHandle, type PartialDisk } from "../../store/disk.ts";
import { copyData, differences } from "../../store/file_data.ts";
import { OBJECTS } from "../../store/format1.ts";
import { keepCopy, keepList, refusalKeeper } from "../../store/kept.ts";
import { PageMarks } from "../../store/live_frames.ts";
import {
  applyMetadata,
  createNode,
  inherit,
  type Inheritance,
  readInheritance,
  tryOrRefuse,
} from "../../store/metadata.ts";
import { type Entry, filesOf, type Node, parentOf } from "../../store/snapshot.ts";
import { type SavedData, type SavedState, STAGE, unstage } from "../saved_state.ts";
import { noSteps, type Plan, withEveryFileNamed, writePlan } from "./plan_file.ts";

export function stagedName(index: number): Path {
  return String(index) as Path;
}

/** A name that a node has in the stage, whatever others it gets. */
export function stagedInode({ inode }: Node): Path {
  return `inode.${inode}` as Path;
}

/** Opens a complete copy of the file, in RAM or in a store of format 1, if there is one. `path` is as `nodesOf` gives it. */
export function openWholeFile(
  store: Fd,
  layers: Fd | undefined,
  { onlyInRam }: SavedData,
  { path, node }: Entry,
): Fd | undefined {
  const flags = O.RDONLY | O.NOATIME;
  if (node.object !== undefined) return openAt(store, join(OBJECTS, node.object), flags);
  return layers && onlyInRam.has(node.inode) ? openBeneath(layers, path, flags) : undefined;
}

/** Makes anything but a directory, unless it is there already. A file is left empty. */
export function stageNode(store: Fd, stage: Fd, node: Node): Fd {
  const name = stagedInode(node);
  unless(["EEXIST"], () => {
    if (node.object !== undefined) {
      using object = openAt(store, join(OBJECTS, node.object), O.PATH);
      linkAt(object, stage, name);
    } else createNode(stage, name, node);
  });
  return openAt(stage, name, O.PATH | O.NOFOLLOW);
}

/** Makes the stage, and the plan that goes with it. */
export class Stager implements Disposable {
  readonly plan: Plan;
  readonly #stage: Fd;

  /** Without `found`, the state is set aside. `layers` is for the files that are only in RAM. */
  constructor(
    readonly disk: PartialDisk & { store: Fd },
    readonly layers: Fd | undefined,
    state: SavedState,
    readonly found: MergePlan | undefined,
    readonly tick: Tick,
  ) {
    const snapshot = found ? state.snapshot : withEveryFileNamed(state.snapshot);
    this.plan = { ...state, ...noSteps(), ...found, aside: !found, snapshot };
    unstage(disk.store);
    this.#stage = ensureDirectoryAt(disk.store, STAGE);
  }

  run(): void {
    if (this.found) this.#planInPlace();
    keepList(this.#stage, "rebuilt", this.#withChangedBase());
    this.#stageEntries();
    writePlan(this.disk.store, this.plan);
  }

  #openOnDisk(handle: InodeHandle | undefined, flags: number): Fd | undefined {
    return handle === undefined ? undefined : findByHandle(this.disk.home, handle, flags);
  }

  #withChangedBase(): Iterable<Entry> {
    return filesOf(this.plan.snapshot).filter(({ node: { base, size } }) => {
      using file = this.#openOnDisk(base?.handle, O.PATH);
      return base && size > 0 && String(file && fstat(file).ctimeNs) !== base.ctimeNs;
    });
  }

  /** A changed file keeps its inode, and with it its flags, its other names and its space. */
  #planInPlace(): void {
    const { snapshot, inPlace, expendable, superseded, rewritten, frames, newerFrames } = this.plan;
    // Numbers that lie close together take a bit each, as the pages of a file do.
    const [taken, withPages] = [new PageMarks(), new PageMarks()];
    const take = (file: Fd | undefined) => {
      const stat = file && fstat(file);
      return stat === undefined || taken.add(stat.inodeHigh, stat.inodeLow);
    };
    for (const { node, handle } of snapshot.linked) {
      using file = this.#openOnDisk(handle, O.PATH);
      take(file);
      inPlace.set(node.inode, handle);
    }
    for (const list of [frames, newerFrames]) {
      for (const { runs } of list) for (const { content } of runs) withPages.add(0, content);
    }
    for (const entry of filesOf(snapshot)) {
      this.tick();
      const { node } = entry;
      using base = this.#openOnDisk(node.base?.handle, O.PATH);
      if (node.base && take(base)) inPlace.set(node.inode, node.base.handle);
      using original = this.#openOnDisk(inPlace.get(node.inode), O.RDONLY | O.NOATIME);
      if (original === undefined || node.metacopy) continue;
      const hasPages = node.content !== undefined && withPages.has(0, node.content);
      if (!hasPages && !this.#differs(entry, original)) continue;
      rewritten.add(node.inode);
      const stat = fstat(original);
      if (superseded.has(node.inode)) this.#stageFile(node, undefined).close();
      else {
        open(original.procPath, O.WRONLY).close(); // a read-only file fails here, while that costs nothing
        if (expendable.add(stampOf(stat))) {
          keepCopy(this.#stage, "disk", original, entry, this.tick);
        }
      }
    }
  }

  /** Whether a file that has no pages in any frame differs from its original on the disk. */
  #differs(entry: Entry, original: Fd): boolean {
    const { size } = entry.node;
    if (size !== fstat(original).size) return true;
    using whole = openWholeFile(this.disk.store, this.layers, this.plan, entry);
    return whole !== undefined && !differences(whole, original, size, this.tick).next().done;
  }

  /** A file that cannot take over the inode of its base starts as a copy of that base. */
  #stageFile(node: Node, inheritance: Inheritance | undefined): Fd {
    const file = stageNode(this.disk.store, this.#stage, node);
    if (inheritance && node.object === undefined) inherit(file, node, inheritance);
    using base = this.#openOnDisk(node.base?.handle, O.RDONLY | O.NOATIME);
    if (base) {
      using copy = open(file.procPath, O.RDWR);
      copyData(base, copy, node.size, this.tick);
    }
    return file;
  }

  #inheritanceOf({ path, node }: Entry, above: Inheritance | undefined): Inheritance | undefined {
    const source = this.found?.sources.get(path);
    using onDisk = source === undefined
      ? undefined
      : openBeneath(this.disk.directory!, source, AS_DIRECTORY);
    const inheritance = onDisk ? readInheritance(onDisk) : above;
    return inheritance && { ...inheritance, flags: inheritance.flags | (node.flags ?? 0) };
  }

  #stageEntries(): void {
    const { snapshot, inPlace } = this.plan;
    const inheritances = new PackedMap<Path, Inheritance | null>();
    const staged = new PackedSet();
    for (const [index, entry] of snapshot.entries.entries()) {
      this.tick();
      const { path, node } = entry;
      const above = inheritances.get(parentOf(path)) ?? undefined;
      if (node.kind === "directory") {
        inheritances.set(path, this.#inheritanceOf(entry, above) ?? null);
        if (index === 0 || this.found?.sources.has(path)) continue;
        using directory = ensureDirectoryAt(this.#stage, stagedName(index));
        if (above) inherit(directory, node, above);
        continue;
      }
      if (node.kind === "whiteout" || inPlace.has(node.inode)) continue;
      const onRefused = refusalKeeper(this.#stage, entry);
      tryOrRefuse(this.#stage, "it", onRefused, () => {
        const isNewFile = node.kind === "file" && !staged.has(node.inode);
        using file = isNewFile
          ? this.#stageFile(node, above)
          : stageNode(this.disk.store, this.#stage, node);
        staged.add(node.inode);
        if (node.kind !== "file") applyMetadata(file, node, onRefused);
        linkAt(file, this.#stage, stagedName(index));
      });
    }
  }

  [Symbol.dispose](): void {
    this.#stage.close();
  }
}
