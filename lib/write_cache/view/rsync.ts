// The two runs of rsync: a target into RAM, and the changed parts of its files back.
//
// It gets no file with holes. It would read them, which takes hours for a large `lastlog`, and in
// 3.2 `--sparse --inplace` leaves old bytes where a file now ends in zeros.
import { type Path, pathBytes, toText } from "../../base/path.ts";
import type { Locations } from "../../config/locations.ts";
import { type Fd, open } from "../../linux/fd.ts";
import { replaceFile } from "../../linux/files/fs.ts";
import { fstat, identityOf, stat } from "../../linux/files/stat.ts";
import { unless } from "../../linux/libc.ts";
import { requireProgram, runSync } from "../../linux/process/process.ts";
import { bindInArea, ramPaths } from "../store/ram_area.ts";
import type { PinRecord } from "../store/records.ts";

/** rsync takes paths, so it gets a mount that only root can reach, and that no link leads out of. */
export function bindForRsync(locations: Locations, { id }: PinRecord, target: Fd): void {
  bindInArea(target, ramPaths(locations, id).lower, ["noatime", "nodev", "nosuid", "nosymfollow"]);
}

/** False if that mount has gone, or another disk has taken the place of the one that it shows. */
export function rsyncReaches(locations: Locations, { id }: PinRecord, target: Fd): boolean {
  const lower = unless(["ENOENT"], () => stat(ramPaths(locations, id).lower));
  return lower !== undefined && identityOf(lower) === identityOf(fstat(target));
}

/**
 * An rsync outlives a ramcache that is killed, so each run holds a lock that the next one waits
 * for.
 */
export function waitForRsync(locations: Locations, { id }: PinRecord): void {
  using lock = unless(["ENOENT"], () => open(ramPaths(locations, id).rsyncLock));
  lock?.lock("exclusive");
}

function rsync(locations: Locations, record: PinRecord, way: "in" | "back", flags: string[]): void {
  const { lower, copy, rsyncLock } = ramPaths(locations, record.id);
  const ends = (way === "in" ? [lower, copy] : [copy, lower])
    .map((path) => toText(path) + (record.copy!.isFile ? "" : "/"));
  runSync(["flock", toText(rsyncLock), requireProgram("rsync"), "--quiet", ...flags, ...ends]);
}

/** Copies whatever is not in RAM yet. */
export function rsyncIn(locations: Locations, record: PinRecord): void {
  rsync(locations, record, "in", [
    ...["--archive", "--hard-links", "--numeric-ids", "--ignore-existing", "--inplace"],
    `--exclude=/${record.storeName}`,
  ]);
}

/** Writes data into files that exist on the disk, and only the blocks that differ. */
export function rsyncBack(locations: Locations, record: PinRecord, files: readonly Path[]): void {
  const { rsyncList } = ramPaths(locations, record.id);
  // Without "./", a name that starts with "#" or ";" is taken for a comment.
  const list = pathBytes(files.map((path) => `./${path}\0`).join("") as Path);
  replaceFile(rsyncList, list, { mode: 0o600, durable: false });
  rsync(locations, record, "back", [
    ...["--inplace", "--ignore-times", "--no-whole-file"],
    ...record.copy!.isFile
      ? []
      : ["--no-implied-dirs", "--from0", `--files-from=${toText(rsyncList)}`],
  ]);
}
