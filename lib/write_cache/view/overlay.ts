// Making the overlay of a pin.
import { join, type Path } from "../../base/path.ts";
import type { Locations } from "../../config/locations.ts";
import { overlaySource } from "../../config/pin_names.ts";
import { type Fd, O, open } from "../../linux/fd.ts";
import { kernelIsAtLeast } from "../../linux/features.ts";
import { AS_DIRECTORY, removeTreeAt } from "../../linux/files/beneath.ts";
import { openHandle } from "../../linux/files/file_handle.ts";
import { exists } from "../../linux/files/fs.ts";
import { unless } from "../../linux/libc.ts";
import { createMount } from "../../linux/mounts/mounting.ts";
import { isMountPoint, ramPaths } from "../store/ram_area.ts";
import type { PinRecord } from "../store/records.ts";
import { Refusal } from "../store/refusal.ts";

/** Such a path needs no escaping in a mount option, and is short enough for one. */
const PLAIN_PATH = /^[\w./-]{1,200}$/;

// Every option is spelled out, because the defaults differ by distribution.
const OVERLAY_OPTIONS = {
  redirect_dir: "on", // or renaming a directory fails with EXDEV
  index: "on", // or hard links come apart; it also makes the kernel refuse a second mount
  metacopy: "on", // or a rename, chown or chmod copies the whole file up
  nfs_export: "off",
  xino: "on", // one st_dev for everything in the directory
};

/** Returns undefined while an earlier overlay of the same layers lives on anywhere. */
export function createOverlay(
  locations: Locations,
  id: string,
  lower: Fd,
  flags: readonly string[],
): Fd | undefined {
  const paths = ramPaths(locations, id);
  using upper = open(paths.upper, O.PATH);
  using work = open(paths.work, O.PATH);
  const spell = (file: Fd) => PLAIN_PATH.test(file.path!) ? file.path! : file.procPath;
  const layers = { lowerdir: lower.procPath, upperdir: spell(upper), workdir: spell(work) };
  // The overlay is volatile, since an fsync would only move pages from RAM to RAM. The kernel then
  // leaves a mark in the work directory that bars the next mount, so that is removed first.
  const volatile = kernelIsAtLeast(5, 10) ? { volatile: true } as const : undefined;
  using scratch = unless(["ENOENT"], () => open(join(paths.work, "work"), AS_DIRECTORY));
  if (scratch) removeTreeAt(scratch, "incompat" as Path);
  const options = { source: overlaySource(id), ...layers, ...OVERLAY_OPTIONS, ...volatile };
  const overlay = unless(["EBUSY"], () => createMount("overlay", options, flags));
  // Where the kernel cannot keep an index, it mounts without one and only logs that.
  if (overlay === undefined || exists(join(paths.work, "index"))) return overlay;
  overlay.close();
  throw new Refusal("the overlay cannot keep hard links here", "Pin it with --copy");
}

/**
 * Opens the disk copy on an attached mount, since older kernels take no other as a lower layer. A
 * copy pin needs only the flags of that mount, and so gets its store's home.
 */
export function openLowerLayer(locations: Locations, record: PinRecord): Fd {
  const bind = ramPaths(locations, record.id).disk;
  using home = open(isMountPoint(bind) ? bind : record.home, O.RDONLY | O.DIRECTORY);
  return record.copy
    ? open(home.procPath, O.PATH)
    : openHandle(home, record.directoryHandle!, O.PATH);
}
