import type { Identity } from "../../protocol/messages.ts";
import { FLAG, type Inventory } from "./inventory.ts";

/** Linear probing slows down sharply once more of the slots than this are used. */
const MAX_LOAD = 0.8;

/** Finds a file of an inventory by what it is, whatever its name. Aliases are not found. */
export class InodeIndex {
  /** Open addressing. An entry is a file's number plus one; look-ups pass over outdated ones. */
  #slots = new Uint32Array();
  #used = 0;

  constructor(readonly inventory: Inventory) {
    this.#clear();
  }

  static of(inventory: Inventory): InodeIndex {
    const index = new InodeIndex(inventory);
    index.#fill();
    return index;
  }

  #clear(): void {
    this.#slots = new Uint32Array(Math.ceil(this.inventory.fileCount * 1.5) + 1024);
    this.#used = 0;
  }

  #fill(): void {
    for (let file = 0; file < this.inventory.fileCount; file++) {
      if (this.#counts(file)) this.add(file);
    }
  }

  #counts(file: number): boolean {
    return (this.inventory.files.flags[file]! & (FLAG.alias | FLAG.gone)) === 0;
  }

  /** The slot that holds `identity`, or else the empty one where it belongs. */
  #slotFor(identity: Identity): number {
    const slots = this.#slots;
    // Filesystems use the same inode numbers, so each one's are moved far from the others'.
    const origin = Math.imul(identity.device, 0x85ebca6b) +
      Math.imul(identity.inodeHigh, 0xc2b2ae35);
    const hash = Math.imul(identity.inodeLow + origin, 0x9e3779b1);
    let slot = Math.floor((hash >>> 0) / 2 ** 32 * slots.length);
    for (; slots[slot] !== 0; slot = (slot + 1) % slots.length) {
      const file = slots[slot]! - 1;
      if (this.inventory.hasIdentity(file, identity) && this.#counts(file)) break;
    }
    return slot;
  }

  find(identity: Identity): number | undefined {
    const entry = this.#slots[this.#slotFor(identity)]!;
    return entry === 0 ? undefined : entry - 1;
  }

  /** Enters a file. Returns false, and changes nothing, if it is there under another name. */
  add(file: number): boolean {
    if (this.#used > this.#slots.length * MAX_LOAD) {
      this.#clear();
      this.#fill();
    }
    const slot = this.#slotFor(this.inventory.identityOf(file));
    if (this.#slots[slot] === 0) {
      this.#slots[slot] = file + 1;
      this.#used++;
    }
    return this.#slots[slot] === file + 1;
  }
}
