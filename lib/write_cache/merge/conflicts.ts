// What a merge does with a file on the disk that somebody else has made or changed: it keeps that too.
import type { Path } from "../../base/path.ts";
import { type Fd, O, openAt } from "../../linux/fd.ts";
import {
  AS_DIRECTORY,
  namesAt,
  removeDirectoryAt,
  statIfThere,
  unlinkAt,
} from "../../linux/files/beneath.ts";
import { diskSpace } from "../../linux/files/fs.ts";
import { fstat, type Stat } from "../../linux/files/stat.ts";
import type { Tick } from "../store/context.ts";
import { flushDisk } from "../store/disk.ts";
import { keepCopyAs, keepFile, keepNames } from "../store/kept.ts";
import { child } from "../store/snapshot.ts";

interface KeptStore {
  store: Fd;
  tick: Tick;
}

/**
 * Copies aside a file that is about to be written to. The change is most likely an earlier attempt's
 * half-done work, which must not take the room that finishes it. So a large file is only named.
 */
export function keepDiskVersion({ store, tick }: KeptStore, file: Fd, path: Path): void {
  const fits = fstat(file).allocatedBytes < diskSpace(store.procPath).freeBytes / 2;
  if (fits) keepCopyAs(store, "disk", file, path, tick);
  else keepNames(store, "rebuilt", [path]);
  flushDisk(store);
}

/**
 * Frees `name` in `parent`, which is `path` in the pin. Each file there is deleted if the plan knows it
 * to be expendable, and is moved to the kept directory otherwise.
 */
export function freeName(
  keeping: KeptStore,
  parent: Fd,
  name: Path,
  path: Path,
  isExpendable: (stat: Stat, path: Path) => boolean,
): void {
  keeping.tick();
  const stat = statIfThere(parent, name);
  if (stat === undefined) return;
  if (stat.kind !== "directory") {
    if (isExpendable(stat, path)) unlinkAt(parent, name);
    else keepFile(keeping.store, parent, name, path);
    return;
  }
  using directory = openAt(parent, name, AS_DIRECTORY | O.NOFOLLOW);
  for (const inner of namesAt(directory).keys()) {
    freeName(keeping, directory, inner, child(path, inner), isExpendable);
  }
  removeDirectoryAt(parent, name);
}
