// Whether other programs are reading from some disks.
import { sum } from "../../base/numbers.ts";
import type { Path } from "../../base/path.ts";
import { bytesFetchedBy } from "../process/process_files.ts";
import { bytesReadFrom } from "./disk_counters.ts";

export class DiskTraffic {
  #othersBytes = Infinity;

  /** `disks` are directories in /sys. */
  constructor(private readonly disks: readonly Path[]) {}

  /**
   * Whether others have read since the last call. Ask only while none of our own reads is under
   * way: those would hide the reads of others.
   */
  haveOthersRead(): boolean {
    const allBytes = sum(this.disks.map(bytesReadFrom));
    const before = this.#othersBytes;
    this.#othersBytes = allBytes - bytesFetchedBy(Deno.pid);
    return this.#othersBytes > before;
  }
}
