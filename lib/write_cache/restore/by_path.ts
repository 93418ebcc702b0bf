// Recovering a pin from a copy of its store, in which handles, inode numbers and ctimes mean nothing.
// The tree is made anew in the store, and takes the directory's place only when it is whole. A run that
// is cut short can be repeated.
import { Failure } from "../../base/errors.ts";
import { quote } from "../../base/escape.ts";
import { PackedMap, PackedSet } from "../../base/packed_map.ts";
import { basename, dirname, isWithin, join, type Path } from "../../base/path.ts";
import { UnreadableFile } from "../../base/stored.ts";
import { type Fd, O, openAt } from "../../linux/fd.ts";
import { openBeneath, removeTreeAt, renameAt, statIfThere } from "../../linux/files/beneath.ts";
import { unless } from "../../linux/libc.ts";
import type { Outcome } from "../outcome.ts";
import { backupStamp, DISK_COPY, type DiskList } from "../store/backup_view.ts";
import { type Context, type Tick, ticker } from "../store/context.ts";
import { flushDisk } from "../store/disk.ts";
import { keepFormer, publishKept } from "../store/kept.ts";
import { readListing, walk } from "../store/listing.ts";
import { HAS_LOG, LOG } from "../store/log_format.ts";
import { type LogContents, readLog } from "../store/log_reader.ts";
import { setProtection } from "../store/metadata.ts";
import { parentOf } from "../store/snapshot.ts";
import { type DiskCopy, NewTree, REBUILT } from "./new_tree.ts";
import {
  type Wanted,
  wantedOfCopy,
  wantedOfOverlay,
  wantedWithoutCheckpoint,
} from "./wanted_tree.ts";

/** What was in the directory's place lies in the store under this name, until the new tree is there. */
const FORMER = "former" as Path;
const MOST_NAMED = 3;

/** A store, and the directory that holds it. */
export interface FoundStore {
  home: Fd;
  store: Fd;
}

interface ComparedCopy extends DiskCopy {
  /** Whether the copy holds something that the pin did not begin with. */
  hasOthers: boolean;
  /**
   * What the pin's exceptions hold. Those files were never pinned, so any state of them is right.
   */
  excepted: DiskList["entries"];
}

function compareWithList(top: Fd | undefined, list: DiskList, tick: Tick): ComparedCopy {
  const compared: ComparedCopy = {
    top,
    intact: new PackedSet(),
    hasOthers: false,
    excepted: new PackedMap(),
  };
  const isExcepted = (path: Path) => list.record.except?.some((it) => isWithin(parentOf(path), it));
  for (const { path, stat } of top ? walk(top, list.record) : []) {
    tick();
    if (list.entries.get(path)?.stamp === backupStamp(stat)) compared.intact.add(path);
    else if (isExcepted(path)) {
      compared.excepted.set(path, { stamp: backupStamp(stat), handle: null });
    } else compared.hasOthers = true;
  }
  return compared;
}

function openIfThere(directory: Fd, name: Path): Fd | undefined {
  return unless(["ENOENT"], () => openAt(directory, name, O.PATH | O.NOFOLLOW));
}

function readCopiedLog(store: Fd, tick: Tick): LogContents | undefined {
  const otherWay = `The files as they were when pinned are in ${
    quote(join(store.path!, DISK_COPY))
  }`;
  if (statIfThere(store, HAS_LOG) && !statIfThere(store, LOG)) {
    throw new Failure(`the backup has left out ${quote(join(store.path!, LOG))}. ${otherWay}`);
  }
  try {
    return readLog(store, tick);
  } catch (error) {
    if (!(error instanceof UnreadableFile && error.isDamaged)) throw error;
    throw new Failure(`${error.clause}. Restore another backup. ${otherWay}`);
  }
}

function listWanted(
  { locations }: Context,
  store: Fd,
  list: DiskList,
  log: LogContents | undefined,
): Iterable<Wanted> {
  if (log === undefined) return wantedWithoutCheckpoint(list);
  if (!list.record.copy) return wantedOfOverlay(log.snapshot, list);
  return wantedOfCopy(log.snapshot, readListing(locations, list.record, store));
}

/** Returns why the tree is not whole, if it is not. */
function fillTree(tree: NewTree, wanted: Iterable<Wanted>, list: DiskList): string | undefined {
  const named: string[] = [];
  let missing = 0;
  for (const entry of wanted) {
    // tar and restic leave sockets out, and a server makes its own again.
    if (tree.add(entry) || (entry.source && list.entries.get(entry.source)?.stamp === "socket")) {
      continue;
    }
    if (missing++ < MOST_NAMED) named.push(quote(entry.path || basename(list.record.path)));
  }
  if (missing === 0) return undefined;
  const more = missing > named.length ? ` and ${missing - named.length} more` : "";
  return `what its checkpoint builds on is missing or changed for ${named.join(", ")}${more}`;
}

/** The store loses its name first, so that no later run takes what is left of it for a whole one. */
function removeCopiedStore({ home, store }: FoundStore, tick: Tick): void {
  const name = basename(store.path!);
  const spent = `${name}.recovered` as Path;
  removeTreeAt(home, spent, tick);
  renameAt(home, name, home, spent);
  flushDisk(home);
  removeTreeAt(home, spent, tick);
}

/** `place` is the pin's path from `home`. `onPlaced` is called once the directory is durable. */
export function recoverByPath(
  context: Context,
  found: FoundStore,
  list: DiskList,
  place: Path,
  onPlaced: () => void,
): Outcome {
  const { home, store } = found;
  const [path, name] = [join(home.path!, place), basename(place)];
  const tick = ticker(context, path, "merging");
  const log = readCopiedLog(store, tick);
  using parent = openBeneath(home, dirname(place), O.PATH | O.DIRECTORY);
  using present = openIfThere(parent, name);
  using former = openIfThere(store, FORMER);
  using shown = openIfThere(store, DISK_COPY);
  // A backup has the disk copy in the store. A snapshot, or the disk itself, has it in the pin's place.
  const inStore = compareWithList(shown, list, tick);
  const inPlace = compareWithList(former ?? present, list, tick);

  const diskCopy = inPlace.intact.size > inStore.intact.size ? inPlace : inStore;
  for (const [path, entry] of diskCopy.excepted) {
    list.entries.set(path, entry);
    diskCopy.intact.add(path);
  }

  removeTreeAt(store, REBUILT, tick);
  const tree = new NewTree(store, diskCopy, tick);
  const lack = fillTree(tree, listWanted(context, store, list, log), list);
  tree.finish(log?.frames);
  flushDisk(store);
  if (lack !== undefined) {
    throw new Failure(
      `${lack}. The backup has left that out, or ran while it changed. Restore another, or take ` +
        `all the other files from ${quote(join(store.path!, REBUILT))}`,
    );
  }

  if (present && former) keepFormer(store, parent, name, name);
  else if (present) renameAt(parent, name, store, FORMER);
  renameAt(store, REBUILT, parent, name);
  if (inPlace.hasOthers || (inPlace !== diskCopy && inPlace.excepted.size > 0)) {
    keepFormer(store, store, FORMER, name);
  }
  using placed = openAt(parent, name, O.PATH | O.NOFOLLOW);
  setProtection(placed, tree.entries, true);
  const kept = publishKept(home, store, list.record.id);
  flushDisk(home);
  onPlaced();
  removeCopiedStore(found, tick);
  if (log) return { path, result: "restored", toEpoch: log.epoch, kept };
  return { path, result: "no-checkpoint", toEpoch: Math.floor(list.record.pinnedAtEpoch), kept };
}
