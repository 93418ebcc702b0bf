// How much of a directory its programs would copy to RAM, since opening a file for writing copies all
// of it. Where that does not fit, a pin would only add wear and stalls.
import { quote } from "../../base/escape.ts";
import { sum } from "../../base/numbers.ts";
import { basename, type Path } from "../../base/path.ts";
import { formatBytes, MiB } from "../../base/units.ts";
import { type Fd, O } from "../../linux/fd.ts";
import { openBeneath } from "../../linux/files/beneath.ts";
import { dataRanges } from "../../linux/files/extents.ts";
import type { Stat } from "../../linux/files/stat.ts";
import { PAGE_BYTES, unless } from "../../linux/libc.ts";
import { FILLING } from "../ram_disk/limits.ts";
import type { RamDiskUse } from "../ram_disk/ram_disk.ts";
import { Refusal } from "../store/refusal.ts";

/** Long enough for a weekly job, and for a machine that was off for a holiday weekend. */
const LATELY_MS = 7 * 24 * 3600 * 1000;
/** The overlay copies this much from wherever it finds data in a sparse file. */
const COPY_UP_BYTES = MiB;
/** These are never opened for writing again. */
const ROTATED_LOGS = [
  /(log|\.out|\.err|messages|[bw]tmp|dmesg)[.-]\d[\d-]*$|\.(old|bak)$/, // by number or by date
  /@.*\.journal~?$/, // the journal's archives
];
/** Nor are these, unless a program is writing one of their type: a recorder may reopen all of its files. */
const ARCHIVES_AND_MEDIA =
  /\.(gz|tgz|xz|bz2|zst|lz4|zip|7z|rar|tar|deb|rpm|iso|jpe?g|png|webp|gif|mp[34]|m4[av]|mkv|webm|avi|flac|ogg|opus|pdf)$/i;
/** A database that opens every file below this one for writing, even to read it. */
const OPENS_EVERYTHING = "PG_VERSION";

export function opensEverything(names: readonly Path[]): boolean {
  return names.some((name) => name === OPENS_EVERYTHING);
}

function copyUpBytes(directory: Fd, name: Path, { size, allocatedBytes }: Stat): number {
  const whole = Math.ceil(size / PAGE_BYTES) * PAGE_BYTES;
  if (allocatedBytes >= size || size <= COPY_UP_BYTES) return whole;
  const flags = O.RDONLY | O.NOATIME | O.NONBLOCK | O.NOFOLLOW;
  using file = unless(["EAGAIN"], () => openBeneath(directory, name, flags)); // it has a lease
  let [bytes, copiedTo] = [0, 0];
  for (const { start, end } of file ? dataRanges(file, 0) : [{ start: 0, end: size }]) {
    const from = Math.max(start, copiedTo);
    const length = Math.max(Math.ceil((end - from) / COPY_UP_BYTES), 0) * COPY_UP_BYTES;
    [bytes, copiedTo] = [bytes + length, from + length];
  }
  return Math.min(bytes, whole);
}

interface Files {
  bytes: number;
  largest: { path: Path; bytes: number };
  isWritten: boolean;
}

export class WorkingSet {
  /** Archives and media by their extension, and under "" all other files that count. */
  readonly #groups = new Map<string, Files>();

  /** `openForWriting` has the inodes that programs have open so, or had until they were stopped. */
  constructor(readonly openForWriting: ReadonlySet<bigint>) {}

  /** Takes note of a regular file, which is `name` in `directory`. */
  add(directory: Fd, path: Path, stat: Stat, isInDatabase: boolean): void {
    const name = basename(path);
    const extension = ARCHIVES_AND_MEDIA.exec(name)?.[0].toLowerCase() ?? "";
    const isChanging = Number(stat.mtimeNs / 1_000_000n) > Date.now() - LATELY_MS &&
      extension === "" && !ROTATED_LOGS.some((pattern) => pattern.test(name));
    const isWritten = isChanging || isInDatabase || this.openForWriting.has(stat.inode);
    if (!isWritten && extension === "") return;
    const bytes = copyUpBytes(directory, name, stat);
    const group = this.#groups.get(extension) ?? { bytes: 0, largest: { path, bytes }, isWritten };
    group.bytes += bytes;
    group.isWritten ||= isWritten;
    if (bytes > group.largest.bytes) group.largest = { path, bytes };
    this.#groups.set(extension, group);
  }

  #written(): Files[] {
    return [...this.#groups.values()].filter(({ isWritten }) => isWritten);
  }

  get bytes(): number {
    return sum(this.#written().map(({ bytes }) => bytes));
  }

  /**
   * `ram` is the pin's RAM disk, once it has one. A pin that those files would fill to `FILLING` would
   * be emptied as soon as they were opened.
   */
  checkFit(areaBytes: number, ram?: RamDiskUse): void {
    const canSpill = ram === undefined || ram.kind === "zram";
    const inRamBytes = canSpill ? areaBytes : areaBytes * FILLING;
    const inPinBytes = (ram?.freeBytes ?? Infinity) * (canSpill ? FILLING : 1);
    const roomBytes = Math.min(inRamBytes, inPinBytes);
    if (this.bytes <= roomBytes) return;
    const { largest } = this.#written().sort((a, b) => b.largest.bytes - a.largest.bytes)[0]!;
    const [needed, room] = [this.bytes, roomBytes].map(formatBytes);
    const area = formatBytes(Math.ceil(this.bytes / FILLING / MiB + 1) * MiB);
    const step = this.bytes > inRamBytes
      ? `raise write_cache.tmpfs_size to ${area}`
      : "make room: free space on its disk, or unpin something else";
    throw new Refusal(
      `the files that its programs write would take ${needed} of RAM once opened, and a pin has ` +
        `${room} for them. The largest is ${quote(largest.path)}`,
      `Leave it on the disk, pin a part of it, or ${step}`,
    );
  }
}
