// Looks at the places that were written, to give the choice its facts.
import { Failure, failureOf, ignoring } from "../../base/errors.ts";
import { dirname, isWithin, join, overlaps, type Path, toPath } from "../../base/path.ts";
import type { Locations } from "../../config/locations.ts";
import { isPinMount } from "../../config/pin_names.ts";
import { listDirectory } from "../../linux/files/directory.ts";
import { exists } from "../../linux/files/fs.ts";
import { lstat } from "../../linux/files/stat.ts";
import { type Mount, mountHolding, readMounts } from "../../linux/mounts/mount_table.ts";
import type { Measurement } from "../../protocol/wear.ts";
import { checkContents, checkPlace, checkTarget } from "../checks/eligibility.ts";
import { WorkingSet } from "../checks/working_set.ts";
import { openTarget } from "../store/disk.ts";
import { FOR_OVERLAYS } from "../store/filesystems.ts";
import { Refusal } from "../store/refusal.ts";
import { LEFT_UNPINNED } from "../store/status_lists.ts";
import { groupByPlace, type PlaceWear } from "../wear/places.ts";
import { type Candidate, type Circumstances, rank } from "./choice.ts";
import { whyRuledOut } from "./ruled_out.ts";

const TEMPORARY = ["/tmp", "/var/tmp"].map(toPath);
/** How many directories of a place, and of the level below it, are looked at for their names. */
const MAX_LOOKS = 64;

function reasonOf(failure: Failure | undefined): string | undefined {
  return failure instanceof Refusal ? failure.reason : failure?.message;
}

function subdirectoriesOf(path: Path): Path[] {
  return (ignoring(Failure, () => listDirectory(path)) ?? [])
    .filter(({ kind }) => kind === "directory").slice(0, MAX_LOOKS)
    .map(({ name }) => join(path, name));
}

/** PostgreSQL can keep its log or some tables elsewhere, and those would not go back with the pin. */
function isPartOfCluster(directory: Path): boolean {
  return ignoring(Failure, () => {
    if (exists(join(directory, "archive_status"))) {
      return !exists(join(dirname(directory), "PG_VERSION"));
    }
    return exists(join(directory, "PG_VERSION")) &&
      (lstat(join(directory, "pg_wal")).kind === "symlink" ||
        listDirectory(join(directory, "pg_tblspc")).length > 0);
  }) ?? false;
}

function whyNot(place: PlaceWear, locations: Locations, mounts: Mount[]): string | undefined {
  const { path } = place;
  const mount = mountHolding(path, mounts);
  const children = subdirectoriesOf(path);
  const inside = [...children, ...children.flatMap(subdirectoriesOf).slice(0, MAX_LOOKS)];
  const temporary = TEMPORARY.filter((directory) => mountHolding(directory, mounts) === mount);
  const reason = whyRuledOut(place, inside, temporary) ??
    reasonOf(failureOf(() => checkPlace(path, locations, [], mounts)));
  if (reason !== undefined) return reason;
  if (!FOR_OVERLAYS.includes(mount!.type)) return `on ${mount!.type}, all of it would be in RAM`;
  if (LEFT_UNPINNED.has(locations, path)) return "its last pin filled too fast";
  return [path, ...inside].some(isPartOfCluster)
    ? "a part of its database lies elsewhere"
    : undefined;
}

/** The written places, without those for which `isTaken` is true and those in or around a pin. */
export function candidatesOf(
  { disks }: Measurement,
  circumstances: Circumstances,
  locations: Locations,
  isTaken: (path: Path) => boolean,
): Candidate[] {
  const mounts = readMounts();
  const pins = mounts.filter(isPinMount).map(({ point }) => point);
  const all = disks.flatMap(({ disk, directories }) =>
    groupByPlace(directories, mounts)
      .filter(({ path }) => !isTaken(path) && !pins.some((pin) => overlaps(pin, path)))
      .map((place) => ({ ...place, disk }))
  );
  // `status` waits for this, so only what might be picked is looked at.
  const promising = rank(all, circumstances).filter(({ refusal }) => refusal === undefined);
  return all.map((place) =>
    promising.some(({ path }) => isWithin(place.path, path))
      ? { ...place, refusal: whyNot(place, locations, mounts) }
      : place
  );
}

/** Walks a directory as `pin` would. Gives what its files would take of RAM, or why it is refused. */
export function examine(path: Path, locations: Locations, areaBytes: number): number | string {
  const workingSet = new WorkingSet(new Set());
  return reasonOf(failureOf(() => {
    checkTarget(path, locations, []);
    using target = openTarget(path);
    checkContents(target, () => {}, workingSet);
    workingSet.checkFit(areaBytes);
  })) ?? workingSet.bytes;
}
