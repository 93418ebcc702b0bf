// The filesystems whose writes are measured, and the disks under them.
import type { Path } from "../../base/path.ts";
import { isPinMount } from "../../config/pin_names.ts";
import { deviceNumberOf } from "../../linux/mounts/disk_counters.ts";
import { type Mount, mountHolding } from "../../linux/mounts/mount_table.ts";
import { isRemote } from "../../linux/mounts/remote.ts";
import { devicesOf, disksOf, isRamDevice, wholeDeviceOf } from "../../linux/mounts/storage.ts";
import type { TracedFilesystem } from "../../linux/mounts/write_trace.ts";

export interface Filesystem extends TracedFilesystem {
  /** A directory is named by the first of these that shows it. */
  mounts: Mount[];
  /** The physical disks, through LVM, LUKS and RAID. A loop device counts as one. */
  disks: Path[];
}

/** A subvolume's own mount comes before that of the btrfs around it, and a bind mount last. */
function detourOf({ root, filesystemOptions }: Mount): number {
  return filesystemOptions.includes(`subvol=${root}`) ? -root.length : root.length;
}

/** The filesystems on real disks that can be written, and that no other mount hides. */
export function listFilesystems(mounts: readonly Mount[]): Filesystem[] {
  const writable = mounts.filter((mount) =>
    mount.source.startsWith("/") && !mount.options.includes("ro") && !isPinMount(mount) &&
    mountHolding(mount.point, mounts) === mount && !isRemote(mount.point, mounts)
  ).sort((a, b) => detourOf(a) - detourOf(b));
  return [...Map.groupBy(writable, ({ device }) => device).values()].map((mounts) => {
    const mount = mounts[0]!;
    const wholeDevices = devicesOf(mount).map(wholeDeviceOf).map(deviceNumberOf);
    const disks = [...new Set(disksOf(mount))];
    return { type: mount.type, device: mount.device, wholeDevices, mounts, disks };
  }).filter(({ disks }) => disks.length > 0 && !disks.some(isRamDevice));
}

/** The disks of the filesystem that holds `path`, or that lies under its pin. */
export function disksHolding(path: Path, mounts: readonly Mount[]): Path[] {
  const mount = mountHolding(path, mounts.filter((mount) => !isPinMount(mount)));
  return mount ? [...new Set(disksOf(mount))] : [];
}
