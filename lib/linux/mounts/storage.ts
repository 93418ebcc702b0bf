// What kind of storage lies behind a mount.
import { basename, dirname, join, type Path } from "../../base/path.ts";
import { counter } from "../counters.ts";
import { listDirectory } from "../files/directory.ts";
import { exists, readKernelFile, realPath } from "../files/fs.ts";
import { deviceName, splitDevice, stat } from "../files/stat.ts";
import { PAGE_BYTES, unless } from "../libc.ts";
import { type Mount, mountHolding, unescapeField } from "./mount_table.ts";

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
  return [wholeDeviceOf(device)];
}

/** The device that `device` is a partition of, or else itself. */
export function wholeDeviceOf(device: Path): Path {
  return exists(join(device, "partition")) ? dirname(device) : device;
}

/** A btrfs can lie on several devices, of which its mount names one. */
function withBtrfsSiblings(device: Path): Path[] {
  const filesystems = "/sys/fs/btrfs" as Path;
  const members = listDirectory(filesystems).map(({ name }) => join(filesystems, name, "devices"))
    .find((directory) => exists(join(directory, basename(device))));
  return members
    ? listDirectory(members).map(({ name }) => realPath(join(members, name)))
    : [device];
}

export function sysDirectoryOf(device: number): Path {
  return `/sys/dev/block/${deviceName(device)}` as Path;
}

/** The kernel makes up a number with the major 0 for a filesystem that has no device of its own. */
function isAnonymous(device: number): boolean {
  return splitDevice(device).major === 0;
}

type MountSource = Pick<Mount, "device" | "source"> & { type?: string };

/** The /sys directories of the block devices that a filesystem lies directly on. */
export function devicesOf(mount: MountSource): Path[] {
  return unless(["ENOENT", "ENOTDIR", "EACCES"], () => {
    // btrfs reports a device number of its own making.
    const anonymous = isAnonymous(mount.device) && mount.source.startsWith("/dev/");
    const device = anonymous ? stat(mount.source).specialDevice : mount.device;
    const directory = realPath(sysDirectoryOf(device));
    return mount.type === "btrfs" ? withBtrfsSiblings(directory) : [directory];
  }) ?? [];
}

export function disksOf(mount: MountSource): Path[] {
  return unless(["ENOENT"], () => devicesOf(mount).flatMap(disksUnder)) ?? [];
}

export function hasExt4Journal(mount: MountSource): boolean {
  return devicesOf(mount).some((device) => exists(`/proc/fs/jbd2/${basename(device)}-8` as Path));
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
  if (isAnonymous(mount.device) && !mount.source.startsWith("/dev/")) return "virtual";
  return disksOf(mount).filter((disk) => !systemDisks.includes(disk)).map(storageOfDisk)
    .find((storage) => storage !== "fixed") ?? "fixed";
}

interface SwapArea {
  path: Path;
  isFile: boolean;
}

export function readSwapAreas(): SwapArea[] {
  const table = unless(["ENOENT"], () => readKernelFile("/proc/swaps")) ?? "";
  return [...table.matchAll(/^(\/\S+)\s+(\w+)\s/gm)]
    .map(([, path, type]) => ({ path: unescapeField(path), isFile: type === "file" }));
}

/** Files in use as swap. */
export function readSwapFiles(): Path[] {
  return readSwapAreas().filter(({ isFile }) => isFile).map(({ path }) => path);
}

/** Since the boot, to all swap areas together. */
export function swappedOutBytes(): number {
  return (counter(readKernelFile("/proc/vmstat"), "pswpout") ?? 0) * PAGE_BYTES;
}

export function disksOfSwap({ path, isFile }: SwapArea, mounts: readonly Mount[]): Path[] {
  const mount = isFile ? mountHolding(path, mounts) : { device: 0, source: path };
  return mount ? disksOf(mount) : [];
}
