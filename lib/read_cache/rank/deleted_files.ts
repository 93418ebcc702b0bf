// A deleted file keeps its space on the disk while it is locked, so deletions wait for no check.
import { MiB } from "../../base/units.ts";
import type { ChangeWatch } from "../scan/change_watch.ts";
import type { Inventory } from "../scan/inventory.ts";
import { recheck } from "../scan/recheck.ts";
import type { Catalog } from "./catalog.ts";

/** An upgrade deletes thousands of files, and each look may cost some new workers. */
const GATHER_MS = 2000;
/** Where no event will come, we poll the files that are large enough for their space to be missed. */
const POLL = { everyMs: 5000, leastBytes: MiB };

/** The selected files beside a removed name, and the large ones whose removal may have gone unheard. */
function suspectsIn(
  inventory: Inventory,
  watch: ChangeWatch,
  isSelected: (file: number) => boolean,
): number[] {
  const { size, directory } = inventory.files;
  const hasLostAName = watch.takeRemovals();
  const suspects: number[] = [];
  for (let file = 0; file < inventory.fileCount; file++) {
    if (!isSelected(file)) continue;
    const isUnheard = size[file]! >= POLL.leastBytes && watch.mayHaveMissed(directory[file]!);
    if (isUnheard || hasLostAName?.(directory[file]!)) suspects.push(file);
  }
  return suspects;
}

export class DeletedFiles {
  #dueAtMs = Infinity;
  #hasHeardOfRemoval = false;
  #polled: Uint32Array = new Uint32Array();

  /** How long the loop may sleep before it has to call `look`. */
  get waitMs(): number {
    return Math.max(this.#dueAtMs - performance.now(), 0);
  }

  /** Returns whether that has shortened `waitMs`. */
  noteRemoval(): boolean {
    const isFirst = !this.#hasHeardOfRemoval;
    this.#hasHeardOfRemoval = true;
    this.#lookWithin(GATHER_MS);
    return isFirst;
  }

  /** After each selection, and whenever a watch may have been lost. */
  follow(selected: Uint32Array, { inventory }: Catalog, watch: ChangeWatch): void {
    const { size, directory } = inventory.files;
    const polled: number[] = [];
    for (let at = 0; at < selected.length; at++) {
      const file = selected[at]!;
      if (size[file]! >= POLL.leastBytes && watch.isUnwatched(directory[file]!)) polled.push(file);
    }
    this.#polled = Uint32Array.from(polled).sort();
    if (polled.length > 0) this.#lookWithin(POLL.everyMs);
  }

  #lookWithin(milliseconds: number): void {
    this.#dueAtMs = Math.min(this.#dueAtMs, performance.now() + milliseconds);
  }

  /** If it is time, tells the catalog of the selected files that are gone. */
  look(catalog: Catalog, watch: ChangeWatch, isSelected: (file: number) => boolean): void {
    if (performance.now() < this.#dueAtMs) return;
    const { inventory } = catalog;
    const { directory } = inventory.files;
    const suspects = this.#hasHeardOfRemoval
      ? suspectsIn(inventory, watch, isSelected)
      : this.#polled.filter(isSelected);
    this.#hasHeardOfRemoval = false;
    this.#dueAtMs = Infinity;
    recheck(inventory, suspects, (file, stat) => {
      if (stat !== undefined && inventory.hasIdentity(file, stat)) return;
      catalog.observe(file, stat);
      catalog.rankRevision++;
    });
    this.#polled = this.#polled.filter((file) => watch.isUnwatched(directory[file]!));
    if (this.#polled.length > 0) this.#lookWithin(POLL.everyMs);
  }
}
