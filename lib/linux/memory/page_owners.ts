// Which cgroup a page of RAM is charged to: that of whoever first read or wrote it.
import { toPath } from "../../base/path.ts";
import { type Fd, open } from "../fd.ts";
import { Mapping } from "../files/mapping.ts";
import type { PageRange } from "../files/page_cache.ts";
import { PAGE_BYTES, unless } from "../libc.ts";
import { readAbout } from "../process/process_tree.ts";
import { lookUpPages, openPagemap, WINDOW_PAGES } from "./page_frames.ts";

/** An owner is the inode number of a cgroup's directory, or 0 for none. */
export class PageOwners {
  private constructor(private readonly cgroups: Fd, private readonly ownPagemap: Fd) {}

  /** Undefined without root, and on a kernel without memory cgroups. */
  static open(): PageOwners | undefined {
    return unless(
      ["ENOENT", "EACCES", "EPERM"],
      () => new PageOwners(open(toPath("/proc/kpagecgroup")), open(toPath("/proc/self/pagemap"))),
    );
  }

  /** One for each of at most WINDOW_PAGES pages. They should be cached, or they will be read. */
  ofFile(file: Fd, [first, end]: PageRange): Uint32Array {
    using mapping = new Mapping(file, first * PAGE_BYTES, (end - first) * PAGE_BYTES, "read");
    mapping.mapUnmarked([[first, end]]);
    return lookUpPages(
      this.cgroups,
      this.ownPagemap,
      Number(mapping.address) / PAGE_BYTES,
      end - first,
    );
  }

  /** Of the files that a process has mapped shared and read-only, a window at a time. */
  *ofMappedFiles(pid: number): Generator<Uint32Array> {
    using pagemap = openPagemap(pid);
    if (pagemap === undefined) return;
    for (const [, from, to] of readAbout(pid, "maps").matchAll(/^(\w+)-(\w+) r--s/gm)) {
      const end = parseInt(to!, 16) / PAGE_BYTES;
      for (let page = parseInt(from!, 16) / PAGE_BYTES; page < end; page += WINDOW_PAGES) {
        yield lookUpPages(this.cgroups, pagemap, page, Math.min(WINDOW_PAGES, end - page));
      }
    }
  }
}
