// What kind of storage lies behind a mount.
import { basename, dirname, join, type Path } from "../../base/path.ts";
import { listDirectory } from "../files/directory.ts";
import { readKernelFile, realPath } from "../files/fs.ts";
import { stat } from "../files/stat.ts";
import { unless } from "../libc.ts";
import { type Mount, unescapeField } from "./mount_table.ts";

export type Storage = "fixed" | "removable" | "network" | "FUSE" | "RAM-backed" | "virtual";

const IN_RAM = /^(tmpfs|ramfs|devtmpfs|hugetlbfs|rootfs)$/;
const ON_NETWORK = /^(nfs4?|cifs|smb3?|9p|ceph|afs|lustre|gfs2|ocfs2|virtiofs|vboxsf|orangefs)$/;
const LOCAL_WITHOUT_DEVICE = /^(zfs|overlay|ubifs|jffs2)$/;

export function isOnNetwork({ type }: Pick<Mount, "type">): boolean {
  return ON_NETWORK.test(type);
}

export function isFuse({ type }: Pick<Mount, "type">): boolean {
  return /^fuse(blk)?(\.|$)/.test(type);
}

/** The /sys directories of the whole disks under a block device, through LVM, RAID and LUKS. */
function disksUnder(device: Path): Path[] {
  const parts = unless(["ENOENT"], () => listDirectory(join(device, "slaves"))) ?? [];
  if (parts.length > 0) {
    return parts.flatMap(({ name }) => disksUnder(realPath(join(device, "slaves", name))));
  }
  const isPartition = unless(["ENOENT"], () => stat(join(device, "partition")));
  return [isPartition ? dirname(device) : device];
}

export function sysDirectoryOf(device: number): Path {
  return `/sys/dev/block/${Math.floor(device / 2 ** 20)}:${device % 2 ** 20}` as Path;
}

export function disksOf(mount: Pick<Mount, "device" | "source">): Path[] {
  return unless(["ENOENT", "ENOTDIR", "EACCES"], () => {
    // btrfs reports a device number of its own making.
    const anonymous = mount.device < 2 ** 20 && mount.source.startsWith("/dev/");
    const device = anonymous ? stat(mount.source).specialDevice : mount.device;
    return disksUnder(realPath(sysDirectoryOf(device)));
  }) ?? [];
}

export function isRamDevice(disk: Path): boolean {
  return /^z?ram\d/.test(basename(disk));
}

function storageOfDisk(disk: Path): Storage {
  if (isRamDevice(disk)) return "RAM-backed";
  if (/^(nbd|rbd)\d/.test(basename(disk))) return "network";
  // USB hard disks call themselves fixed.
  const flag = unless(["ENOENT"], () => readKernelFile(join(disk, "removable")));
  return flag?.trim() === "1" || /\/usb\d+\//.test(disk) ? "removable" : "fixed";
}

export type Medium =
  | "hard disk"
  | "SSD"
  | "NVMe drive"
  | "SD card or eMMC"
  | "USB drive"
  | "virtual disk";

/**
 * Virtual and USB disks claim to rotate whatever they are, so a disk's name and bus count before
 * its `rotational` flag.
 */
export function mediumOf(disk: Path): Medium {
  if (/\/usb\d+\//.test(disk)) return "USB drive";
  if (basename(disk).startsWith("mmcblk")) return "SD card or eMMC";
  if (basename(disk).startsWith("nvme")) return "NVMe drive";
  if (/\/(virtual|virtio\d+|vbd-\d+)\//.test(disk)) return "virtual disk";
  const flag = unless(["ENOENT"], () => readKernelFile(join(disk, "queue/rotational")));
  return flag?.trim() === "1" ? "hard disk" : "SSD";
}

/** `systemDisks` count as fixed: nobody unplugs the USB stick that the machine runs from. */
export function storageOf(mount: Mount, systemDisks: readonly Path[] = []): Storage {
  if (IN_RAM.test(mount.type)) return "RAM-backed";
  if (isOnNetwork(mount)) return "network";
  if (isFuse(mount)) return "FUSE";
  if (LOCAL_WITHOUT_DEVICE.test(mount.type)) return "fixed";
  if (mount.device < 2 ** 20 && !mount.source.startsWith("/dev/")) return "virtual";
  return disksOf(mount).filter((disk) => !systemDisks.includes(disk)).map(storageOfDisk)
    .find((storage) => storage !== "fixed") ?? "fixed";
}

/** Files in use as swap. */
export function readSwapFiles(): Path[] {
  const table = unless(["ENOENT"], () => readKernelFile("/proc/swaps")) ?? "";
  return [...table.matchAll(/^(\/\S+)\s+file\s/gm)].map((match) => unescapeField(match[1]));
}
