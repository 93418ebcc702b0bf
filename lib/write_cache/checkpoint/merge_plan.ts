// What merging a snapshot would do to the disk copy. It looks only at what the merge would touch.
import { PackedMap, PackedSet, textCodec } from "../../base/packed_map.ts";
import { basename, type Path } from "../../base/path.ts";
import { type Fd, O } from "../../linux/fd.ts";
import { inParent, namesAt, NOT_THERE, openBeneath, unlinkAt } from "../../linux/files/beneath.ts";
import type { InodeHandle } from "../../linux/files/file_handle.ts";
import { fstat, lstat, type Stat } from "../../linux/files/stat.ts";
import { unless } from "../../linux/libc.ts";
import type { Tick } from "../store/context.ts";
import { findByHandle } from "../store/disk.ts";
import type { DiskDigests } from "../store/log_format.ts";
import {
  child,
  filesOf,
  LineDigest,
  type Node,
  parentOf,
  Rows,
  type Snapshot,
  TOP,
  UPPER,
} from "../store/snapshot.ts";

/** Early in a boot, before `recover`, programs add to these. No database depends on one. */
const LOG_NAME = /(\.log|^(sys|last|fail)log|^[bw]tmp|^messages|^dmesg)$/;
/** The journal of LevelDB and RocksDB. */
const NUMBERED_LOG = /^\d+\.log$/;

export interface MergePlan {
  /** Directories that are on the disk under another path, by their index in the snapshot. */
  moved: { index: number; from: Path }[];
  /** Where on the disk each directory is that is not new. */
  sources: PackedMap<Path, Path>;
  /** Stamps of the files that may be replaced or removed: unchanged since the pin began. */
  expendable: PackedSet;
  /** The expendable files that nothing needs any more, and the space that they take. */
  deleted: PackedSet<Path>;
  deletedBytes: number;
  /** By inode: files that give way to the disk's version, which is newer or has been cut short. */
  superseded: PackedSet;
  /** Differs if anything that the merge would touch has changed. */
  diskDigests: Required<DiskDigests>;
  /** The base of a file other than a log is not what that was compared with. */
  hasChangedBase: boolean;
}

interface PlanOptions {
  /** A file on the disk with a later ctime was changed behind the overlay's back. */
  sealedAtNs: bigint;
  /** Logs have changed since a crash, and the clock may not show which. */
  distrustsLogs?: boolean;
}

export function isLog(path: Path): boolean {
  return LOG_NAME.test(basename(path)) && !NUMBERED_LOG.test(basename(path));
}

/** Without the ctime, which the merge itself changes by linking and unlinking. */
export function stampOf(stat: Stat): string {
  return `${stat.inode}:${stat.size}:${stat.mtimeNs}`;
}

/** Where on the disk the overlay looks for a directory's other half. */
export function wantedSource(node: Node, natural: Path | undefined): Path | undefined {
  if (node.opaque) return undefined;
  if (node.redirect === undefined) return natural;
  if (node.redirect.startsWith("/")) return node.redirect.slice(1) as Path;
  return natural === undefined ? undefined : child(parentOf(natural), node.redirect);
}

/** Where on the disk an entry would be if it had not been renamed. */
export function naturalPlace(sources: MergePlan["sources"], path: Path): Path | undefined {
  const above = sources.get(parentOf(path));
  return above === undefined ? undefined : child(above, basename(path));
}

/** Looks at all that the merge would touch on the disk, and takes the digests of that. */
class Survey {
  readonly moved: MergePlan["moved"] = [];
  readonly sources: MergePlan["sources"] = new PackedMap(textCodec());
  readonly #seen = new LineDigest();
  readonly #seenWithoutLogs = new LineDigest();
  /** By row of the snapshot's table: 1 if the directory on the disk has that name. */
  readonly #isListed: Uint8Array;

  /**
   * `onRemoval` is told of each path whose file has to go, and `onLinked` of each file in `linked`.
   */
  constructor(
    readonly directory: Fd,
    readonly snapshot: Snapshot,
    readonly tick: Tick,
    readonly onRemoval?: (path: Path, stat: Stat) => void,
    readonly onLinked?: (node: Node, stat: Stat) => void,
  ) {
    const lastRow = snapshot.entries.rows.reduce((last, row) => Math.max(last, row), 0);
    this.#isListed = new Uint8Array(lastRow + 1);
  }

  run(): Required<DiskDigests> {
    this.#examineRemovals(this.#matchDirectories());
    for (const { handle, node } of this.snapshot.linked) {
      this.tick();
      const stat = statOfHandle(this.directory, handle);
      this.#seenWithoutLogs.add(this.#note(handle, stat));
      if (stat) this.onLinked?.(node, stat);
    }
    return { all: this.#seen.finish(), withoutLogs: this.#seenWithoutLogs.finish() };
  }

  #note(label: string, stat: Stat | undefined): string {
    const line = `${label}\0${stat?.inode}:${stat?.ctimeNs}`;
    this.#seen.add(line);
    return line;
  }

  /** Returns the names in it, in order, if it is a directory. */
  #examine(path: Path, mayExist = true): { stat?: Stat; names?: Rows<Path> } {
    this.tick();
    using file = mayExist
      ? unless(NOT_THERE, () => openBeneath(this.directory, path, O.PATH | O.NOFOLLOW))
      : undefined;
    const stat = file && fstat(file);
    const line = this.#note(path, stat);
    if (stat?.kind !== "directory") {
      if (!isLog(path)) this.#seenWithoutLogs.add(line);
      return { stat };
    }
    const found = unless(NOT_THERE, () => namesAt(file!)) ?? new PackedSet<Path>();
    const names = new Rows(found.sortedRows(), (row) => found.keyAt(row));
    this.#seenWithoutLogs.add(`${path}\0${stat.inode}:${stat.uid}:${stat.mode}:`);
    let separator = "";
    for (const name of names.values().filter((name) => !isLog(name))) {
      this.#seenWithoutLogs.extend(separator + name);
      separator = "/";
    }
    return { stat, names };
  }

  /** Returns whether `source` is a directory on the disk, which `path` then comes from. */
  #adopt(path: Path, source: Path, mayExist: boolean): boolean {
    const { names } = this.#examine(source, mayExist);
    if (names === undefined) return false;
    this.sources.set(path, source);
    const inLayer = child(UPPER, path);
    for (const name of names) {
      const row = this.snapshot.table.rowOf(child(inLayer, name));
      if (row >= 0) this.#isListed[row] = 1;
    }
    return true;
  }

  /** Returns the indexes of the entries that take the place of whatever the disk has there. */
  #matchDirectories(): number[] {
    const { entries } = this.snapshot;
    const replacing: number[] = [];
    this.sources.set(TOP, TOP);
    this.#adopt(TOP, TOP, true);
    for (const [index, { path, node }] of entries.entries()) {
      if (path === TOP) continue;
      const natural = naturalPlace(this.sources, path);
      const wanted = node.kind === "directory" ? wantedSource(node, natural) : undefined;
      const mayExist = wanted !== natural || this.#isListed[entries.rows[index]!] === 1;
      const source = wanted !== undefined && this.#adopt(path, wanted, mayExist)
        ? wanted
        : undefined;
      if (natural !== undefined && natural !== source) replacing.push(index);
      if (source !== undefined && source !== natural) this.moved.push({ index, from: source });
    }
    return replacing;
  }

  #examineRemovals(replacing: number[]): void {
    const { entries, table } = this.snapshot;
    const staying = new PackedSet(this.sources.values());
    // No recursion: any user can nest directories without end.
    const open: { path: Path; names: Rows<Path>; left: number }[] = [];
    const examine = (path: Path, mayExist: boolean) => {
      if (staying.has(path)) return;
      const { stat, names } = this.#examine(path, mayExist);
      if (names) open.push({ path, names, left: names.length });
      if (stat) this.onRemoval?.(path, stat);
    };
    for (const index of replacing.reverse()) {
      const row = entries.rows[index]!;
      const path = table.keyAt(row).slice(UPPER.length + 1) as Path;
      examine(naturalPlace(this.sources, path)!, this.#isListed[row] === 1);
      for (let last = open.at(-1); last !== undefined; last = open.at(-1)) {
        if (last.left === 0) open.pop();
        else examine(child(last.path, last.names.at(--last.left)), true);
      }
    }
  }
}

function statOfHandle(directory: Fd, handle: InodeHandle): Stat | undefined {
  using file = findByHandle(directory, handle, O.PATH);
  return file && fstat(file);
}

export function planMerge(
  directory: Fd,
  snapshot: Snapshot,
  { sealedAtNs, distrustsLogs }: PlanOptions,
  tick: Tick,
): MergePlan {
  const [expendable, superseded, deleted] = [
    new PackedSet(),
    new PackedSet(),
    new PackedSet<Path>(),
  ];
  let [deletedBytes, hasChangedBase] = [0, false];
  /** By inode on the disk: whether the base is as it was. */
  const bases = new PackedMap<string, boolean>();
  const noteIfExpendable = (stat: Stat): boolean => {
    const isExpendable = stat.kind !== "directory" && stat.ctimeNs <= sealedAtNs &&
      bases.get(`${stat.inode}`) !== false;
    if (isExpendable) expendable.add(stampOf(stat));
    return isExpendable;
  };
  const onRemoval = (path: Path, stat: Stat) => {
    if (distrustsLogs && isLog(path)) return;
    if (!noteIfExpendable(stat) || stat.links > 1 || bases.has(`${stat.inode}`)) return;
    if (deleted.add(path)) deletedBytes += stat.allocatedBytes;
  };
  let named: PackedSet | undefined;
  /** Removing one name of several copies the file up. That must not undo a change by another name. */
  const onLinked = (node: Node, stat: Stat) => {
    if (noteIfExpendable(stat)) return;
    named ??= namedInodes(snapshot);
    if (!named.has(node.inode) && stat.mtimeNs >= BigInt(node.mtimeNs)) superseded.add(node.inode);
  };

  for (const { path, node: { base, inode } } of filesOf(snapshot)) {
    if (base === undefined) continue;
    tick();
    const stat = statOfHandle(directory, base.handle);
    const isSame = String(stat?.ctimeNs) === base.ctimeNs;
    if (stat) bases.set(`${stat.inode}`, isSame);
    if (!isSame && !isLog(path)) hasChangedBase = true;
    if (stat && stat.size < base.size) superseded.add(inode);
    if (stat && isSame) noteIfExpendable(stat);
  }
  const survey = new Survey(directory, snapshot, tick, onRemoval, onLinked);
  const diskDigests = survey.run();
  const { moved, sources } = survey;
  return {
    moved,
    sources,
    expendable,
    deleted,
    deletedBytes,
    superseded,
    diskDigests,
    hasChangedBase,
  };
}

/** The inodes that have a name in the pin. */
export function namedInodes({ entries }: Snapshot): PackedSet {
  return new PackedSet(entries.values().map(({ node }) => node.inode));
}

export function digestDiskCopy(directory: Fd, snapshot: Snapshot, tick: Tick): DiskDigests {
  return new Survey(directory, snapshot, tick).run();
}

/**
 * After a crash. Undefined if more than logs have changed on the disk since the checkpoint: a
 * database from one side with a journal from the other is worse than either.
 */
export function planRecovery(
  directory: Fd,
  { snapshot, diskDigests }: { snapshot: Snapshot; diskDigests: DiskDigests | undefined },
  sealedAtNs: bigint,
  tick: Tick,
): MergePlan | undefined {
  const plan = planMerge(directory, snapshot, { sealedAtNs }, tick);
  if (plan.hasChangedBase) return undefined;
  if (diskDigests === undefined || plan.diskDigests.all === diskDigests.all) return plan;
  if (plan.diskDigests.withoutLogs !== diskDigests.withoutLogs) return undefined;
  return planMerge(directory, snapshot, { sealedAtNs, distrustsLogs: true }, tick);
}

/** Can be repeated, even after directories have moved. */
export function removeDeleted(
  directory: Fd,
  { deleted, expendable }: Pick<MergePlan, "deleted" | "expendable">,
  tick: Tick,
): void {
  for (const path of deleted.keys()) {
    tick();
    unless(NOT_THERE, () =>
      inParent(directory, path, (parent, name) => {
        if (expendable.has(stampOf(lstat(name, parent)))) unlinkAt(parent, name);
      }));
  }
}
