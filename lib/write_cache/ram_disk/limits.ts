// How much each pin may hold. The kernel enforces it, so it holds with no ramcache running.
import { Failure, ignoring } from "../../base/errors.ts";
import { sum } from "../../base/numbers.ts";
import type { Path } from "../../base/path.ts";
import { MiB } from "../../base/units.ts";
import type { Locations } from "../../config/locations.ts";
import { type Fd, openAt } from "../../linux/fd.ts";
import { AS_DIRECTORY, statIfThere } from "../../linux/files/beneath.ts";
import { diskSpace } from "../../linux/files/fs.ts";
import { stat } from "../../linux/files/stat.ts";
import { unless } from "../../linux/libc.ts";
import { readMemInfo } from "../../linux/memory/meminfo.ts";
import { limitExt4 } from "../../linux/mounts/scratch_ext4.ts";
import { openDisk, RESERVE } from "../store/disk.ts";
import { LOG } from "../store/log_format.ts";
import { NEW_LOG } from "../store/log_writer.ts";
import { ramPaths, readAreaSpace } from "../store/ram_area.ts";
import { readRecord, recordFile } from "../store/records.ts";
import { measureRamDisks, type RamDiskUse } from "./ram_disk.ts";

/** From this fullness on, a pin is emptied, and no new one is made in such an area. */
export const FILLING = 0.7;
/** Half of the RAM area is divided evenly, so that one pin cannot starve another. */
const GUARANTEED_SHARE = 0.5;
/** A pin may hold this share of its disk's room. What has spilled is in the log too, and the next checkpoint needs more. */
const DISK_SHARE = 2 / 5;
/** Spilling leaves this much of a disk to others. */
const DISK_MARGIN_BYTES = 32 * MiB;

/**
 * When its disk fills, a pin's limit is lowered only until the pin is this full, which leaves time
 * to empty it.
 */
const FULLNESS_AT_LOWERED_LIMIT = 0.8;

/** This share of the machine's RAM is enough for a fast writer to outlast a restart of the keeper. */
const EMERGENCY_SHARE = 1 / 8;

export interface AreaUse {
  sizeBytes: number;
  usedBytes: number;
  /** From 0 to 1, counting only the pins that cannot spill. */
  fullness: number;
}

/** The disk under a pin. */
interface DiskUse {
  freeBytes: number;
  spillFileBytes: number;
  /** What its log and its reserve take together. */
  storeBytes: number;
  reserveBytes: number;
}

/** Where nothing spills, data that is not compressed yet may not compress at all. */
function ramNeeded({ kind, ramBytes, dataBytes }: RamDiskUse): number {
  return kind === "zram" ? ramBytes : Math.max(ramBytes, dataBytes);
}

/** For each pin, how much more RAM it may take. All of them can take that at once. */
export function ramRooms(areaBytes: number, takenBytes: readonly number[]): number[] {
  const unused = Math.max(areaBytes - sum(takenBytes), 0);
  const guaranteed = areaBytes * GUARANTEED_SHARE / takenBytes.length;
  const owed = takenBytes.map((taken) => Math.max(guaranteed - taken, 0));
  if (sum(owed) > unused) return owed.map((bytes) => bytes * unused / sum(owed));
  return owed.map((bytes) => bytes + (unused - sum(owed)) / owed.length);
}

/** How far beyond the RAM area the pins that should spill may go together, while they cannot. */
export function emergencyBytes(): number {
  return readMemInfo().totalBytes * EMERGENCY_SHARE;
}

/** The most that the spill file may hold. Its room is used again, but not given back. */
export function spillCapacity({ freeBytes, spillFileBytes }: DiskUse): number {
  return Math.max(freeBytes - DISK_MARGIN_BYTES, 0) + spillFileBytes;
}

export function dataLimit(use: RamDiskUse, ramRoomBytes: number, disk?: DiskUse): number {
  const inRam = use.dataBytes + ramRoomBytes;
  if (disk === undefined) return Math.min(inRam, use.capacityBytes);
  const ramShare = use.ramBytes + ramRoomBytes;
  const diskShare = (disk.freeBytes + disk.storeBytes + disk.spillFileBytes) * DISK_SHARE;
  const withSpill = Math.min(diskShare, spillCapacity(disk) + ramShare / 2);
  // Until it spills, data that compresses well may go on filling the RAM.
  const withoutSpill = use.spilledBytes === 0 ? Math.min(inRam, 2 * ramShare) : 0;
  const untilEmptied = use.dataBytes +
    Math.min(
      use.dataBytes * (1 / FULLNESS_AT_LOWERED_LIMIT - 1),
      use.freeBytes,
      disk.freeBytes / 2,
    );
  return Math.min(Math.max(withSpill, withoutSpill, untilEmptied), use.capacityBytes);
}

/** Undefined while nothing is pinned. */
export function readAreaUse(locations: Locations): AreaUse | undefined {
  const space = readAreaSpace(locations);
  if (space === undefined) return undefined;
  const disks = measureRamDisks(locations);
  const fixedBytes = space.usedBytes +
    sum(disks.filter(({ kind }) => kind !== "zram").map(ramNeeded));
  return {
    sizeBytes: space.totalBytes,
    usedBytes: space.usedBytes + sum(disks.map(({ ramBytes }) => ramBytes)),
    fullness: Math.min(fixedBytes / space.totalBytes, 1),
  };
}

function openStore(locations: Locations, id: string): Fd | undefined {
  const record = readRecord(recordFile(locations, id));
  using disk = record && openDisk(locations, record);
  // The record of a pin that is just starting has no handle for its store yet.
  if (disk && record?.phase === "starting") {
    return openAt(disk.home, record.storeName, AS_DIRECTORY);
  }
  return disk?.store && openAt(disk.store, "." as Path, AS_DIRECTORY);
}

/** Undefined if its store cannot be reached. It lists nothing, which would wait for a stalled disk. */
export function readDiskUse(locations: Locations, id: string): DiskUse | undefined {
  return ignoring(Failure, () => {
    using store = openStore(locations, id);
    const bytesOf = (name: Path) => statIfThere(store!, name)?.allocatedBytes ?? 0;
    const spill = unless(["ENOENT"], () => stat(ramPaths(locations, id).spill));
    return store && {
      freeBytes: diskSpace(store.procPath).freeBytes,
      spillFileBytes: spill?.allocatedBytes ?? 0,
      storeBytes: bytesOf(LOG) + bytesOf(NEW_LOG) + bytesOf(RESERVE),
      reserveBytes: bytesOf(RESERVE),
    };
  });
}

/**
 * Divides the RAM area anew. `spills` tells, by id, whether a pin's spill works. A pin that should
 * spill and is not in there is left as it is, and its disk is not touched.
 */
export function applyLimits(
  locations: Locations,
  spills: ReadonlyMap<string, boolean> = new Map(),
): void {
  const space = readAreaSpace(locations);
  if (space === undefined) return;
  const disks = measureRamDisks(locations);
  const taken = disks.map(ramNeeded);
  const rooms = ramRooms(space.freeBytes, taken);
  const limitOf = (use: RamDiskUse, i: number) => {
    if (use.kind !== "zram") return dataLimit(use, rooms[i]!);
    const disk = readDiskUse(locations, use.id);
    const usual = dataLimit(use, rooms[i]!, disk);
    if (disk && spills.get(use.id)) return usual;
    const emergency = dataLimit(use, ramRooms(space.freeBytes + emergencyBytes(), taken)[i]!);
    return disk ? Math.min(usual, emergency) : emergency;
  };
  disks.forEach((use, i) => {
    if (use.kind === "zram" && !spills.has(use.id)) return;
    unless(["ENOENT"], () => limitExt4(ramPaths(locations, use.id).layers, limitOf(use, i)));
  });
}
