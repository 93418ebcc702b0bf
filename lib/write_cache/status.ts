// What is pinned, for status. Nothing here takes the lock, waits for a disk copy or meets a barrier.
import { type Path, toText } from "../base/path.ts";
import type { Locations } from "../config/locations.ts";
import { isPinMount, viewedPin } from "../config/pin_names.ts";
import { bootClockSeconds, clockChangeSeconds } from "../linux/clock.ts";
import { unless } from "../linux/libc.ts";
import { mountHolding, readMounts } from "../linux/mounts/mount_table.ts";
import type { PinFigures, PinOrigin } from "../protocol/status_file.ts";
import { diskCopyOf, exceptionMounts, visiblePaths } from "./checks/other_mounts.ts";
import { measureRamDisks, type RamDiskUse } from "./ram_disk/ram_disk.ts";
import { hasFailedAWrite } from "./ram_disk/write_errors.ts";
import { type Keeping, readCheckpointNote, readKeeping } from "./store/notes.ts";
import { ramPaths } from "./store/ram_area.ts";
import { describeOtherLayout } from "./store/ram_layout.ts";
import { readRecords } from "./store/records.ts";

/** A checkpoint is overdue once it is this late: by a share of its interval, and by seconds. */
const OVERDUE = { share: 1 / 2, leastSeconds: 20 };

export interface PinInfo {
  id: string;
  path: Path;
  origin: PinOrigin;
  pinnedAtEpoch: number;
  isCopy: boolean;
  isScratch: boolean;
  /** The exceptions that it was made with, from its top. */
  except: readonly Path[] | undefined;
  /** Where the subdirectories that stay on the disk show now. */
  exceptions: Path[];
  /** From `pin --interval`. It counts before what the config says. */
  ownIntervalSeconds: number | undefined;
  /** False during a pin or unpin, and from a crash until `recover`. */
  mounted: boolean;
  /** Something of someone else's is mounted on top of it. */
  covered: boolean;
  /** Other mounts of its disk show the disk copy at these paths. */
  stalePaths: Path[];
  /** Undefined unless its upper layer exists, mounted or not. */
  ram: RamDiskUse | undefined;
  /** A write to the pin's RAM disk has failed, so no checkpoint will follow. */
  hasFailed: boolean;
  /** What checkpoints and spilling have written, without the filesystem's own bookkeeping. */
  diskWrittenBytes: number;
  /** All that was written before this time is on the disk. At first, the time of the pin. */
  lastSyncEpoch: number;
  /** The same moment on a clock that is never set, and how long ago it was. */
  lastSyncBootSeconds: number | undefined;
  lastSyncAgeSeconds: number;
  isOverdue: boolean;
  /** The disk room that a merge of its last checkpoint needs. */
  mergeBytes: number;
  /** Why its keeper wants to empty it, and what has kept it from that. */
  cannotEmpty: Keeping["cannotEmpty"];
  /** Why the latest checkpoint failed, if it did. */
  lastSyncError: string | undefined;
}

export function statusOf(pin: PinInfo): PinFigures {
  const { ram } = pin;
  return {
    path: toText(pin.path),
    origin: pin.origin,
    copy: pin.isCopy,
    scratch: pin.isScratch,
    except: pin.exceptions.map(toText),
    ram_kind: ram?.kind,
    data_bytes: ram?.dataBytes ?? 0,
    ram_bytes: ram?.ramBytes ?? 0,
    spilled_bytes: ram?.spilledBytes ?? 0,
    free_bytes: ram?.freeBytes ?? 0,
    disk_written_bytes: pin.diskWrittenBytes,
    last_sync_epoch: Math.floor(pin.lastSyncEpoch),
    last_sync_failed: pin.lastSyncError !== undefined,
    last_sync_overdue: pin.isOverdue,
  };
}

/** Empty for anyone but root, and while the pins are another release's. */
export function listPins(locations: Locations): PinInfo[] {
  const records = unless(["EACCES"], () => readRecords(locations).records) ?? [];
  if (records.length === 0 || describeOtherLayout(locations)) return [];
  const mounts = readMounts();
  const ramDisks = measureRamDisks(locations);
  return records.map(({ id, path, origin, pinnedAtEpoch, copy, ...record }) => {
    const note = readCheckpointNote(locations, id);
    const { intervalSeconds = Infinity, cannotEmpty } = readKeeping(locations, id);
    const lastSyncAgeSeconds = note.lastSyncBootSeconds === undefined
      ? Math.max(Date.now() / 1000 - pinnedAtEpoch, 0)
      : bootClockSeconds() - note.lastSyncBootSeconds;
    const epoch = note.lastSyncEpoch ?? pinnedAtEpoch;
    const graceSeconds = Math.max(intervalSeconds * OVERDUE.share, OVERDUE.leastSeconds);
    const ram = ramDisks.find((use) => use.id === id);
    const mounted = mounts.some((mount) => viewedPin(mount) === id);
    const diskCopy = diskCopyOf(id, path, mounts);
    const view = mounts.find((mount) => mount.point === path && viewedPin(mount) === id);
    const top = mountHolding(path, mounts);
    return {
      id,
      path,
      origin,
      pinnedAtEpoch,
      isCopy: copy !== undefined,
      isScratch: record.scratch ?? false,
      except: record.except,
      exceptions: view ? exceptionMounts(view, mounts).map(({ point }) => point).sort() : [],
      ownIntervalSeconds: record.intervalSeconds,
      mounted,
      covered: mounted && top?.point === path && !isPinMount(top),
      stalePaths: diskCopy ? visiblePaths(diskCopy, mounts) : [],
      ram,
      hasFailed: hasFailedAWrite(ramPaths(locations, id)),
      diskWrittenBytes: (note.writtenBytes ?? 0) + (ram?.spillWrittenBytes ?? 0),
      lastSyncEpoch: record.scratch
        ? pinnedAtEpoch
        : epoch + clockChangeSeconds(epoch, lastSyncAgeSeconds),
      lastSyncBootSeconds: note.lastSyncBootSeconds,
      lastSyncAgeSeconds,
      isOverdue: !record.scratch && lastSyncAgeSeconds > intervalSeconds + graceSeconds,
      mergeBytes: note.mergeBytes ?? 0,
      cannotEmpty,
      lastSyncError: note.error,
    };
  });
}
