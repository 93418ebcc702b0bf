// The steps of a copy pin's merge that change names. Each can be repeated from any point: first all
// that has to go leaves, and only then does anything arrive.
import { PackedMap, PackedSet, textCodec } from "../../../base/packed_map.ts";
import type { Path } from "../../../base/path.ts";
import { MiB } from "../../../base/units.ts";
import { type Fd, O, openAt } from "../../../linux/fd.ts";
import {
  ensureDirectoryAt,
  inParent,
  linkAt,
  namesAt,
  NOT_THERE,
  renameAt,
  statIfThere,
} from "../../../linux/files/beneath.ts";
import { changeMode, diskSpace } from "../../../linux/files/fs.ts";
import { fstat, type Stat } from "../../../linux/files/stat.ts";
import { hasErrno, type SystemError, unless } from "../../../linux/libc.ts";
import type { Tick } from "../../store/context.ts";
import { hasOwners } from "../../store/filesystems.ts";
import { openKept, refusalKeeper } from "../../store/kept.ts";
import { namesIn, openEntry, Stamps, statEntry } from "../../store/listing.ts";
import { createNode } from "../../store/metadata.ts";
import type { PinRecord } from "../../store/records.ts";
import { child, type Entry, type Node, parentOf, TOP } from "../../store/snapshot.ts";
import { freeName } from "../conflicts.ts";
import type { Changes, CopyPlan } from "./plan_file.ts";

/** How a filesystem says that it cannot hold a name, a link or a kind of file. */
// deno-fmt-ignore
const REFUSALS = [
  "EINVAL", "ENOENT", "EILSEQ", "ENAMETOOLONG", "EPERM", "EOPNOTSUPP", "EMLINK", "ENOSYS",
] as const;

const REPLACED = "replaced" as Path;
const SPECIAL = ["fifo", "socket", "char", "block"];

export interface Workplace {
  record: PinRecord;
  /** The disk copy. */
  top: Fd;
  store: Fd;
  /** Holds renamed files while they have no name, each under its inode number in RAM. */
  stage: Fd;
  tick: Tick;
}

/** Frees a name. A file without the expected stamp is somebody's work, and is kept. */
function discard(place: Workplace, path: Path, stamp?: string): void {
  place.tick();
  if (statEntry(place.top, path) === undefined) return;
  const isExpendable = (stat: Stat, found: Path) =>
    found === path && new Stamps(place.record).loose(stat) === stamp;
  inParent(place.top, path, (parent, name) => freeName(place, parent, name, path, isExpendable));
}

/** Afterwards the disk copy holds only what stays where it is. */
export function detachNames(place: Workplace, { originals, removals }: Changes): void {
  for (const [inode, { path, stays }] of originals) {
    place.tick();
    if (stays || statIfThere(place.stage, inode as Path)) continue;
    if (statEntry(place.top, path)?.kind === "directory") discard(place, path);
    unless(
      NOT_THERE,
      () =>
        inParent(place.top, path, (from, name) => renameAt(from, name, place.stage, inode as Path)),
    );
  }
  for (const { path, stamp } of removals) discard(place, path, stamp);
}

/** Moves the files that `replacements` replace into the store, or back over what has their names. */
export function moveReplaced(
  { top, store, tick }: Workplace,
  { entries, replacements }: CopyPlan,
  to: "store" | "back",
): void {
  if (replacements.size === 0) return;
  using held = ensureDirectoryAt(store, REPLACED);
  for (
    const { path, node } of entries.values().filter(({ node }) => replacements.has(node.inode))
  ) {
    tick();
    const inode = node.inode as Path;
    const isHeld = statIfThere(held, inode) !== undefined;
    unless(NOT_THERE, () =>
      inParent(top, path, (parent, name) => {
        if (to === "store" && !isHeld) renameAt(parent, name, held, inode);
        if (to === "back" && isHeld) renameAt(held, inode, parent, name);
      }));
  }
}

/** Gives each inode of a plan its names on the disk, with no data yet if it is new. */
export class Arrivals {
  /** By inode in RAM: its first name on the disk. Absent if the disk has refused them all. */
  readonly places = new PackedMap<string, Path>(textCodec());
  readonly #directories = new PackedSet<Path>();
  /** What those directories held before this run, in the filesystem's own spelling. */
  readonly #found = new PackedSet<Path>();

  constructor(readonly place: Workplace, readonly changes: Changes) {
    const { entries, originals } = changes;
    const keepsItsName = ({ path, node }: Entry) => {
      const original = originals.get(node.inode);
      return original?.stays && original.path === path;
    };
    const comesFirst = (entry: Entry) => entry.node.kind === "directory" || keepsItsName(entry);
    for (const entry of entries) if (comesFirst(entry)) this.#arrive(entry);
    for (const entry of entries) if (!comesFirst(entry)) this.#arrive(entry);
    for (const name of namesAt(place.stage).keys()) {
      using refused = openKept(place.store, "refused");
      renameAt(place.stage, name, refused, `inode.${name}` as Path);
    }
  }

  #arrive(entry: Entry): void {
    const { path, node } = entry;
    const { top, record, store, tick } = this.place;
    tick();
    const refuse = (reason: string) =>
      refusalKeeper(store, entry)(this.#describeRefusal(node), { reason });
    try {
      if (path !== TOP) {
        if (!this.#directories.has(parentOf(path))) return refuse("its directory was refused");
        // A FUSE server may make a regular file of any of these, which the kernel calls an I/O error.
        if (
          !hasOwners(record.copy!.filesystem) && SPECIAL.includes(node.kind) &&
          !this.#found.has(path)
        ) {
          return refuse("the disk holds no pipes, sockets or devices");
        }
        const isThere = statEntry(top, path) !== undefined;
        if (isThere && !this.#found.has(path)) {
          return refuse("the disk takes it for another");
        }
        this.#ensure(entry);
      }
      if (!this.places.has(node.inode)) this.places.set(node.inode, path);
      if (node.kind !== "directory") return;
      for (const name of namesIn(top, path, record)) this.#found.add(child(path, name));
      this.#directories.add(path);
    } catch (error) {
      // A directory of FAT holds only so many names, its root as few as 512.
      const isDirectoryFull = hasErrno(error, "ENOSPC") && !hasOwners(record.copy!.filesystem) &&
        diskSpace(store.procPath).freeBytes > MiB;
      if (!isDirectoryFull && !hasErrno(error, ...REFUSALS)) throw error;
      refuse((error as SystemError).reason);
    }
  }

  #describeRefusal({ kind, inode }: Node): string {
    const other = this.places.get(inode);
    if (other !== undefined) return `it, a further name of ${other}`;
    return kind === "file" ? `it; unless it has another name, its data is in inode.${inode}` : "it";
  }

  #ensure({ path, node }: Entry): void {
    const { top, stage, record } = this.place;
    const firstName = this.places.get(node.inode);
    using first = firstName === undefined ? undefined : openEntry(top, firstName, O.PATH);
    // On an overlay, this gives a file of the lower layer the inode that it will keep.
    if (first && node.kind === "file" && record.copy!.filesystem === "overlay") {
      changeMode(first.procPath, fstat(first).mode);
    }
    const staged = !first && statIfThere(stage, node.inode as Path);
    const present = statEntry(top, path);
    const isRight = first ? present?.inode === fstat(first).inode : present?.kind === node.kind;
    if (isRight && !staged) return;
    discard(this.place, path, this.changes.originals.get(node.inode)?.stamp);
    inParent(top, path, (parent, name) => {
      if (first) linkAt(first, parent, name);
      else if (staged) renameAt(stage, node.inode as Path, parent, name);
      else createNode(parent, name, node);
    });
  }

  /** Opens a regular file, wherever it has ended up. */
  open({ inode }: Node, flags: number): Fd {
    const { top, store } = this.place;
    const path = this.places.get(inode);
    if (path !== undefined) return openEntry(top, path, flags);
    using refused = openKept(store, "refused");
    return openAt(refused, `inode.${inode}` as Path, flags | O.CREAT);
  }
}
