// Each locked file holds one of the machine's open files. Past fs.file-max, only root can open any.
import { formatCount } from "../../base/units.ts";
import { readOpenFiles } from "../../linux/limits.ts";
import type { Warning } from "../../protocol/warning.ts";

/** We take this share of the open files that other programs leave, so that they can still grow. */
const SHARE = 0.5;
/** Programs open and close files all the time, and each new limit costs a selection. */
const TOLERANCE = 1 / 8;

export function lockableFiles(ownFiles: number): number {
  const { inUse, max } = readOpenFiles();
  return Math.floor(Math.max(max - Math.max(inUse - ownFiles, 0), 0) * SHARE);
}

export class FileLimit {
  maxFiles = lockableFiles(0);

  /** Call only while no worker is starting, whose files would count as other programs'. */
  review(ownFiles: number): void {
    const files = lockableFiles(ownFiles);
    if (Math.abs(files - this.maxFiles) > this.maxFiles * TOLERANCE) this.maxFiles = files;
  }

  /**
   * Three chunks are open beside the locked files: one being read, and twice one being locked.
   * Together they take at most a quarter of our share.
   */
  get filesPerWorker(): number {
    return Math.max(Math.floor(this.maxFiles / 12), 1);
  }

  warningsFor(selectedFiles: number): Warning[] {
    if (selectedFiles < this.maxFiles) return [];
    const files = formatCount(this.maxFiles);
    return [{
      text: `fs.file-max allows only ${files} locked files. To lock more, raise it with sysctl`,
    }];
  }
}
