// Finding the state in which a pin was left. Every operation begins with this.
import { Failure } from "../base/errors.ts";
import { quote } from "../base/escape.ts";
import { basename, join, type Path, ROOT } from "../base/path.ts";
import type { Locations } from "../config/locations.ts";
import { copyName, viewedPin } from "../config/pin_names.ts";
import { O } from "../linux/fd.ts";
import { NOT_THERE } from "../linux/files/beneath.ts";
import { exists, readLink } from "../linux/files/fs.ts";
import { openExactly } from "../linux/files/resolve.ts";
import { SystemError, unless } from "../linux/libc.ts";
import { type Mount, readMounts } from "../linux/mounts/mount_table.ts";
import { withNextStep } from "../linux/next_step.ts";
import { explainBusy } from "./checks/busy_processes.ts";
import { findPinnedDirectory } from "./store/disk.ts";
import { hasLayers } from "./store/ram_area.ts";
import { type PinRecord, updateRecord } from "./store/records.ts";
import { rebindExceptions } from "./view/exceptions.ts";
import { isMountOf, mountsOf, MountStack, viewOf } from "./view/mount_stack.ts";

/**
 * - mounted: programs see the pin
 * - in-ram: its view has gone, but its RAM has not
 * - in-store: its RAM has gone, or it has not begun, or its merge has
 */
export type PinState = "mounted" | "in-ram" | "in-store";

/** Where the directory is now, if a directory above it has been renamed. */
function currentPath(record: PinRecord): Path | undefined {
  const mounts = readMounts();
  if (mountsOf(record, mounts).length > 0) return record.path;
  using home = unless(NOT_THERE, () => openExactly(record.home, O.RDONLY | O.DIRECTORY));
  using directory = home && findPinnedDirectory(home, record);
  if (directory) return record.copy?.isFile ? record.path : readLink(directory.procPath);
  const isWhole = ({ root }: Mount) => root === "/" || basename(root) === copyName(record.id);
  return mounts.find((mount) => isMountOf(record, mount) && isWhole(mount))?.point;
}

export function followMove(locations: Locations, record: PinRecord): void {
  const path = currentPath(record) ?? record.path;
  if (path === record.path) return;
  const names = path.split("/").slice(1);
  const homes = [record.home, ...names.map((_, depth) => join(ROOT, ...names.slice(0, depth)))];
  const home = record.storeIsInside
    ? path
    : homes.find((home) => exists(join(home, record.storeName)));
  updateRecord(locations, record, { path, home: home ?? record.home });
}

/** Runs a step of a recovery, and words its failure for the user. */
export function explainingFailure<T>(record: PinRecord, action: () => T): T {
  try {
    return action();
  } catch (error) {
    if (!(error instanceof SystemError)) throw explainBusy(error, "recover", record.path);
    throw new Failure(
      `Cannot recover ${quote(record.path)}, whose checkpoint stays. ${withNextStep(error)}`,
    );
  }
}

/** On the way it follows a directory that has moved, and mends the mounts that a kill has left on the view. */
export function findPinState(locations: Locations, record: PinRecord): PinState {
  return explainingFailure(record, () => {
    followMove(locations, record);
    if (viewOf(record) === undefined) {
      return record.phase === "pinned" && hasLayers(locations, record.id) ? "in-ram" : "in-store";
    }
    const isCovered = !viewedPin(mountsOf(record)[0]!);
    using stack = isCovered || record.except ? new MountStack(record) : undefined;
    if (isCovered) stack!.uncover();
    if (record.except) rebindExceptions(locations, stack!);
    return "mounted";
  });
}
