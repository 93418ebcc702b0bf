// Keeping both versions of a copy pin's files.
import { PackedMap, textCodec } from "../../../base/packed_map.ts";
import { basename, type Path } from "../../../base/path.ts";
import { type Fd, O, openAt } from "../../../linux/fd.ts";
import { NOT_THERE } from "../../../linux/files/beneath.ts";
import { fstat } from "../../../linux/files/stat.ts";
import { unless } from "../../../linux/libc.ts";
import type { Tick } from "../../store/context.ts";
import { flushDisk } from "../../store/disk.ts";
import { copyData } from "../../store/file_data.ts";
import { hasOwners } from "../../store/filesystems.ts";
import { emptyKept, keepNames, openKept } from "../../store/kept.ts";
import { openEntry, Stamps } from "../../store/listing.ts";
import type { PinRecord } from "../../store/records.ts";
import {
  type Entry,
  firstNames,
  type Node,
  parentOf,
  type Rows,
  TOP,
} from "../../store/snapshot.ts";
import { keepDiskVersion } from "../conflicts.ts";
import type { SavedData } from "../saved_state.ts";
import { writeFromLog } from "./data.ts";
import type { Workplace } from "./names.ts";
import type { Changes } from "./plan_file.ts";

export function keptPath(record: PinRecord, { path }: Entry): Path {
  return path || basename(record.path);
}

/** The files that have been written to, or might have been. */
export function rewrittenFiles(changes: Changes): Rows<Entry> {
  return firstNames(changes.entries).filter(({ node }) => !node.metacopy);
}

export function openOriginal(top: Fd, { originals }: Changes, { inode }: Node): Fd | undefined {
  const original = originals.get(inode);
  using found = original && unless(NOT_THERE, () => openEntry(top, original.path, O.PATH));
  const isFile = found && fstat(found).kind === "file";
  return isFile ? openEntry(found, TOP, O.RDONLY | O.NOATIME) : undefined;
}

/** Writes the changed files of a checkpoint to the kept directory. `top` is the disk copy. */
export function keepCheckpoint(
  record: PinRecord,
  store: Fd,
  top: Fd | undefined,
  changes: Changes & SavedData,
  tick: Tick,
  framesDone = 0,
): void {
  const files = rewrittenFiles(changes).filter(({ node }) => node.content !== undefined);
  const paths = new PackedMap<string, Path>(textCodec());
  for (const file of files) paths.set(file.node.inode, keptPath(record, file));
  const openFile = (node: Node, flags: number = O.RDWR) => {
    const path = paths.get(node.inode)!;
    using parent = openKept(store, "checkpoint", parentOf(path).split("/").filter(Boolean));
    return openAt(parent, basename(path), flags);
  };
  const create = (node: Node) => openFile(node, O.RDWR | O.CREAT | O.EXCL);
  emptyKept(store, "checkpoint");
  for (const { node } of files) {
    const named = unless(["EINVAL", "EILSEQ", "EEXIST", ...NOT_THERE], () => create(node));
    if (named === undefined) paths.set(node.inode, `inode.${node.inode}` as Path);
    using file = named ?? create(node);
    using base = top && openOriginal(top, changes, node);
    if (base) copyData(base, file, node.size, tick);
  }
  writeFromLog(store, changes, files, openFile, tick, { framesDone });
  const mixed = files.values().filter(({ node }) =>
    framesDone > 0 || (node.base && !changes.originals.get(node.inode)?.stamp)
  );
  keepNames(store, "rebuilt", Array.from(mixed, ({ node }) => paths.get(node.inode)!));
  flushDisk(store);
}

/** Copies aside the files that are about to be written to, if they hold what we did not put there. */
export function keepOthersChanges(
  { record, store, tick }: Workplace,
  changes: Changes,
  openFile: (node: Node) => Fd | undefined,
): void {
  const stamps = new Stamps(record);
  for (const entry of rewrittenFiles(changes)) {
    const { node } = entry;
    using file = openFile(node);
    if (file === undefined) continue;
    const stat = fstat(file);
    // Our own writes from frames are followed by the file's final mtime.
    const size = hasOwners(record.copy!.filesystem) ? stat.size : node.size;
    const finished = stamps.loose({ ...node, size, mtimeNs: BigInt(node.mtimeNs) });
    const isOurs = [changes.originals.get(node.inode)?.stamp, finished].includes(
      stamps.loose(stat),
    );
    if (!isOurs && stat.size > 0) keepDiskVersion({ store, tick }, file, keptPath(record, entry));
  }
}
