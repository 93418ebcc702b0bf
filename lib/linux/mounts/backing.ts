// The filesystems that a mount's data passes through on its way to a disk.
import { basename, type Path } from "../../base/path.ts";
import { describeLoopDevice } from "./loop_device.ts";
import { type Mount, mountHolding } from "./mount_table.ts";
import { disksOf, isRamDevice, storageOf } from "./storage.ts";

/** As it was spelled when the overlay was mounted, so it may be relative or out of our sight. */
export function upperLayerOf({ type, filesystemOptions }: Mount): Path | undefined {
  const option = filesystemOptions.find((option) => option.startsWith("upperdir="));
  return type === "overlay" ? option?.slice("upperdir=".length) as Path : undefined;
}

function loopFilesOf(mount: Mount): Path[] {
  return disksOf(mount).flatMap((disk) => describeLoopDevice(disk)?.file ?? []);
}

/** `mount`, and those that hold its loop devices' files or its upper layer, and so on down. */
export function backingMounts(mount: Mount, mounts: readonly Mount[]): Mount[] {
  const found = new Set([mount]);
  for (const above of found) {
    for (const path of [upperLayerOf(above), ...loopFilesOf(above)]) {
      const below = path?.startsWith("/") ? mountHolding(path, mounts) : undefined;
      if (below) found.add(below);
    }
  }
  return [...found];
}

/** "tmpfs", "zram1" or the like, if the mount's own filesystem or a device of it is in RAM. */
export function ramHolding(mount: Mount): string | undefined {
  const device = disksOf(mount).find(isRamDevice);
  if (device !== undefined) return basename(device);
  return storageOf(mount) === "RAM-backed" ? mount.type : undefined;
}
