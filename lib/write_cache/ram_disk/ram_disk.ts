// One pin's RAM disk: an ext4 straight on a zram device, which compresses it and can spill through a
// loop device to a file on the pin's disk. Without zram, the ext4 lies on a loop over a tmpfs file.
//
// Pins share no device. zram never says which parts of a spill file it has done with, so only the end
// of a device gives that room back; and a writer that outruns the spill freezes its whole filesystem.
import { Failure, ignoring } from "../../base/errors.ts";
import { sum } from "../../base/numbers.ts";
import type { Path } from "../../base/path.ts";
import { sleepSync } from "../../base/sleep.ts";
import { GiB, KiB, MiB } from "../../base/units.ts";
import type { Locations } from "../../config/locations.ts";
import { type Fd, O, open, openAt } from "../../linux/fd.ts";
import { AS_DIRECTORY, listAt, removeTreeAt, unlinkAt } from "../../linux/files/beneath.ts";
import { truncate } from "../../linux/files/extents.ts";
import { diskSpace, exists } from "../../linux/files/fs.ts";
import { FLAG, setFlags } from "../../linux/files/inode_flags.ts";
import { unless } from "../../linux/libc.ts";
import { attachLoop } from "../../linux/mounts/loop_device.ts";
import { cloneMount, createMount } from "../../linux/mounts/mounting.ts";
import {
  createScratchExt4,
  INODE_BYTES,
  isJournalingData,
  JOURNAL_BYTES,
} from "../../linux/mounts/scratch_ext4.ts";
import { Zram, zramIsLoaded } from "../../linux/mounts/zram.ts";
import type { RamKind } from "../../protocol/ram_kinds.ts";
import { loadModule } from "../../systemd/supervised.ts";
import {
  idsWith,
  isMountPoint,
  lockArea,
  mountPrivately,
  type RamPaths,
  ramPaths,
  readAreaSpace,
  removeMount,
  unmountAreaIfEmpty,
} from "../store/ram_area.ts";
import { areaPath } from "../store/ram_layout.ts";
import { Refusal } from "../store/refusal.ts";
import { startTracing, stopTracing } from "./changed_blocks.ts";
import { thawRamDisk } from "./freeze.ts";
import { endPacing, paceWriters } from "./pacing.ts";

/** The spill file's name in the store, for the moment in which it has one. */
export const SPILL = "spill" as Path;

/** zram's table takes 0.6% of a device's size at once, so this many areas cost 6% of one. */
const AREAS_FOR_ALL_PINS = 10;
/** An area too small for that to matter gets up to this, since its pins would fill all the time. */
const SMALL_AREA = { areas: 40, mostBytes: 1.5 * GiB };
/** The first pin is most often the one that matters, and the only one. */
const SHARE_OF_WHAT_IS_LEFT = 0.4;
/** mke2fs refuses a journal that takes half of a device. */
const LEAST_DEVICE_BYTES = Math.max(32 * MiB, 3 * JOURNAL_BYTES);
/** Without zram a larger ext4 costs next to nothing. journald's limits stop growing with it here. */
const LARGE_DISK_BYTES = 40 * GiB;
/** Inode tables and bitmaps take less than this, so `statfs` shows no less than the disk's size. */
const METADATA = { share: 0.04, bytes: 4 * MiB };
/** An unused inode takes no RAM. Without zram they are counted by the area, and else by the device. */
const BYTES_PER_INODE = { zram: 4 * KiB, loop: 2 * KiB, leastOfDevice: 8 * KiB };
const MIN_INODES = 16_384;
const REMOVAL_WAIT_MS = 10_000;

export interface RamDiskUse {
  id: string;
  kind: RamKind;
  /** The files' size, before compression, wherever they are. */
  dataBytes: number;
  ramBytes: number;
  spilledBytes: number;
  /** All that spilling has ever written. */
  spillWrittenBytes: number;
  /** How much more can be written now. */
  freeBytes: number;
  /** The most data that its device can hold. */
  capacityBytes: number;
  /** From 0 to 1: of its room or of its inodes, whichever is nearer its end. */
  fullness: number;
}

/** `takenBytes` is the size of the other pins' devices. Any pin can hold as much as the area. */
export function zramBytesFor(areaBytes: number, diskBytes: number, takenBytes: number): number {
  const forSmallArea = Math.min(SMALL_AREA.areas * areaBytes, SMALL_AREA.mostBytes);
  const forAll = Math.max(AREAS_FOR_ALL_PINS * areaBytes, forSmallArea);
  const share = Math.max((forAll - takenBytes) * SHARE_OF_WHAT_IS_LEFT, areaBytes);
  // A file that is opened for writing is in the pin too, so it can hold more than its disk has free.
  const size = Math.min(share, 1.25 * diskBytes);
  return Math.ceil(Math.max(size, LEAST_DEVICE_BYTES) / MiB) * MiB;
}

export function zramOf(locations: Locations, id: string): Zram | undefined {
  return Zram.find(ramPaths(locations, id).zram);
}

/** The spill file is unlinked at once, so that no backup sees it and a crash frees it. */
function attachSpill(paths: RamPaths, store: Fd, sizeBytes: number): Fd {
  using file = openAt(store, SPILL, O.RDWR | O.CREAT | O.EXCL);
  unless(["EOPNOTSUPP", "EINVAL", "ENOTTY"], () => setFlags(file, FLAG.noCow));
  truncate(file, sizeBytes);
  using bind = cloneMount(file);
  mountPrivately(bind, paths.spill);
  unlinkAt(store, SPILL);
  return attachLoop(file);
}

/**
 * The ext4 journals its data for the sake of O_DIRECT, which would otherwise reach zram: that
 * refuses sectors of 512 bytes, and silently writes the wrong bytes from a buffer that does not begin
 * on a page.
 */
function createOnZram(paths: RamPaths, zram: Zram, sizeBytes: number, store?: Fd): void {
  using spill = store && zram.canWriteBack ? attachSpill(paths, store, sizeBytes) : undefined;
  zram.start(sizeBytes, spill);
  using layers = createScratchExt4(zram.path, sizeBytes / BYTES_PER_INODE.zram, true);
  if (!isJournalingData(layers)) {
    throw new Refusal(
      "this kernel's ext4 does not journal data, without which zram would corrupt direct writes",
      "Boot an earlier kernel, or look for a release of ramcache that supports this one",
    );
  }
  mountPrivately(layers, paths.layers);
}

function createOnLoop(paths: RamPaths, areaBytes: number, diskBytes: number): void {
  // No size: a tmpfs that fills under a loop device gives I/O errors. The ext4 has the limit.
  using tmpfs = createMount("tmpfs", { source: "ramcache-image", size: 0, huge: "never" });
  using image = openAt(tmpfs, "image" as Path, O.RDWR | O.CREAT);
  const shownBytes = Math.min(diskBytes, Math.max(LARGE_DISK_BYTES, areaBytes));
  truncate(image, Math.ceil((shownBytes * (1 + METADATA.share) + METADATA.bytes) / MiB) * MiB);
  const inodes = Math.max(areaBytes / BYTES_PER_INODE.loop, MIN_INODES);
  using loop = attachLoop(image);
  const mostInodes = shownBytes / BYTES_PER_INODE.leastOfDevice;
  using layers = createScratchExt4(loop.path!, Math.min(inodes, mostInodes), false);
  mountPrivately(layers, paths.layers);
}

/** Leaves an empty filesystem at the pin's `layers`. `applyLimits` must follow. */
export function createRamDisk(
  locations: Locations,
  id: string,
  store: Fd,
  maySpill: boolean,
): void {
  const paths = ramPaths(locations, id);
  const areaBytes = readAreaSpace(locations)!.totalBytes;
  const diskBytes = diskSpace(store.procPath).totalBytes;
  const others = idsWith(locations, "zram").map((other) =>
    zramOf(locations, other)?.sizeBytes ?? 0
  );
  if (!zramIsLoaded()) loadModule("zram");
  const zram = Zram.add(paths.zram);
  if (zram) {
    const sizeBytes = zramBytesFor(areaBytes, diskBytes, sum(others));
    createOnZram(paths, zram, sizeBytes, maySpill ? store : undefined);
  } else {
    createOnLoop(paths, areaBytes, diskBytes);
    paceWriters(paths.layers, idsWith(locations, "layers").length - 1);
  }
  startTracing(locations, id);
}

function measure(locations: Locations, id: string): RamDiskUse {
  const space = diskSpace(ramPaths(locations, id).layers);
  const { totalBytes, usedBytes, freeBytes, totalInodes, freeInodes } = space;
  const zram = zramOf(locations, id)?.read();
  const inodesBytes = (totalInodes - freeInodes) * INODE_BYTES;
  return {
    id,
    kind: zram === undefined ? "loop" : zram.hasBacking ? "zram" : "zram-without-spill",
    dataBytes: usedBytes,
    ramBytes: zram ? zram.poolBytes + zram.tableBytes : usedBytes + inodesBytes,
    spilledBytes: zram?.backedBytes ?? 0,
    spillWrittenBytes: zram?.writtenBackBytes ?? 0,
    freeBytes,
    capacityBytes: totalBytes,
    fullness: Math.max(usedBytes / (usedBytes + freeBytes), 1 - freeInodes / totalInodes),
  };
}

/** It takes no lock, so a RAM disk that is just coming or going is left out. */
export function measureRamDisks(locations: Locations): RamDiskUse[] {
  return idsWith(locations, "layers").flatMap((id) => {
    if (!isMountPoint(ramPaths(locations, id).layers)) return [];
    return unless(["ENOENT"], () => measure(locations, id)) ?? [];
  });
}

function removeZram(zram: Zram): void {
  // udev may be reading it.
  for (const deadline = performance.now() + REMOVAL_WAIT_MS; !zram.tryRemove(); sleepSync(10)) {
    if (performance.now() > deadline) return; // the keeper goes on trying
  }
}

/** Drops a pin's RAM, however little of it was set up, and with the last pin the area. */
export function freeRamDisk(locations: Locations, id: string): void {
  if (!exists(areaPath(locations))) return;
  const paths = ramPaths(locations, id);
  if (isMountPoint(paths.layers)) {
    unless(["ENOSPC"], () => open(paths.leaving, O.WRONLY | O.CREAT).close());
    thawRamDisk(paths); // a frozen filesystem outlives its mounts
    if (!exists(paths.zram)) ignoring(Failure, () => endPacing(paths.layers));
  }
  for (const path of [paths.view, paths.lower, paths.disk, paths.layers, paths.spill]) {
    removeMount(path);
  }
  stopTracing(locations, id);
  const zram = zramOf(locations, id);
  if (zram) removeZram(zram);
  using _lock = lockArea(locations);
  {
    using area = unless(["ENOENT"], () => open(areaPath(locations), AS_DIRECTORY));
    for (const { name } of area ? listAt(area) : []) {
      if (name.includes(id)) removeTreeAt(area!, name);
    }
  }
  unmountAreaIfEmpty(locations);
}
