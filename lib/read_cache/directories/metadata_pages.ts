// The pages of an ext4's device that hold some directories and inodes, read into our own account.
import type { Fd } from "../../linux/fd.ts";
import { Ext4Layout } from "../../linux/files/ext4_layout.ts";
import { advise, type PageRange, pagesWithin } from "../../linux/files/page_cache.ts";
import { type Ranges, union, without } from "../../linux/files/page_ranges.ts";
import { PAGE_BYTES } from "../../linux/libc.ts";
import { OtherCgroups } from "../../linux/memory/other_cgroups.ts";
import { WINDOW_PAGES } from "../../linux/memory/page_frames.ts";
import { PageOwners } from "../../linux/memory/page_owners.ts";
import { openBlockDevice } from "../../linux/mounts/block_device.ts";
import { canStartBareChild } from "../../linux/process/bare_child.ts";
import { rangesCostBytes } from "../rank/cost.ts";
import type { Target } from "./targets.ts";

/** The most that a page can cost: as a range of its own. */
const PAGE_COST_BYTES = rangesCostBytes([[0, 1]]) - rangesCostBytes([]);

function rangesOf(pages: Iterable<number>): Ranges {
  return union(Array.from(pages, (page): PageRange => [page, page + 1]));
}

export class MetadataPages implements Disposable {
  readonly #pages = new Set<number>();
  readonly #byte = new Uint8Array(1);

  private constructor(
    private readonly device: Fd,
    private readonly layout: Ext4Layout,
    private readonly maxPages: number,
  ) {}

  /** Undefined where the pages could not be locked. */
  static open(mount: Target["mount"], allowedBytes: number): MetadataPages | undefined {
    if (!/^ext[234]$/.test(mount.type) || !canStartBareChild()) return undefined;
    const device = openBlockDevice(mount.device);
    const layout = device && Ext4Layout.of(device);
    if (!device || !layout) return void device?.close();
    return new MetadataPages(
      device,
      layout,
      (allowedBytes - rangesCostBytes([])) / PAGE_COST_BYTES,
    );
  }

  /** Adds the pages of one inode. Returns whether there was room for them all. */
  add(inode: number, content?: "directory" | "symlink"): boolean {
    const { blockBytes } = this.layout;
    for (const block of this.layout.blocksOf(inode, content)) {
      const end = (block + 1) * blockBytes / PAGE_BYTES;
      for (let page = Math.floor(block * blockBytes / PAGE_BYTES); page < end; page++) {
        if (this.#pages.has(page)) continue;
        if (this.#pages.size + 1 > this.maxPages) return false;
        if (this.#read(page)) this.#pages.add(page);
      }
    }
    return true;
  }

  /** False beyond the end of the device. */
  #read(page: number): boolean {
    const offset = page * PAGE_BYTES;
    return Number.isSafeInteger(offset) && this.device.readAt(this.#byte, offset) === 1;
  }

  finish(): { ranges: Ranges; costBytes: number; foreignPages: number } {
    const all = rangesOf(this.#pages);
    const foreign = this.#moveToOurAccount(all);
    const ranges = without(all, foreign);
    return { ranges, costBytes: rangesCostBytes(ranges), foreignPages: pagesWithin(foreign) };
  }

  /** As lock/charges.ts does for files. Returns the pages that stay under another's limit. */
  #moveToOurAccount(ranges: Ranges): Ranges {
    const [owners, cgroups] = [PageOwners.open(), new OtherCgroups()];
    if (owners === undefined || cgroups.limits.length === 0) return [];
    const underLimit = (among: Ranges) => {
      const pages: number[] = [];
      for (const [first, end] of among) {
        for (let at = first; at < end; at += WINDOW_PAGES) {
          owners.ofFile(this.device, [at, Math.min(at + WINDOW_PAGES, end)])
            .forEach((owner, i) => cgroups.limitOver(owner) && pages.push(at + i));
        }
      }
      return rangesOf(pages);
    };
    const foreign = underLimit(ranges);
    for (const [first, end] of foreign) {
      advise(this.device, "dontNeed", first * PAGE_BYTES, (end - first) * PAGE_BYTES);
      for (let page = first; page < end; page++) this.#read(page);
    }
    return underLimit(foreign);
  }

  [Symbol.dispose](): void {
    this.device.close();
  }
}
