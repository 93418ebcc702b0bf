// A tree from elsewhere, such as a restored backup or another machine's card. Nothing in it is trusted.
import { Failure } from "../../base/errors.ts";
import { quote } from "../../base/escape.ts";
import { isWithin, join, type Path, ROOT } from "../../base/path.ts";
import { isInStore, isPinMount } from "../../config/pin_names.ts";
import { Fd, O, open } from "../../linux/fd.ts";
import { kernelIsAtLeast } from "../../linux/features.ts";
import { AS_DIRECTORY, listAt, NOT_THERE, openBeneath } from "../../linux/files/beneath.ts";
import { unless } from "../../linux/libc.ts";
import { type Mount, mountHolding, readMounts } from "../../linux/mounts/mount_table.ts";
import type { Tick } from "../store/context.ts";
import { FOR_COPIES } from "../store/filesystems.ts";
import { statEntry } from "../store/listing.ts";
import { cloneWithFlags } from "../store/ram_area.ts";

const CONFINING = ["nosymfollow", "nodev", "nosuid", "noexec", "noatime"];

export class ForeignRoot implements Disposable {
  readonly mounts: readonly Mount[] = readMounts();
  readonly #top: Fd;

  /** `path` is canonical. `scratch` is a free name in a directory that only root can reach. */
  constructor(readonly path: Path, readonly scratch: Path) {
    if (path === ROOT) {
      throw new Failure(
        'Cannot recover "/" as another root. For the pins of this machine, leave out --root. For a ' +
          "backup that was restored in place, name its top directory, such as /var",
      );
    }
    if (!kernelIsAtLeast(5, 10)) {
      throw new Failure(
        `Cannot keep symbolic links from leading out of ${quote(path)}: that takes Linux 5.10`,
      );
    }
    this.#top = open(path, AS_DIRECTORY);
  }

  #relative(path: Path): Path {
    return path.slice(this.path.length + 1) as Path;
  }

  /**
   * Opens a directory as the top of a mount of its own. There the kernel follows no symbolic link,
   * opens no device, and lets no ".." lead further up. Only a file handle can reach past it.
   */
  openConfined(path: Path): Fd {
    using directory = openBeneath(this.#top, this.#relative(path), O.PATH | O.DIRECTORY);
    const readOnly = mountHolding(path, this.mounts)!.options.filter((flag) => flag === "ro");
    using mount = cloneWithFlags(directory, this.scratch, [...CONFINING, ...readOnly]);
    return new Fd(open(mount.procPath, AS_DIRECTORY).fd, path);
  }

  /** Whether all of the filesystem that holds `path` is in this tree, so that no handle leads out. */
  hasWholeFilesystemOf(path: Path): boolean {
    const { root, point } = mountHolding(path, this.mounts)!;
    return root === ROOT && isWithin(point, this.path);
  }

  /** The oldest first, so that the newest of several stores of one directory has the last word. */
  findStores(tick: Tick): Path[] {
    const skipped = new Set(
      this.mounts.filter((mount) => isPinMount(mount) || !FOR_COPIES.includes(mount.type))
        .map(({ point }) => point),
    );
    const stores: { path: Path; mtimeNs: bigint }[] = [];
    for (const queue = [this.path]; queue.length > 0; tick()) {
      const directory = queue.pop()!;
      const entries = unless(NOT_THERE, () => listAt(this.#top, this.#relative(directory))) ?? [];
      for (const { name, kind = "directory" } of entries) {
        const path = join(directory, name);
        if (kind !== "directory" || skipped.has(path)) continue;
        const stat = isInStore(name) ? statEntry(this.#top, this.#relative(path)) : undefined;
        if (stat) stores.push({ path, mtimeNs: stat.mtimeNs });
        else queue.push(path);
      }
    }
    return stores.sort((a, b) => Number(a.mtimeNs - b.mtimeNs)).map(({ path }) => path);
  }

  [Symbol.dispose](): void {
    this.#top.close();
  }
}
