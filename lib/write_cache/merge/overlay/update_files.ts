// The step of a merge that writes data: into the files on the disk that keep their inode, and into
// the new ones in the stage. It can be repeated from any point.
import { PackedSet } from "../../../base/packed_map.ts";
import { type Fd, O, open, openAt } from "../../../linux/fd.ts";
import { linkAt } from "../../../linux/files/beneath.ts";
import { truncate } from "../../../linux/files/extents.ts";
import { fstat, identityOf } from "../../../linux/files/stat.ts";
import { unless } from "../../../linux/libc.ts";
import { stampOf } from "../../checkpoint/merge_plan.ts";
import type { Tick } from "../../store/context.ts";
import { findByHandle } from "../../store/disk.ts";
import { copyData, finishData } from "../../store/file_data.ts";
import { keepList, keepPinVersion, refusalKeeper, withPathInPin } from "../../store/kept.ts";
import { applyMetadata, applyTimes, SET_ID, tryOrRefuse } from "../../store/metadata.ts";
import { type Entry, listFiles, type Node, TOP } from "../../store/snapshot.ts";
import { keepDiskVersion } from "../conflicts.ts";
import { type FrameProgress, SavedPages } from "../frames.ts";
import type { MergeAttempt } from "../pin_kind.ts";
import { finishLostFile } from "../saved_state.ts";
import type { Plan } from "./plan_file.ts";
import { openWholeFile, stagedInode, stagedName, stageNode } from "./stage.ts";

export class FileUpdate {
  /** By inode: files that go to the kept directory, since their place on the disk is not to be had. */
  readonly #displaced: PackedSet;

  /** `layers` is for the files that are only in RAM, if that is still there. */
  constructor(
    readonly store: Fd,
    readonly stage: Fd,
    readonly layers: Fd | undefined,
    readonly plan: Plan,
    readonly progress: MergeAttempt & FrameProgress,
    readonly tick: Tick,
  ) {
    this.#displaced = new PackedSet(plan.superseded.keys());
  }

  run(): void {
    const { snapshot } = this.plan;
    for (const [index, entry] of snapshot.entries.entries()) this.#linkOriginal(entry, index);
    for (const { node } of snapshot.linked) this.#linkOriginal({ path: TOP, node }, undefined);
    const files = listFiles(snapshot);
    for (const entry of files) this.#prepare(entry);
    new SavedPages(this.store, this.plan, files).write(
      (node) => {
        using target = this.#target(node);
        return target && open(target.procPath, O.WRONLY);
      },
      this.tick,
      this.progress,
    );
    keepList(this.store, "incomplete", files.values().filter(({ node }) => this.#isLost(node)));
    for (const entry of files) this.#finish(entry);
  }

  #original({ inode }: Node): Fd | undefined {
    const handle = this.#displaced.has(inode) ? undefined : this.plan.inPlace.get(inode);
    return handle === undefined ? undefined : findByHandle(this.store, handle, O.PATH);
  }

  /** Undefined if the disk refused it. */
  #target(node: Node): Fd | undefined {
    return this.#original(node) ??
      unless(["ENOENT"], () => openAt(this.stage, stagedInode(node), O.PATH | O.NOFOLLOW));
  }

  #getsData({ inode }: Node): boolean {
    return this.plan.rewritten.has(inode) || !this.plan.inPlace.has(inode);
  }

  /** Whether a power cut has taken the file's latest changes. */
  #isLost(node: Node): boolean {
    return !this.layers && this.plan.onlyInRam.has(node.inode) && this.#getsData(node);
  }

  /** Gives an inode that stays a new name in the stage: that of `index`, if there is one. */
  #linkOriginal(entry: Entry, index: number | undefined): void {
    const { node } = entry;
    if (!this.plan.inPlace.has(node.inode)) return;
    this.tick();
    using original = this.#original(node);
    // Someone has removed the original since a crash. The log has only a part of such a file.
    if (original === undefined && node.base) this.#displaced.add(node.inode);
    if (original === undefined && this.plan.superseded.has(node.inode) && !this.#getsData(node)) {
      return;
    }
    using substitute = original ? undefined : stageNode(this.store, this.stage, node);
    const file = original ?? substitute!;
    if (node.kind !== "file") {
      applyMetadata(file, node, refusalKeeper(this.store, { path: TOP, node }));
    }
    if (index === undefined || this.#displaced.has(node.inode)) return;
    const link = () => unless(["EEXIST"], () => linkAt(file, this.stage, stagedName(index)));
    tryOrRefuse(this.stage, "it", refusalKeeper(this.store, entry), link);
  }

  /** Our own writes are followed by the file's final mtime, so any other time is somebody else's. */
  #prepare(entry: Entry): void {
    this.tick();
    const { node } = entry;
    const { rewritten, expendable } = this.plan;
    using original = rewritten.has(node.inode) ? this.#original(node) : undefined;
    if (original === undefined) return;
    const stat = fstat(original);
    const isOurs = this.progress.hasStayedClosed || String(stat.mtimeNs) === node.mtimeNs;
    if (!isOurs && !expendable.has(stampOf(stat))) {
      using reading = open(original.procPath, O.RDONLY | O.NOATIME);
      keepDiskVersion(this, reading, withPathInPin(entry).path);
    }
    using file = open(original.procPath, O.WRONLY);
    // A hard link outside the barrier must not show the new content with the old owner and mode.
    applyMetadata(original, { ...node, mode: node.mode & ~SET_ID }, () => {});
    if (stat.size <= node.size) return;
    truncate(file, node.size); // first, because it makes room
    applyTimes(file, node);
  }

  #finish(entry: Entry): void {
    this.tick();
    const { node } = entry;
    using target = this.#target(node);
    if (target === undefined) return;
    if (this.#isLost(node)) {
      using file = open(target.procPath, O.WRONLY);
      finishLostFile(file, node, this.plan);
    } else if (this.#getsData(node)) {
      using file = open(target.procPath, O.RDWR | O.NOATIME);
      using whole = openWholeFile(this.store, this.layers, this.plan, entry);
      if (whole && identityOf(fstat(whole)) !== identityOf(fstat(file))) {
        copyData(whole, file, node.size, this.tick, this.progress.isResumed);
      }
      finishData(file, node);
    }
    // If only its metadata changed in the pin, its data is the disk's, and may have changed through a name outside.
    const { mtimeNs, size } = fstat(target);
    const times = node.metacopy && size !== node.size ? { mtimeNs: String(mtimeNs) } : undefined;
    applyMetadata(target, { ...node, ...times }, refusalKeeper(this.store, withPathInPin(entry)));
    if (this.#displaced.has(node.inode)) keepPinVersion(this.store, target, node);
  }
}
