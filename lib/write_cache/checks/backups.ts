// What a pin means for backups, and a running backup for a pin.
import type { Failure } from "../../base/errors.ts";
import { quote } from "../../base/escape.ts";
import { fstat } from "../../linux/files/stat.ts";
import { backupMountsOf, isBeingBackedUp, unmountUnlessBackedUp } from "../store/backup_view.ts";
import type { Disk } from "../store/disk.ts";
import type { PinRecord } from "../store/records.ts";
import { Busy, diskUsers, findUsers, nameProcess } from "./busy_processes.ts";

function busyWithBackup(record: PinRecord, { directory }: Disk): Busy {
  const path = backupMountsOf(record)[0]!;
  const pids = findUsers(diskUsers(path, fstat(directory).device, undefined)).map(({ pid }) => pid);
  const reader = pids.length > 0 ? nameProcess(pids[0]!) : "a program";
  const reason = `${reader} is reading its disk copy in ${quote(path)}, as a backup does`;
  return new Busy(reason, true, pids, "Try again when that has ended");
}

/** A merge would change the disk copy's files while the backup is reading them. */
export function refuseDuringBackup(record: PinRecord, disk: Disk): void {
  if (isBeingBackedUp(record)) throw busyWithBackup(record, disk);
}

/** `refuseDuringBackup` for the last moment before a merge. It also sees a backup in a sandbox. */
export function shutBackupsOut(record: PinRecord, disk: Disk): void {
  if (!unmountUnlessBackedUp(record)) throw busyWithBackup(record, disk);
}

/** `failure` is that of `showToBackups`. */
export function warnOfBackups({ path, storeIsInside }: PinRecord, failure?: Failure): string[] {
  const missed = `A backup that stays on one filesystem misses ${quote(path)} unless it names it`;
  if (failure) return [`${missed}: ${failure.clause}. Each checkpoint tries to mend that`];
  return storeIsInside
    ? [`${missed}, since no directory above it on its disk is root's alone`]
    : [];
}
