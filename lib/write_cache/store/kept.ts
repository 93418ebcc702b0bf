// The kept directory: where a merge leaves what it could not put in place, so that nothing is lost.
import { hash } from "node:crypto";
import { basename, isWithin, join, type Path } from "../../base/path.ts";
import { type Fd, O, open, openAt } from "../../linux/fd.ts";
import {
  ensureDirectoryAt,
  linkAt,
  listAt,
  NOT_THERE,
  openBeneath,
  removeDirectoryAt,
  removeTreeAt,
  renameAt,
  statIfThere,
  unlinkAt,
} from "../../linux/files/beneath.ts";
import { syncFilesystem, truncate } from "../../linux/files/extents.ts";
import { fstat } from "../../linux/files/stat.ts";
import { hasErrno, unless } from "../../linux/libc.ts";
import type { Tick } from "./context.ts";
import { copyData } from "./file_data.ts";
import type { OnRefused } from "./metadata.ts";
import { randomName } from "./records.ts";
import { type Entry, filesOf, type Node, type Snapshot, UPPER } from "./snapshot.ts";

const KEPT = "kept" as Path;
const MAX_STEM_BYTES = 240;

/**
 * - checkpoint, disk: that side's version of what was changed on both
 * - rebuilt: the names of files whose checkpoint was applied to a disk copy that had changed
 * - refused: descriptions of what the disk cannot hold
 * - incomplete: the names of files that a power cut caught on their way from RAM
 * - unsaved: the files of a RAM disk that has failed
 * - former: what a restored backup had in the pin's place
 */
export type KeptPart =
  | "checkpoint"
  | "disk"
  | "rebuilt"
  | "refused"
  | "incomplete"
  | "unsaved"
  | "former";

export interface Kept {
  path: Path;
  parts: KeptPart[];
}

/** Moves the store's `kept` directory, if it has or had one, into `home`. */
export function publishKept(home: Fd, store: Fd | undefined, id: string): Kept | undefined {
  let name = `ramcache-kept-${id}` as Path;
  const present = statIfThere(home, name);
  if (store && statIfThere(store, KEPT)) {
    // Whoever owns `home` can read the id in the mount table, and take the name.
    if (present) name = `${name}.${randomName()}` as Path;
    renameAt(store, KEPT, home, name);
  } else if (present?.uid !== 0) return undefined;
  const parts = unless(NOT_THERE, () => listAt(home, name)) ?? [];
  return {
    path: join(home.path!, name),
    parts: parts.map(({ name }) => name as string as KeptPart),
  };
}

/** What the first step of a merge has kept counts only once the merge is sure to happen. */
export function takeKeptFromStage(stage: Fd, store: Fd): void {
  if (!statIfThere(stage, KEPT)) return;
  using from = ensureDirectoryAt(stage, KEPT);
  using to = ensureDirectoryAt(store, KEPT); // it may hold "unsaved" already
  for (const { name } of listAt(from)) renameAt(from, name, to, name);
  removeDirectoryAt(stage, KEPT);
}

/** Makes the directories `names` in that part of `kept`, and opens the last. */
export function openKept(store: Fd, part: KeptPart, names: readonly string[] = []): Fd {
  return [KEPT, part, ...names].reduce((above, name) => {
    using _done = above === store ? undefined : above;
    return ensureDirectoryAt(above, name as Path);
  }, store);
}

/** Makes that part of `kept`, without what an earlier try has left in it. */
export function emptyKept(store: Fd, part: KeptPart): void {
  using kept = ensureDirectoryAt(store, KEPT);
  removeTreeAt(kept, part as Path);
  openKept(store, part).close();
}

function unusedName(directory: Fd, wanted: string): Path {
  let name = wanted as Path;
  for (let n = 2; statIfThere(directory, name); n++) {
    name = `${wanted.slice(0, MAX_STEM_BYTES)}.${n}` as Path;
  }
  return name;
}

/** Moves the disk's version of `path`, which is `name` in `parent`, out of a merge's way. */
export function keepFile(store: Fd, parent: Fd, name: Path, path: Path): void {
  using directory = openKept(store, "disk", path.split("/").slice(0, -1));
  renameAt(parent, name, directory, unusedName(directory, name));
}

/** Moves `name` in `parent` to the kept directory, where it is called `keptName`. */
export function keepFormer(store: Fd, parent: Fd, name: Path, keptName: Path): void {
  using directory = openKept(store, "former");
  renameAt(parent, name, directory, unusedName(directory, keptName));
}

/** An entry as `nodesOf` gives it, with its path in the pin if it has one. */
export function withPathInPin({ path, node }: Entry): Entry {
  const name = isWithin(path, UPPER) ? path.slice(UPPER.length + 1) : `inode.${node.inode}`;
  return { path: name as Path, node };
}

export function keepCopy(store: Fd, part: KeptPart, file: Fd, entry: Entry, tick: Tick): void {
  keepCopyAs(store, part, file, withPathInPin(entry).path, tick);
}

/** A copy that fails is removed, so that trying again does not fill the disk. */
export function keepCopyAs(store: Fd, part: KeptPart, file: Fd, path: Path, tick: Tick): void {
  using directory = openKept(store, part, path.split("/").slice(0, -1));
  const name = unusedName(directory, basename(path));
  using copy = openAt(directory, name, O.RDWR | O.CREAT | O.EXCL);
  const { size } = fstat(file);
  try {
    copyData(file, copy, size, tick);
    truncate(copy, size);
  } catch (error) {
    unlinkAt(directory, name);
    throw error;
  }
}

/**
 * Copies what can still be read of the changed files in a RAM disk that has failed. Programs may be
 * changing them. On a full disk it copies those that fit, and then throws.
 */
export function keepUnsaved(store: Fd, layers: Fd, snapshot: Snapshot, tick: Tick): void {
  emptyKept(store, "unsaved");
  syncFilesystem(store); // freed blocks can be used again only after a commit
  let noRoom;
  for (const entry of filesOf(snapshot).filter(({ node }) => !node.metacopy)) {
    try {
      using found = openBeneath(layers, entry.path, O.PATH | O.NOFOLLOW);
      if (fstat(found).kind !== "file") continue;
      using file = open(found.procPath, O.RDONLY | O.NOATIME);
      keepCopy(store, "unsaved", file, entry, tick);
    } catch (error) {
      if (hasErrno(error, "ENOSPC", "EDQUOT")) noRoom = error;
      else if (!hasErrno(error, "EIO", ...NOT_THERE)) throw error;
    }
  }
  syncFilesystem(store);
  if (noRoom) throw noRoom;
}

export function keepPinVersion(store: Fd, file: Fd, { inode }: Node): void {
  using directory = openKept(store, "checkpoint");
  unless(["EEXIST"], () => linkAt(file, directory, `inode.${inode}` as Path));
}

function keepJson(store: Fd, part: KeptPart, value: object): void {
  const text = JSON.stringify(value, null, 2) + "\n";
  using directory = openKept(store, part);
  const name = `${hash("sha256", text).slice(0, 16)}.json` as Path; // the same on each try
  using file = openAt(directory, name, O.WRONLY | O.CREAT | O.TRUNC);
  file.writeAll(text);
}

/** Names and values have one character for each byte. */
export function refusalKeeper(store: Fd, { path, node }: Entry): OnRefused {
  const { kind, uid, gid, mode, mtimeNs, target, xattrs, flags } = node;
  return (refused, { reason }) =>
    keepJson(store, "refused", {
      path,
      refused,
      reason,
      kind,
      uid,
      gid,
      mode,
      mtimeNs,
      target,
      xattrs,
      flags,
    });
}

export function keepList(store: Fd, part: "rebuilt" | "incomplete", files: Iterable<Entry>): void {
  keepNames(store, part, Array.from(files, (file) => withPathInPin(file).path));
}

export function keepNames(store: Fd, part: "rebuilt" | "incomplete", paths: readonly Path[]): void {
  if (paths.length > 0) keepJson(store, part, paths);
}
