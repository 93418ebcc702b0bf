// What our own reading and locking does to large files, so that learning can tell it from use.
import type { Ranges } from "../../linux/files/page_ranges.ts";
import type { Stat } from "../../linux/files/stat.ts";
import { clearTouches, readLockedTouches } from "../../linux/memory/page_touches.ts";
import { type FileMapping, mappingsOf } from "../../linux/process/process_files.ts";
import type { OwnLocks } from "../usage/file_pages.ts";
import type { Locker } from "./locker.ts";

export class OwnPages implements OwnLocks {
  /** The mappings of each worker whose touches have been read since they were last cleared. */
  readonly #mappings = new Map<number, FileMapping[]>();

  constructor(private readonly locker: Locker) {}

  isLocked(stat: Stat): boolean {
    const file = this.locker.catalog.identify(stat);
    return file !== undefined && this.locker.isLocked(file);
  }

  pagesOf(stat: Stat): { selected: Ranges; locked: Ranges } | undefined {
    const { locker } = this;
    const file = locker.catalog.index.find(stat);
    if (file === undefined) return { selected: [], locked: [] };
    if (locker.isChangingHands(file)) return undefined;
    return { selected: locker.selectedPages(file), locked: locker.lockedPages(file) };
  }

  *touched(stat: Stat): Generator<void, Ranges> {
    const pid = this.locker.workerOf(this.locker.catalog.index.find(stat));
    if (pid === undefined) return [];
    if (!this.#mappings.has(pid)) this.#mappings.set(pid, mappingsOf(pid));
    const mappings = this.#mappings.get(pid)!.filter(({ inode }) => inode === stat.inode);
    return yield* readLockedTouches(pid, mappings);
  }

  forgetTouches(): void {
    for (const { pid } of this.#mappings.size > 0 ? this.locker.workerTable.live() : []) {
      if (this.#mappings.has(pid)) clearTouches(pid);
    }
    this.#mappings.clear();
  }
}
