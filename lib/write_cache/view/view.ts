// The view of a pin: the mount that programs see. It is an overlay, in which RAM holds only what has
// changed, or else a bind mount of a copy of everything.
import type { Locations } from "../../config/locations.ts";
import { type Fd, O, open } from "../../linux/fd.ts";
import { readXattrs } from "../../linux/files/attributes.ts";
import { AS_DIRECTORY, makeNodeAt } from "../../linux/files/beneath.ts";
import { ensureDirectory } from "../../linux/files/fs.ts";
import { readFlags } from "../../linux/files/inode_flags.ts";
import { fstat } from "../../linux/files/stat.ts";
import { cloneMount } from "../../linux/mounts/mounting.ts";
import { findUsers, viewUsers } from "../checks/busy_processes.ts";
import type { Context } from "../store/context.ts";
import { applyMetadata, COPIED_UP, portableXattrs } from "../store/metadata.ts";
import { bindInArea, ramPaths, removeMount } from "../store/ram_area.ts";
import type { PinRecord } from "../store/records.ts";
import { describe } from "../store/snapshot.ts";
import { copyIn } from "./copy_in.ts";
import { createOverlay } from "./overlay.ts";

function makeLayers({ locations }: Context, record: PinRecord, directory: Fd): void {
  const paths = ramPaths(locations, record.id);
  for (const path of [paths.upper, paths.work]) ensureDirectory(path, 0o700);
  using upper = open(paths.upper, AS_DIRECTORY);
  // A whiteout hides the store from programs.
  if (record.storeIsInside) makeNodeAt(upper, record.storeName, "char", 0);
  // The overlay's root shows the upper directory's metadata.
  const xattrs = portableXattrs(readXattrs(directory));
  const node = describe(fstat(directory), xattrs, readFlags(directory) & COPIED_UP);
  applyMetadata(upper, node, (_, error) => {
    throw error;
  });
}

/** mount(8) cannot slide a mount under a barrier, so it binds the copy out of sight first. */
function bindCopy(locations: Locations, record: PinRecord, flags: string[]): Fd | undefined {
  const paths = ramPaths(locations, record.id);
  using copy = open(paths.copy, O.PATH);
  if (findUsers(viewUsers(locations, record, fstat(copy).device)).length > 0) return undefined;
  bindInArea(copy, paths.view, flags);
  try {
    using bound = open(paths.view, O.PATH);
    return cloneMount(bound);
  } finally {
    removeMount(paths.view);
  }
}

/** Gives a new RAM disk its first content. A barrier keeps everyone out of `target`. */
export function fillRamDisk(context: Context, record: PinRecord, target: Fd): void {
  if (record.copy) copyIn(context, record, target);
  else makeLayers(context, record, target);
}

/**
 * Returns a view that is attached nowhere yet, or undefined while an earlier one is still in use.
 */
export function createView(
  locations: Locations,
  record: PinRecord,
  target: Fd,
  flags: string[],
): Fd | undefined {
  return record.copy
    ? bindCopy(locations, record, flags)
    : createOverlay(locations, record.id, target, flags);
}
