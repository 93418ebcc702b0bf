// What a checkpoint needs of the disk copy, for either kind of pin.
import { join, pathBytes, ROOT } from "../../base/path.ts";
import type { Locations } from "../../config/locations.ts";
import { O } from "../../linux/fd.ts";
import { fstat } from "../../linux/files/stat.ts";
import type { Tick } from "../store/context.ts";
import type { Disk } from "../store/disk.ts";
import { openEntry, readListing, saveListing, Stamps, statEntry } from "../store/listing.ts";
import type { DiskDigests } from "../store/log_format.ts";
import type { PinRecord } from "../store/records.ts";
import type { Snapshot } from "../store/snapshot.ts";
import { type BaseOpener, openBase } from "./contents.ts";
import { digestDiskCopy } from "./merge_plan.ts";

/** A file's base is the one that it was copied from, whatever it is called by now. */
function baseOpenerOfCopy(locations: Locations, record: PinRecord, disk: Disk): BaseOpener {
  const listing = readListing(locations, record, disk.store);
  const stamps = new Stamps(record);
  return (node, file) => {
    const listed = listing.ofInode(node.inode);
    if (listed?.birthNs !== String(fstat(file).birthNs)) return undefined;
    if (listed.ctimeNs === node.ctimeNs) {
      node.metacopy = true;
      return undefined;
    }
    const stat = statEntry(disk.directory, listed.path);
    if (stat === undefined || stamps.strict(stat) !== listed.stamp) return undefined;
    const handle = pathBytes(join(ROOT, listed.path)).toHex();
    node.base = { handle, ctimeNs: listed.ctimeNs, size: stat.size };
    return openEntry(disk.directory, listed.path, O.RDONLY | O.NOATIME);
  };
}

export function baseOpener(locations: Locations, record: PinRecord, disk: Disk): BaseOpener {
  if (record.copy) return baseOpenerOfCopy(locations, record, disk);
  return (node) => openBase(disk.directory, node);
}

/** Called before a commit. It lets a recovery tell whether the disk copy has changed since. */
export function noteDiskCopy(
  locations: Locations,
  record: PinRecord,
  disk: Disk,
  saved: Snapshot,
  tick: Tick,
): DiskDigests {
  if (!record.copy) return digestDiskCopy(disk.directory, saved, tick);
  saveListing(locations, record, disk.store);
  return { all: "the listing" };
}
