// ext4 reads a directory one block at a time, so a cold walk pays a seek for each directory. It also
// keeps directory blocks side by side, in the device's own cache, where root can read ahead.
import { ignoring } from "../../base/errors.ts";
import { KiB, MiB } from "../../base/units.ts";
import type { Fd } from "../fd.ts";
import { SystemError } from "../libc.ts";
import { openBlockDevice } from "../mounts/block_device.ts";
import { bytesFetchedBy } from "../process/process_files.ts";
import { readExtents } from "./extent_map.ts";
import { advise } from "./page_cache.ts";

/** Every disk reads this much in one request, and a slow one in less time than a seek takes. */
const WINDOW_BYTES = 128 * KiB;
/** A directory that was listed faster than this was cached, or is on a disk that needs no help. */
const SLOW_LISTING_MS = 0.2;
/**
 * In an image that `mkfs -d` has filled, file data lies between the directories, and reading ahead
 * is wasted. So after the first 2 MiB, we read ahead no more than four blocks for each directory.
 */
const ALLOWANCE = { advanceBytes: 2 * MiB, bytesPerDirectory: 16 * KiB };

export class DirectoryReadAhead implements Disposable {
  #allowedBytes = ALLOWANCE.advanceBytes;
  #fetchedBytes = bytesFetchedBy(Deno.pid);

  private constructor(private readonly device: Fd) {}

  /** Undefined on other filesystems, and for those who may not read the device. */
  static of(device: number, filesystemType: string): DirectoryReadAhead | undefined {
    const file = filesystemType === "ext4" ? openBlockDevice(device) : undefined;
    return file && new DirectoryReadAhead(file);
  }

  /** Reads around a directory that has just been listed, but only if that has needed the disk. */
  noteListing(directory: Fd, tookMs: number): void {
    this.#allowedBytes += ALLOWANCE.bytesPerDirectory;
    if (tookMs < SLOW_LISTING_MS || this.#allowedBytes < WINDOW_BYTES) return;
    const before = bytesFetchedBy(Deno.pid);
    if (before === this.#fetchedBytes) return;
    ignoring(SystemError, () => {
      const position = readExtents(directory)?.[0]?.physical;
      if (position) {
        advise(this.device, "willNeed", position - position % WINDOW_BYTES, WINDOW_BYTES);
      }
    });
    this.#fetchedBytes = bytesFetchedBy(Deno.pid);
    this.#allowedBytes -= this.#fetchedBytes - before;
  }

  [Symbol.dispose](): void {
    this.device.close();
  }
}
