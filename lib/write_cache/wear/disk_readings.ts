// What each disk has been given since the last look, by its own counters. Anyone may read those.
import type { Path } from "../../base/path.ts";
import { readDiskCounters } from "../../linux/mounts/disk_counters.ts";
import type { Mount } from "../../linux/mounts/mount_table.ts";
import {
  disksOfSwap,
  isRamDevice,
  readSwapAreas,
  swappedOutBytes,
} from "../../linux/mounts/storage.ts";
import type { DiskWear, Wear } from "../../protocol/wear.ts";
import { atLeastNothing, minus, NO_WEAR } from "./amounts.ts";
import type { Filesystem } from "./filesystems.ts";

export class DiskReadings {
  #last = new Map<Path, Wear>();
  /** The kernel has one count for all swap, so that is of use only where it is all on one disk. */
  #swap: { disk: Path; bytes: number } | undefined;

  follow(filesystems: readonly Filesystem[], mounts: readonly Mount[]): void {
    const swapDisks = [...new Set(readSwapAreas().flatMap((area) => disksOfSwap(area, mounts)))];
    const disks = [...filesystems.flatMap(({ disks }) => disks), ...swapDisks]
      .filter((disk) => !isRamDevice(disk));
    this.#last = new Map(
      disks.map((disk) => [disk, this.#last.get(disk) ?? readDiskCounters(disk)]),
    );
    const disk = swapDisks.length === 1 && disks.includes(swapDisks[0]!) ? swapDisks[0] : undefined;
    if (disk !== this.#swap?.disk) this.#swap = disk && { disk, bytes: swappedOutBytes() };
  }

  get disks(): Path[] {
    return [...this.#last.keys()];
  }

  take(): DiskWear[] {
    return [...this.#last].map(([disk, before]) => {
      const now = readDiskCounters(disk);
      this.#last.set(disk, now);
      // A disk that was plugged in again counts from 0.
      const total = atLeastNothing(minus(now, before));
      return { disk, total, own: NO_WEAR, swapBytes: this.#takeSwap(disk), directories: [] };
    });
  }

  #takeSwap(disk: Path): number {
    if (this.#swap?.disk !== disk) return 0;
    const before = this.#swap.bytes;
    this.#swap.bytes = swappedOutBytes();
    return Math.max(this.#swap.bytes - before, 0);
  }
}
