// Steam libraries on disks that no root leads to. Any user can write the file that lists them.
import { basename, join, normalize, type Path, pathFromBytes, ROOT } from "../../base/path.ts";
import { MiB } from "../../base/units.ts";
import { tryReading, tryStat } from "../../linux/files/reading.ts";
import type { Mount } from "../../linux/mounts/mount_table.ts";
import { isRemote } from "../../linux/mounts/remote.ts";
import type { Inventory } from "./inventory.ts";
import { whyNotReached } from "./left_out.ts";
import { Lookups } from "./lookups.ts";

const LIST = "libraryfolders.vdf";
const LIST_DIRECTORIES = ["steamapps", "config"];
const GAMES = "steamapps";
/** A real list takes about 30 bytes for each game. */
const MOST = { listBytes: MiB, lists: 64, librariesInAList: 16 };
/** Until 2021 a library's number was the key of its path. */
const ENTRY = /^[ \t]*"(?:path|\d+)"[ \t]+"(\/(?:[^"\\\n\0]|\\["\\]){1,1024})"/gim;

/** Where each library keeps its games. `text` has one character for each byte. */
export function parseLibraryList(text: string): Path[] {
  return text.matchAll(ENTRY).take(MOST.librariesInAList)
    .map(([, path]) => normalize(join(path!.replace(/\\(.)/g, "$1") as Path, GAMES))).toArray();
}

function readList(path: Path): Path[] {
  const bytes = tryReading(
    path,
    (file, { kind }) => kind === "file" && file.readAll(MOST.listBytes),
  );
  return bytes ? parseLibraryList(pathFromBytes(bytes)) : [];
}

/** The libraries that the lists on one disk name, as they are spelled there. */
export function listedLibraries(inventory: Inventory, disk: number): Path[] {
  const { directories, files } = inventory;
  const mayHoldList = directories.name.subarray(0, inventory.directoryCount).map((name, at) =>
    Number(
      directories.disk[at] === disk && LIST_DIRECTORIES.includes(basename(inventory.nameAt(name))),
    )
  );
  const lists: Path[] = [];
  for (let file = 0; file < inventory.fileCount && lists.length < MOST.lists; file++) {
    if (!mayHoldList[files.directory[file]!]) continue;
    if (inventory.nameAt(files.name[file]!) === LIST) lists.push(inventory.pathOf(file));
  }
  return [...new Set(lists.flatMap(readList))];
}

/** A symlink must not turn some other directory into a library. */
function isUsable(path: Path, mounts: readonly Mount[]): boolean {
  if (basename(path) !== GAMES || isRemote(path, mounts)) return false;
  return tryStat(path)?.kind === "directory" && whyNotReached(path, [ROOT]) === undefined;
}

export class SteamLibraries {
  #listed: readonly Path[] = [];
  readonly #lookups = new Lookups((path, mounts) => isUsable(path, mounts) ? [path] : []);

  /** Returns whether they differ from those before. */
  setListed(listed: readonly Path[]): boolean {
    const differ = listed.join("\0") !== this.#listed.join("\0");
    this.#listed = listed;
    if (differ) this.#lookups.clear();
    return differ;
  }

  /** The canonical paths of those that are there. */
  find(mounts: readonly Mount[]): Path[] {
    return this.#listed.flatMap((listed) => this.#lookups.get(listed, mounts));
  }
}
