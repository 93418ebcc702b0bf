// The subdirectories of a pin that stay on the disk. Each is bound from the disk copy onto a
// placeholder, which is a directory of the upper layer that checkpoints and merges never see.
//
// A placeholder is immutable. So even where its bind mount is missing, as in a bind of the pin without
// --rbind, the overlay can change nothing below it, and no parent of it can be removed or replaced.
// A parent can be renamed, and the merge then renames it on the disk, with all that it holds.
import { failureOf } from "../../base/errors.ts";
import { quote } from "../../base/escape.ts";
import { log } from "../../base/output/log.ts";
import { basename, dirname, join, type Path } from "../../base/path.ts";
import type { Locations } from "../../config/locations.ts";
import { type Fd, O, open } from "../../linux/fd.ts";
import { changeOwner } from "../../linux/files/attributes.ts";
import { AS_DIRECTORY, openBeneath } from "../../linux/files/beneath.ts";
import { handleOf, openHandle } from "../../linux/files/file_handle.ts";
import { readLink } from "../../linux/files/fs.ts";
import { FLAG, readFlags, setFlags } from "../../linux/files/inode_flags.ts";
import { openExactly } from "../../linux/files/resolve.ts";
import { fstat } from "../../linux/files/stat.ts";
import { mountHolding, readMounts } from "../../linux/mounts/mount_table.ts";
import { attachOn, cloneMount, tryUnmount } from "../../linux/mounts/mounting.ts";
import { exceptionMounts } from "../checks/other_mounts.ts";
import { ramPaths } from "../store/ram_area.ts";
import type { PinRecord } from "../store/records.ts";
import { type MountStack, viewOf } from "./mount_stack.ts";
import { openLowerLayer } from "./overlay.ts";

type Placeholder = NonNullable<PinRecord["placeholders"]>[number];

/** For a new `view` that no program has seen. Returns one for each of `record.except`, in order. */
export function makePlaceholders(locations: Locations, record: PinRecord, view: Fd): Placeholder[] {
  using upper = open(ramPaths(locations, record.id).upper, AS_DIRECTORY);
  return record.except!.map((path) => {
    using shown = openBeneath(view, path, O.PATH | O.DIRECTORY);
    const { uid, gid } = fstat(shown);
    changeOwner(shown, uid, gid); // This makes the overlay copy it up, with its parents.
    using placeholder = openBeneath(upper, path, AS_DIRECTORY);
    setFlags(placeholder, readFlags(placeholder) | FLAG.immutable);
    return { inode: fstat(placeholder).inodeLow, handle: handleOf(placeholder) };
  });
}

/** Where the exceptions are now, from the top of the pin, in the order of `record.except`. */
export function locateExceptions(locations: Locations, record: PinRecord): Path[] {
  if (record.placeholders === undefined) return [];
  using upper = open(ramPaths(locations, record.id).upper, AS_DIRECTORY);
  return record.placeholders.map(({ handle }) => {
    using placeholder = openHandle(upper, handle, O.PATH);
    return readLink(placeholder.procPath).slice(readLink(upper.procPath).length + 1) as Path;
  });
}

function bindOne(locations: Locations, record: PinRecord, view: Fd, index: number): void {
  const path = locateExceptions(locations, record)[index]!;
  using point = openBeneath(view, path, O.PATH | O.DIRECTORY);
  if (fstat(point).mountId !== fstat(view).mountId) return; // It is bound already.
  using lower = openLowerLayer(locations, record);
  using onDisk = openBeneath(lower, record.except![index]!, O.PATH | O.DIRECTORY);
  using bind = cloneMount(onDisk);
  attachOn(bind, point);
}

/** `view` is attached, perhaps under a barrier. A failure must not keep the pin from being saved. */
export function bindExceptions(locations: Locations, record: PinRecord, view: Fd): void {
  for (const [index, path] of (record.except ?? []).entries()) {
    const failure = failureOf(() => bindOne(locations, record, view, index));
    if (failure === undefined) continue;
    log.warn(
      `${quote(join(record.path, path))} is read-only, since it cannot be bound from the disk: ` +
        `${failure.clause}. Unpin ${quote(record.path)}, and pin it again`,
    );
  }
}

/** Puts back the bind mounts that a pin on top of its stack lacks, as after an unpin that failed. */
export function rebindExceptions(locations: Locations, stack: MountStack): void {
  const { record } = stack;
  const mounts = readMounts();
  const view = viewOf(record, mounts);
  if (view === undefined || view !== mountHolding(record.path, mounts)) return;
  if (exceptionMounts(view, mounts).length >= (record.except?.length ?? 0)) return;
  stack.sandboxes.remember();
  using top = openExactly(record.path, O.PATH);
  bindExceptions(locations, record, top);
  stack.sandboxes.restore();
}

/** The kernel unmounts no view that has mounts below it. Returns false if one of them is in use. */
export function unbindExceptions(record: PinRecord): boolean {
  if (record.except === undefined) return true;
  const mounts = readMounts();
  return exceptionMounts(viewOf(record, mounts)!, mounts).every(({ point }) => {
    using parent = openExactly(dirname(point), O.PATH | O.DIRECTORY);
    return tryUnmount({ parent, name: basename(point), path: point });
  });
}
