// What our own reading and locking does to large files, so that learning can tell it from use.
import { pagesIn } from "../../linux/files/page_cache.ts";
import { type Ranges, union, without } from "../../linux/files/page_ranges.ts";
import type { Stat } from "../../linux/files/stat.ts";
import { clearTouches, readLockedTouches } from "../../linux/memory/page_touches.ts";
import { type FileMapping, mappingsOf } from "../../linux/process/process_files.ts";
import type { Identity } from "../../protocol/messages.ts";
import type { Selection } from "../rank/select.ts";
import type { OwnLocks } from "../usage/file_pages.ts";
import { LEAST_RANGED_BYTES } from "../usage/range_scores.ts";
import type { Locker } from "./locker.ts";

/** Pages that are still cached this long after we let go may be so on their own merit. */
const FORMER_MS = 3600_000;

interface Entry {
  selected: Ranges;
  former: Ranges;
  formerUntilMs: number;
}

const NOTHING: Entry = { selected: [], former: [], formerUntilMs: 0 };
const keyOf = ({ device, inodeHigh, inodeLow }: Identity) => `${device}:${inodeHigh}:${inodeLow}`;

export class OwnPages implements OwnLocks {
  readonly #entries = new Map<string, Entry>();
  /** The mappings of each worker whose touches have been read since they were last cleared. */
  readonly #mappings = new Map<number, FileMapping[]>();

  constructor(private readonly locker: Locker) {}

  isLocked(stat: Stat): boolean {
    const file = this.locker.catalog.identify(stat);
    return file !== undefined && this.locker.isLocked(file);
  }

  noteSelection({ files, ranges }: Selection): void {
    const { inventory } = this.locker.catalog;
    const { size } = inventory.files;
    const chosen = new Map<string, Ranges>();
    for (let at = 0; at < files.length; at++) {
      const file = files[at]!;
      if (size[file]! < LEAST_RANGED_BYTES) continue;
      chosen.set(
        keyOf(inventory.identityOf(file)),
        ranges.get(file) ?? [[0, pagesIn(size[file]!)]],
      );
    }
    const now = performance.now();
    for (const key of new Set([...this.#entries.keys(), ...chosen.keys()])) {
      const before = this.#entry(key);
      const selected = chosen.get(key) ?? [];
      const dropped = without(before.selected, selected);
      const former = union(before.former, dropped);
      const formerUntilMs = dropped.length > 0 ? now + FORMER_MS : before.formerUntilMs;
      if (selected.length + former.length === 0) this.#entries.delete(key);
      else this.#entries.set(key, { selected, former, formerUntilMs });
    }
  }

  #entry(key: string): Entry {
    const entry = this.#entries.get(key) ?? NOTHING;
    return performance.now() < entry.formerUntilMs ? entry : { ...entry, former: [] };
  }

  pagesOf(stat: Stat): Pick<Entry, "selected" | "former"> {
    return this.#entry(keyOf(stat));
  }

  *touched(stat: Stat): Generator<void, Ranges | undefined> {
    const pid = this.#soleWorkerOf(stat);
    if (pid === undefined) return undefined;
    if (!this.#mappings.has(pid)) this.#mappings.set(pid, mappingsOf(pid));
    const mappings = this.#mappings.get(pid)!.filter(({ inode }) => inode === stat.inode);
    const touched = yield* readLockedTouches(pid, mappings);
    return this.#soleWorkerOf(stat) === pid ? touched : undefined;
  }

  #soleWorkerOf(stat: Stat): number | undefined {
    const file = this.locker.catalog.index.find(stat);
    return file === undefined ? undefined : this.locker.soleWorkerOf(file);
  }

  forgetTouches(): void {
    for (const { pid } of this.#mappings.size > 0 ? this.locker.workerTable.live() : []) {
      if (this.#mappings.has(pid)) clearTouches(pid);
    }
    this.#mappings.clear();
  }
}
