// Copying a target into its RAM disk.
import { Failure } from "../../base/errors.ts";
import { quote } from "../../base/escape.ts";
import { basename, type Path } from "../../base/path.ts";
import { sleepSync } from "../../base/sleep.ts";
import { CLOCK_TICK_MS } from "../../linux/clock.ts";
import { type Fd, O, open, openAt } from "../../linux/fd.ts";
import { readXattrs } from "../../linux/files/attributes.ts";
import {
  AS_DIRECTORY,
  inParent,
  linkAt,
  makeDirectoryAt,
  NOT_THERE,
  removeTreeAt,
} from "../../linux/files/beneath.ts";
import { truncate } from "../../linux/files/extents.ts";
import { ensureDirectory } from "../../linux/files/fs.ts";
import { readFlags } from "../../linux/files/inode_flags.ts";
import { advise, readAhead } from "../../linux/files/page_cache.ts";
import { identityOf, type Stat } from "../../linux/files/stat.ts";
import { unless } from "../../linux/libc.ts";
import { type Context, type Tick, ticker } from "../store/context.ts";
import { copyData } from "../store/file_data.ts";
import { openEntry, Stamps, statEntry, walk, writeListing } from "../store/listing.ts";
import { applyMetadata, COPIED_UP, portableXattrs } from "../store/metadata.ts";
import { ramPaths } from "../store/ram_area.ts";
import type { PinRecord } from "../store/records.ts";
import { Refusal } from "../store/refusal.ts";
import { child, describePlainly } from "../store/snapshot.ts";
import { bindForRsync, rsyncIn } from "./rsync.ts";

const QUIETLY = O.RDONLY | O.NOATIME | O.NONBLOCK;

/**
 * Reads the target into the page cache before the barrier comes down, so that programs later wait
 * only for a copy from RAM.
 */
export function prepareCopy(context: Context, record: PinRecord, target: Fd): void {
  bindForRsync(context.locations, record, target);
  const tick = ticker(context, record.path, "copying");
  for (const { path, stat } of walk(target, record)) {
    if (stat.kind !== "file" || stat.allocatedBytes < stat.size / 2) continue;
    using file = unless(NOT_THERE, () => openEntry(target, path, QUIETLY));
    for (const _piece of file ? readAhead(file, 0, stat.size) : []) tick();
  }
}

/** Makes the directories and the files with holes, below `name` in `upper`. */
function copySparseFiles(
  target: Fd,
  found: readonly { path: Path; stat: Stat }[],
  upper: Fd,
  name: Path,
  tick: Tick,
): void {
  const firstNames = new Map<string, Path>();
  for (const { path, stat } of found) {
    const inRam = child(name, path);
    if (stat.kind === "directory") inParent(upper, inRam, makeDirectoryAt);
    if (stat.kind !== "file" || stat.allocatedBytes >= stat.size) continue;
    const firstName = firstNames.get(identityOf(stat));
    firstNames.set(identityOf(stat), firstName ?? inRam);
    inParent(upper, inRam, (parent, last) => {
      using from = firstName
        ? openEntry(upper, firstName, O.PATH)
        : openEntry(target, path, QUIETLY);
      if (firstName) return linkAt(from, parent, last);
      using to = openAt(parent, last, O.RDWR | O.CREAT | O.EXCL);
      copyData(from, to, stat.size, tick);
      truncate(to, stat.size);
    });
  }
}

/**
 * Copies what rsync leaves out: inode flags, some attributes and, in its early versions, access
 * times.
 */
function copyMetadata(target: Fd, copy: Fd, path: Path, stat: Stat): void {
  const isOpenable = stat.kind === "file" || stat.kind === "directory";
  using from = openEntry(target, path, isOpenable ? QUIETLY : O.PATH);
  using to = openEntry(copy, path, O.PATH);
  const flags = isOpenable ? readFlags(from) & COPIED_UP : undefined;
  applyMetadata(to, describePlainly(stat, portableXattrs(readXattrs(from)), flags), (what) => {
    const reason = `RAM cannot hold ${what} of ${quote(path || basename(target.path!))}`;
    throw new Refusal(reason, "Remove that, or pin a directory that leaves it out");
  });
  if (stat.kind === "file") advise(from, "dontNeed"); // nobody reads the disk copy from now on
}

export function copyIn(context: Context, record: PinRecord, target: Fd): void {
  const { locations } = context;
  const paths = ramPaths(locations, record.id);
  const tick = ticker(context, record.path, "copying");
  ensureDirectory(paths.upper, 0o700);
  using upper = open(paths.upper, AS_DIRECTORY);
  // An earlier try may have left a part of the copy.
  removeTreeAt(upper, basename(paths.copy));
  const found = [...walk(target, record)];
  copySparseFiles(target, found, upper, basename(paths.copy), tick);
  try {
    rsyncIn(locations, record);
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    throw new Refusal(error.clause, "Mend that, or pin a directory that leaves it out");
  }
  using copy = open(paths.copy, O.PATH);
  for (const { path, stat } of found) {
    tick();
    copyMetadata(target, copy, path, stat);
  }
  const stamps = new Stamps(record);
  // This needs a pass of its own, because a file with several names gets a new ctime from each.
  const listing = found.values().map(({ path, stat }) => {
    const { inode, birthNs, ctimeNs } = statEntry(copy, path)!;
    const inRam = { inode: `${inode}`, birthNs: `${birthNs}`, ctimeNs: `${ctimeNs}` };
    return { path, stamp: stamps.strict(stat), ...inRam };
  });
  writeListing(locations, record, listing);
  // After one tick of the clock, any change gives a file another ctime.
  sleepSync(CLOCK_TICK_MS);
}
