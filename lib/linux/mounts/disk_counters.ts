// What a whole disk says of itself in /sys. Each `disk` is a directory there. Asking wakes none.
import { Failure, ignoring } from "../../base/errors.ts";
import { sum } from "../../base/numbers.ts";
import { basename, join, type Path } from "../../base/path.ts";
import { readKernelFile } from "../files/fs.ts";
import { deviceNumber } from "../files/stat.ts";

export const SECTOR_BYTES = 512;

/** Where each value is in a disk's `stat`. */
const FIELD = { reads: 0, sectorsRead: 2, writes: 4, sectorsWritten: 6, flushes: 15 };
/** These name a disk whatever it is called in this boot: a card, NVMe, SCSI, virtio, a loop. */
const IDENTITIES = ["device/cid", "wwid", "device/wwid", "serial", "loop/backing_file"];
const RESERVE_STATES = ["normal", "warning", "urgent"] as const;
/** An eMMC counts its life in tenths, and gives 11 once it is past the end. */
const PAST_ITS_LIFE = 11;

/** Returns "" for a disk that has gone, or lacks the file. */
function attribute(disk: Path, name: string): string {
  return ignoring(Failure, () => readKernelFile(join(disk, name)))?.trim() ?? "";
}

/** Running totals. All are 0 for a disk that has gone. */
function readStat(disk: Path): (field: keyof typeof FIELD) => number {
  const fields = attribute(disk, "stat").split(/\s+/).map(Number);
  return (field) => fields[FIELD[field]] ?? 0;
}

export function readDiskCounters(disk: Path): { bytes: number; flushes: number } {
  const count = readStat(disk);
  return { bytes: count("sectorsWritten") * SECTOR_BYTES, flushes: count("flushes") };
}

export function bytesReadFrom(disk: Path): number {
  return readStat(disk)("sectorsRead") * SECTOR_BYTES;
}

export interface Requests {
  reads: number;
  writes: number;
}

export function requestsTo(disks: readonly Path[]): Requests {
  const stats = disks.map(readStat);
  return {
    reads: sum(stats.map((count) => count("reads"))),
    writes: sum(stats.map((count) => count("writes"))),
  };
}

export function deviceNumberOf(disk: Path): number {
  const [major = 0, minor = 0] = attribute(disk, "dev").split(":").map(Number);
  return deviceNumber(major, minor);
}

export function identityOfDisk(disk: Path): string {
  return IDENTITIES.values().map((name) => attribute(disk, name)).find(Boolean) ?? basename(disk);
}

/** The kernel sends no flush to a disk without a write cache, as most SD cards are. */
export function takesFlushes(disk: Path): boolean {
  return attribute(disk, "queue/write_cache") === "write back";
}

/** Without forced unit access, the kernel follows such a write with one more flush. */
export function hasForcedWrites(disk: Path): boolean {
  return attribute(disk, "queue/fua") === "1";
}

export interface DiskHealth {
  /** By the device's own estimate. `to` is null once that is past 100%. */
  life_used_percent: { from: number; to: number | null };
  /** "warning" means that 80% of its spare blocks are used up. */
  spare_blocks: typeof RESERVE_STATES[number] | null;
}

/** `lifeTime` has an estimate for each of an eMMC's two kinds of memory, or 0 for none. */
export function parseHealth(lifeTime: string, reserve: string): DiskHealth | undefined {
  const tenths = Math.max(...lifeTime.split(" ").map((value) => parseInt(value, 16) || 0));
  if (tenths === 0 || tenths > PAST_ITS_LIFE) return undefined;
  return {
    life_used_percent: { from: 10 * (tenths - 1), to: tenths < PAST_ITS_LIFE ? 10 * tenths : null },
    spare_blocks: RESERVE_STATES[parseInt(reserve, 16) - 1] ?? null,
  };
}

/** The estimates are as old as the boot: the kernel reads them when it finds the device. */
export function readHealth(disk: Path): DiskHealth | undefined {
  return parseHealth(attribute(disk, "device/life_time"), attribute(disk, "device/pre_eol_info"));
}
