// From the directories that are written to the places that a user knows, and could pin.
//
// A place is all of one application's data. A database must be pinned whole: after a power cut, a log
// that went back beside tables that did not would leave it damaged.
import { Failure, ignoring } from "../../base/errors.ts";
import { basename, dirname, isWithin, join, type Path } from "../../base/path.ts";
import { exists } from "../../linux/files/fs.ts";
import { lstat } from "../../linux/files/stat.ts";
import { type Mount, mountHolding } from "../../linux/mounts/mount_table.ts";
import type { DirectoryWear } from "../../protocol/wear.ts";
import { combine, heaviestFirst } from "./amounts.ts";

/** Where distributions and container engines put each application's data. The first match counts. */
const KNOWN_PLACES = [
  /^.*?\/(overlay2?\/[0-9a-f]{64}|(\w+-)?containers\/[0-9a-f]{64}|snapshots\/\d+)(?=\/|$)/,
  /^.*?\/volumes\/[^/]+\/_data(?=\/|$)/,
  /^.*?\/var\/log(?=\/|$)/,
  /^.*?\/var\/(lib|cache|spool|snap)\/(private\/)?[^/]+/,
  /^\/etc\/[^/]+/,
];
/** A file at the top of a database: PostgreSQL, MySQL, MariaDB, MongoDB, Prometheus, InfluxDB. */
const DATABASE_MARKS = [
  "PG_VERSION",
  "ibdata1",
  "aria_log_control",
  "WiredTiger",
  "queries.active",
  "influxd.bolt",
];
/** A directory with such a name is only a part of the database above it. */
const PART_OF_DATABASE = /^(.*[._-])?(wal|xlog|binlog|commitlog|translog|redo|appendonlydir)$/i;
/** Accounts below this belong to services, each of which owns one tree. */
const FIRST_PERSON_UID = 1000;

export interface PlaceWear extends DirectoryWear {
  /** The directories in it that were written. */
  parts: DirectoryWear[];
}

/** What `placeOf` has to know of the disk. */
export interface Surroundings {
  mountPoint: Path;
  ownerOf(directory: Path): number | undefined;
  has(directory: Path, name: string): boolean;
}

export function placeOf(directory: Path, { mountPoint, ownerOf, has }: Surroundings): Path {
  const known = KNOWN_PLACES.values().map((pattern) => pattern.exec(directory)?.[0]).find(Boolean);
  if (known !== undefined) return isWithin(known as Path, mountPoint) ? known as Path : mountPoint;
  const owner = ownerOf(directory) ?? 0;
  let isOwned = owner > 0 && owner < FIRST_PERSON_UID;
  let place = directory;
  for (let at = directory; at !== mountPoint && at !== dirname(at); at = dirname(at)) {
    const parent = dirname(at);
    isOwned &&= ownerOf(parent) === owner;
    const belongsToParent = isOwned || PART_OF_DATABASE.test(basename(at)) ||
      DATABASE_MARKS.some((name) => has(parent, name));
    if (belongsToParent) place = parent;
  }
  return place;
}

/** The heaviest come first. */
export function groupByPlace(
  directories: readonly DirectoryWear[],
  mounts: readonly Mount[],
): PlaceWear[] {
  const places = Map.groupBy(heaviestFirst(directories), ({ path }) =>
    placeOf(path, {
      mountPoint: mountHolding(path, mounts)?.point ?? path,
      ownerOf: (directory) => ignoring(Failure, () => lstat(directory).uid),
      has: (directory, name) => ignoring(Failure, () => exists(join(directory, name))) ?? false,
    }));
  return heaviestFirst(
    [...places].map(([path, parts]) => ({ ...parts.reduce(combine), path, parts })),
  );
}
