// Where a file's blocks lie on its disk (FIEMAP).
import type { Fd } from "../fd.ts";
import { bind, check, unless } from "../libc.ts";

const libc = bind({ ioctl: { parameters: ["i32", "u64", "buffer"], result: "i32" } });
const FS_IOC_FIEMAP = 0xc020660bn;
const HEADER = { bytes: 32, start: 0, length: 8, found: 20, room: 24 };
const EXTENT = { bytes: 56, offset: 0, physical: 8, length: 16, flags: 40 };
const FLAG = { delayed: 0x4, unwritten: 0x800, shared: 0x2000 };
/** Most files have fewer extents than this, so one call with a buffer of 14 KiB maps them. */
const EXTENTS_PER_CALL = 256;
const bytes = new Uint8Array(HEADER.bytes + EXTENTS_PER_CALL * EXTENT.bytes);
const view = new DataView(bytes.buffer);

export interface Extent {
  offset: number;
  length: number;
  /** Where it begins on the device. */
  physical: number;
  /** It is shared with a snapshot or a reflinked copy, so that overwriting it takes new space. */
  isShared: boolean;
  /** It has not reached the disk once: it waits in the page cache, or is only allocated. */
  isUnwritten: boolean;
}

/** The extents that end after `from`, in order. Undefined where the filesystem does not tell. */
export function readExtents(file: Fd, from = 0): Extent[] | undefined {
  const numberAt = (at: number) => Number(view.getBigUint64(at, true));
  const extents: Extent[] = [];
  for (let start = from;; start = extents.at(-1)!.offset + extents.at(-1)!.length) {
    bytes.fill(0, 0, HEADER.bytes);
    view.setBigUint64(HEADER.start, BigInt(start), true);
    view.setBigUint64(HEADER.length, BigInt(Number.MAX_SAFE_INTEGER), true);
    view.setUint32(HEADER.room, EXTENTS_PER_CALL, true);
    const call = () => check(libc.ioctl(file.fd, FS_IOC_FIEMAP, bytes), "map", file.path);
    if (unless(["EOPNOTSUPP", "ENOTTY"], call) === undefined) return undefined;
    const found = view.getUint32(HEADER.found, true);
    for (let i = 0, at = HEADER.bytes; i < found; i++, at += EXTENT.bytes) {
      const flags = view.getUint32(at + EXTENT.flags, true);
      extents.push({
        offset: numberAt(at + EXTENT.offset),
        length: numberAt(at + EXTENT.length),
        physical: numberAt(at + EXTENT.physical),
        isShared: (flags & FLAG.shared) !== 0,
        isUnwritten: (flags & (FLAG.delayed | FLAG.unwritten)) !== 0,
      });
    }
    if (found < EXTENTS_PER_CALL) return extents;
  }
}
