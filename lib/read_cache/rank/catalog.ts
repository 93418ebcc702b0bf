import type { Path } from "../../base/path.ts";
import type { Stat } from "../../linux/files/stat.ts";
import type { Identity } from "../../protocol/messages.ts";
import { InodeIndex } from "../scan/inode_index.ts";
import { FLAG, type Inventory, NOT_SELECTABLE } from "../scan/inventory.ts";
import { recheck } from "../scan/recheck.ts";
import { haveSameRanks, type Part } from "./parts.ts";
import { type Order, rerank } from "./rank.ts";

/** Pages under another's memory limit that are mapped or dirty, and so cannot be charged to us. */
export interface StuckPages {
  /** The first page of their window. */
  page: number;
  cgroup: Path;
}

/** A listed file has been written, replaced or deleted. */
export interface FileChange {
  file: number;
  /** Its name no longer leads to the same file. */
  isReplaced: boolean;
  formerSize: number;
}

/** A ranked inventory that follows its files between scans. */
export class Catalog {
  readonly index: InodeIndex;
  /** Why files are flagged as unlockable. */
  readonly unlockableReasons = new Map<number, string>();
  /** Files that are flagged as unlockable for now, because of pages under another cgroup's limit. */
  readonly postponed = new Map<number, StuckPages>();
  /** The parts of those large files that are ranked by what is read of them. */
  readonly parts = new Map<number, readonly Part[]>();
  /** Goes up when a selection should be made anew at once: ranks have changed, or files are gone. */
  rankRevision = 0;
  /** Goes up when files have changed in a way that can wait for the locker to finish. */
  fileRevision = 0;
  readonly #changes: FileChange[] = [];
  #order: Order;
  readonly #moved = new Set<number>();

  constructor(readonly inventory: Inventory, order: Order) {
    this.index = InodeIndex.of(inventory);
    this.#order = order;
  }

  get order(): Order {
    if (this.#moved.size > 0) this.#order = rerank(this.inventory, this.#order, this.#moved);
    this.#moved.clear();
    return this.#order;
  }

  isSelectable(file: number): boolean {
    return (this.inventory.files.flags[file]! & NOT_SELECTABLE) === 0;
  }

  /** Records a file as it is now; `stat` is undefined if it is not there. */
  observe(file: number, stat: Stat | undefined): void {
    const { inventory } = this;
    const flags = inventory.files.flags[file]!;
    const present = stat?.kind === "file" && stat.size > 0;
    const wasPresent = (flags & FLAG.gone) === 0;
    if (present ? wasPresent && inventory.isCurrent(file, stat) : !wasPresent) return;

    // A write through one hard link sends an event only for that link's directory, so the file's
    // other name is looked at too.
    const twin = flags & FLAG.alias ? this.index.find(inventory.identityOf(file)) : undefined;
    const isReplaced = !present || !inventory.hasIdentity(file, stat);
    this.#changes.push({ file, isReplaced, formerSize: inventory.files.size[file]! });
    this.fileRevision++;
    if (isReplaced) this.parts.delete(file);
    this.unlockableReasons.delete(file);
    this.postponed.delete(file);
    const changeFlags = flags & FLAG.changed ? FLAG.changed | FLAG.volatile : FLAG.changed;
    inventory.files.flags[file] = changeFlags | FLAG.gone;
    if (present) this.#revive(file, stat, changeFlags);
    if (twin !== undefined) this.recheck([twin]);
  }

  /** The changes that `observe` has recorded since the last call, for the locker. */
  takeChanges(): FileChange[] {
    return this.#changes.splice(0);
  }

  #revive(file: number, stat: Stat, flags: number): void {
    const { inventory, index } = this;
    inventory.record(file, stat);
    this.#moved.add(file);
    // If the file is listed under another name, that is a hard link or the name that it was renamed
    // from.
    const other = index.find(inventory.identityOf(file));
    if (other !== undefined) this.recheck([other]);
    const isAlias = index.find(inventory.identityOf(file)) !== undefined;
    inventory.files.flags[file] = isAlias ? flags | FLAG.alias : flags;
    if (!isAlias) index.add(file);
  }

  recheck(files: Iterable<number>): void {
    recheck(this.inventory, files, (file, stat) => this.observe(file, stat));
  }

  /** The listed file that `stat` shows, and not a deleted one whose inode number it was given. */
  identify(stat: Stat): number | undefined {
    const file = this.index.find(stat);
    if (file === undefined || this.inventory.isCurrent(file, stat)) return file;
    this.recheck([file]);
    return this.index.find(stat);
  }

  /** Lists a file that no scan has seen. */
  admit(path: Path, stat: Stat, tier: number): number {
    const file = this.inventory.addPath(path, stat);
    this.index.add(file);
    this.setTier(file, tier);
    return file;
  }

  setTier(file: number, tier: number): void {
    this.inventory.files.tier[file] = tier;
    this.#moved.add(file);
    this.rankRevision++;
  }

  setParts(file: number, parts: readonly Part[]): void {
    if (!haveSameRanks(parts, this.parts.get(file) ?? [])) this.rankRevision++;
    if (parts.length > 0) this.parts.set(file, parts);
    else this.parts.delete(file);
  }

  /** Leaves a file out until it changes, or until the next scan. */
  markUnlockable(file: number, reason: string): void {
    this.inventory.files.flags[file]! |= FLAG.unlockable;
    this.unlockableReasons.set(file, reason);
    this.fileRevision++;
  }

  /** Leaves a file out like `markUnlockable`, but without a warning, and only until `readmit`. */
  postpone(file: number, pages: StuckPages): void {
    this.inventory.files.flags[file]! |= FLAG.unlockable;
    if (!this.postponed.delete(file)) this.fileRevision++;
    this.postponed.set(file, pages); // at the back of the queue
  }

  readmit(file: number): void {
    this.postponed.delete(file);
    this.inventory.files.flags[file]! &= ~FLAG.unlockable;
    this.rankRevision++;
  }

  /** Leaves files out of the selection until the result is called. */
  setAside(identities: readonly Identity[]): () => void {
    const files = identities.flatMap((identity) => this.index.find(identity) ?? []);
    for (const file of files) this.inventory.files.flags[file]! |= FLAG.setAside;
    this.rankRevision++;
    return () => {
      for (const file of files) this.inventory.files.flags[file]! &= ~FLAG.setAside;
      this.rankRevision++;
    };
  }

  /** Takes over from an older catalog. Returns a function from its file numbers to ours. */
  inherit(previous: Catalog): (file: number) => number | undefined {
    const older = previous.inventory;
    const translate = (file: number) => this.index.find(older.identityOf(file));
    for (let old = 0; old < older.fileCount; old++) {
      const file = older.files.flags[old]! & FLAG.volatile ? translate(old) : undefined;
      if (file !== undefined) this.inventory.files.flags[file]! |= FLAG.changed | FLAG.volatile;
    }
    // Only a disk that was not walked again has such files already.
    const carryOver = <Why>(from: Map<number, Why>, to: Map<number, Why>) =>
      from.forEach((why, old) => {
        const file = translate(old);
        if (file !== undefined && !this.isSelectable(file)) to.set(file, why);
      });
    carryOver(previous.unlockableReasons, this.unlockableReasons);
    carryOver(previous.postponed, this.postponed);
    return translate;
  }
}
