// The listing: what a copy pin's target held when it was pinned, and which inode in RAM each name
// became. It lies in the RAM disk, and from the first checkpoint on in the store too.
import { zstdDecompressSync } from "node:zlib";
import * as v from "valibot";
import { Failure, ignoring } from "../../base/errors.ts";
import { type Codec, PackedMap, PackedSet, textCodec } from "../../base/packed_map.ts";
import { join, type Path } from "../../base/path.ts";
import { parseStored, pathSchema, UnreadableFile } from "../../base/stored.ts";
import type { Locations } from "../../config/locations.ts";
import { type Fd, O, open } from "../../linux/fd.ts";
import { namesAt, NOT_THERE, openBeneath } from "../../linux/files/beneath.ts";
import { exists, readLargeFile, replaceFile } from "../../linux/files/fs.ts";
import { fstat, type Stat } from "../../linux/files/stat.ts";
import { unless } from "../../linux/libc.ts";
import { hasOwners } from "./filesystems.ts";
import { ramPaths } from "./ram_area.ts";
import type { PinRecord } from "./records.ts";
import { readRows, rowSink, writeRows } from "./row_file.ts";
import { child, type Entry, Rows, type Snapshot, TOP } from "./snapshot.ts";
import { integerText } from "./stored_files.ts";

const LISTING = "listing.rows";
const LISTING_OF_FORMAT_2 = "listing";
/** The stamp of every directory. Its entries tell what has changed in it. */
export const DIRECTORY = "directory";
const FAT_TIME_NS = 2_000_000_000n;

const LISTED = v.object({
  path: pathSchema,
  /** As `Stamps.strict` gives it. */
  stamp: v.string(),
  /** These are of the inode in RAM. */
  inode: integerText,
  birthNs: integerText,
  ctimeNs: integerText,
});
export type Listed = v.InferOutput<typeof LISTED>;

const TEXT = textCodec<string>();
const LISTED_CODEC: Codec<Omit<Listed, "path">> = {
  encode: ({ stamp, inode, birthNs, ctimeNs }) =>
    TEXT.encode(`${stamp},${inode},${birthNs},${ctimeNs}`),
  decode(bytes) {
    const [stamp = "", inode = "", birthNs = "", ctimeNs = ""] = TEXT.decode(bytes).split(",");
    return { stamp, inode, birthNs, ctimeNs };
  },
};

export class Listing {
  readonly byPath = new PackedMap<Path, Omit<Listed, "path">>(LISTED_CODEC);
  /** By inode in RAM: the row of its first name. */
  readonly #firstRows = new PackedMap<string, number>();

  add({ path, ...listed }: Listed): void {
    const row = this.byPath.set(path, listed);
    if (!this.#firstRows.has(listed.inode)) this.#firstRows.set(listed.inode, row);
  }

  /** The entry of an inode in RAM, under its first name. */
  ofInode(inode: string): Listed | undefined {
    const row = this.#firstRows.get(inode);
    if (row === undefined) return undefined;
    return { path: this.byPath.keyAt(row), ...this.byPath.valueAt(row) };
  }
}

/** Text that differs if a file on the disk has changed. */
export class Stamps {
  readonly #isExact: boolean;

  constructor(record: PinRecord) {
    this.#isExact = hasOwners(record.copy?.filesystem);
  }

  /** Without the ctime, which a merge itself changes by renaming and unlinking. */
  loose({ kind, size, mtimeNs }: Pick<Stat, "size" | "mtimeNs"> & { kind?: string }): string {
    if (kind === DIRECTORY) return DIRECTORY;
    return `${kind} ${size} ${this.#isExact ? mtimeNs : mtimeNs / FAT_TIME_NS}`;
  }

  strict(stat: Stat): string {
    return this.loose(stat) + (this.#isExact && stat.kind !== DIRECTORY ? ` ${stat.ctimeNs}` : "");
  }
}

/** `top` is what was pinned, on the disk or in RAM. It may be a file. */
export function openEntry(top: Fd, path: Path, flags: number): Fd {
  return path === TOP ? open(top.procPath, flags) : openBeneath(top, path, flags | O.NOFOLLOW);
}

export function statEntry(top: Fd, path: Path): Stat | undefined {
  // A filesystem says EINVAL and the like of a name that it cannot hold.
  using file = unless(
    [...NOT_THERE, "EINVAL", "EILSEQ", "ENAMETOOLONG"],
    () => openEntry(top, path, O.PATH),
  );
  return file && fstat(file);
}

/** The names in a directory of the disk copy, without the store. */
export function namesIn(top: Fd, path: Path, { storeName }: PinRecord): IteratorObject<Path> {
  const names = unless(NOT_THERE, () => namesAt(top, path)) ?? new PackedSet<Path>();
  return names.keys().filter((name) => path !== TOP || name !== storeName);
}

/** Every path of the disk copy, each directory before what it holds. `file` lasts until the next. */
export function* walk(
  top: Fd,
  record: PinRecord,
  notEntered: readonly Path[] = [],
): Generator<{ path: Path; stat: Stat; file: Fd }> {
  for (const queue = [TOP]; queue.length > 0;) {
    const path = queue.pop()!;
    using file = unless(NOT_THERE, () => openEntry(top, path, O.PATH));
    if (file === undefined) continue;
    const stat = fstat(file);
    yield { path, stat, file };
    if (stat.kind !== "directory" || notEntered.includes(path)) continue;
    for (const name of namesIn(top, path, record)) queue.push(child(path, name));
  }
}

/** The copy is the one entry of `upper`. Returns it and all in it, with paths from there. */
export function entriesOfCopy({ entries }: Snapshot): Rows<Entry> {
  const prefixLength = entries.at(1).path.length + 1;
  return new Rows(entries.rows.subarray(1), (row) => {
    const { path, node } = entries.read(row);
    return { path: path.slice(prefixLength) as Path, node };
  });
}

function inRam(locations: Locations, { id }: PinRecord): Path {
  return join(ramPaths(locations, id).layers, LISTING);
}

export function writeListing(
  locations: Locations,
  record: PinRecord,
  entries: Iterable<Listed>,
): void {
  writeRows(inRam(locations, record), {}, { entries }, { durable: false });
}

export function saveListing(locations: Locations, record: PinRecord, store: Fd): void {
  const file = join(store.procPath, LISTING);
  if (!exists(file)) replaceFile(file, readLargeFile(inRam(locations, record)), { mode: 0o600 });
}

function read(file: Path, shown: Path): Listing | undefined {
  const listing = new Listing();
  const sinks = { entries: rowSink(LISTED, (listed) => listing.add(listed)) };
  return readRows(file, shown, v.object({}), sinks) && listing;
}

function readFormat2(store: Fd): Listing {
  const packed = readLargeFile(join(store.procPath, LISTING_OF_FORMAT_2));
  const shown = join(store.path!, LISTING_OF_FORMAT_2);
  let text;
  try {
    text = zstdDecompressSync(packed).toString();
  } catch {
    throw new UnreadableFile(shown, "it is damaged", true);
  }
  const schema = v.object({ entries: v.array(LISTED) });
  const listing = new Listing();
  for (const listed of parseStored(text, { versions: [2], schema }, shown).entries) {
    listing.add(listed);
  }
  return listing;
}

/** Reads the listing from RAM, or from the store if RAM is lost or has failed. */
export function readListing(locations: Locations, record: PinRecord, store: Fd): Listing {
  const file = inRam(locations, record);
  return ignoring(Failure, () => read(file, file)) ??
    read(join(store.procPath, LISTING), join(store.path!, LISTING)) ?? readFormat2(store);
}
