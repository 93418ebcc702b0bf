// Whether other programs are reading from some disks.
import { sum } from "../../base/numbers.ts";
import { join, type Path } from "../../base/path.ts";
import { readKernelFile } from "../files/fs.ts";
import { unless } from "../libc.ts";
import { bytesFetchedBy } from "../process/process_files.ts";

const SECTOR_BYTES = 512;

/** From the text of a disk's `stat` in /sys. */
function parseBytesRead(text: string): number {
  return Number(text.trim().split(/\s+/)[2] ?? 0) * SECTOR_BYTES;
}

export class DiskTraffic {
  #othersBytes = Infinity;

  /** `disks` are directories in /sys. */
  constructor(private readonly disks: readonly Path[]) {}

  /**
   * Whether others have read since the last call. Ask only while none of our own reads is under
   * way: those would hide the reads of others.
   */
  haveOthersRead(): boolean {
    const statOf = (disk: Path) =>
      unless(["ENOENT", "ENODEV"], () => readKernelFile(join(disk, "stat"))) ?? "";
    const allBytes = sum(this.disks.map(statOf).map(parseBytesRead));
    const before = this.#othersBytes;
    this.#othersBytes = allBytes - bytesFetchedBy(Deno.pid);
    return this.#othersBytes > before;
  }
}
