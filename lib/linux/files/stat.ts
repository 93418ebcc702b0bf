import type { Path } from "../../base/path.ts";
import { AT_FDCWD, type Fd } from "../fd.ts";
import { bind, check, cString } from "../libc.ts";

const libc = bind({
  statx: { parameters: ["i32", "buffer", "i32", "u32", "buffer"], result: "i32" },
});

export const AT = {
  SYMLINK_NOFOLLOW: 0x100,
  NO_AUTOMOUNT: 0x800,
  EMPTY_PATH: 0x1000,
  DONT_SYNC: 0x4000,
} as const;
export const ATTRIBUTE = {
  immutable: 0x10,
  appendOnly: 0x20,
  encrypted: 0x800,
  verity: 0x100000,
} as const;
const STATX_BASIC_STATS = 0x7ff;
const STATX_BTIME = 0x800;
const STATX_MNT_ID = 0x1000;

export type FileKind = "file" | "directory" | "symlink" | "fifo" | "socket" | "char" | "block";
/** By the type bits of a mode, which are also a directory entry's `d_type`. */
export const FILE_KINDS: Readonly<Record<number, FileKind>> = {
  1: "fifo",
  2: "char",
  4: "directory",
  6: "block",
  8: "file",
  10: "symlink",
  12: "socket",
};

/** One `struct statx`, decoded on demand. Hot loops `load` the same one again and again. */
export class Stat {
  readonly #bytes = new Uint8Array(256);
  readonly #u32 = new Uint32Array(this.#bytes.buffer);

  /** The bare system call: `name` is a C string, and the result is -1 with errno on failure. */
  load(directoryFd: number, name: Uint8Array<ArrayBuffer>, flags: number): number {
    const wanted = STATX_BASIC_STATS | STATX_BTIME | STATX_MNT_ID;
    return libc.statx(directoryFd, name, flags, wanted, this.#bytes);
  }

  #u64(word: number): number {
    return this.#u32[word]! + this.#u32[word + 1]! * 2 ** 32;
  }

  #seconds(word: number): number {
    return this.#u32[word]! + (this.#u32[word + 1]! | 0) * 2 ** 32;
  }

  #nanoseconds(word: number): bigint {
    return BigInt(this.#seconds(word)) * 1_000_000_000n + BigInt(this.#u32[word + 2]!);
  }

  get kind(): FileKind | undefined {
    return FILE_KINDS[(this.#u32[7]! >> 12) & 0xf];
  }
  /** Permission bits, with setuid, setgid and sticky. */
  get mode(): number {
    return this.#u32[7]! & 0o7777;
  }
  /** Bits of ATTRIBUTE. */
  get attributes(): number {
    return this.#u32[2]!;
  }
  get links(): number {
    return this.#u32[4]!;
  }
  get uid(): number {
    return this.#u32[5]!;
  }
  get gid(): number {
    return this.#u32[6]!;
  }
  /** Inode numbers use all 64 bits on some filesystems, so they come in halves or as a BigInt. */
  get inodeLow(): number {
    return this.#u32[8]!;
  }
  get inodeHigh(): number {
    return this.#u32[9]!;
  }
  get inode(): bigint {
    return BigInt(this.inodeHigh) << 32n | BigInt(this.inodeLow);
  }
  get size(): number {
    return this.#u64(10);
  }
  set size(bytes: number) {
    this.#u32.set([bytes % 2 ** 32, bytes / 2 ** 32], 10);
  }
  get allocatedBytes(): number {
    return this.#u64(12) * 512;
  }
  get atimeNs(): bigint {
    return this.#nanoseconds(16);
  }
  /** Undefined where the filesystem does not record it. */
  get birthNs(): bigint | undefined {
    return this.#u32[0]! & STATX_BTIME ? this.#nanoseconds(20) : undefined;
  }
  get ctimeNs(): bigint {
    return this.#nanoseconds(24);
  }
  get ctimeMs(): number {
    return this.#seconds(24) * 1000 + this.#u32[26]! / 1e6;
  }
  get mtimeNs(): bigint {
    return this.#nanoseconds(28);
  }
  get mtimeSeconds(): number {
    return this.#seconds(28) + this.#u32[30]! / 1e9;
  }
  /** 32 bits of ctime: they differ after any change to the file, even one that keeps its mtime. */
  get changeStamp(): number {
    return (Math.imul(this.#u32[24]!, 1e9) + this.#u32[26]!) >>> 0;
  }
  /** For a device node, the device that it stands for. */
  get specialDevice(): number {
    return deviceNumber(this.#u32[32]!, this.#u32[33]!);
  }
  get device(): number {
    return deviceNumber(this.#u32[34]!, this.#u32[35]!);
  }
  /** As in /proc/self/mountinfo. Undefined before Linux 5.8. */
  get mountId(): number | undefined {
    return this.#u32[0]! & STATX_MNT_ID ? this.#u64(36) : undefined;
  }
}

/** Major and minor in one 32-bit number, as the kernel packs them internally. */
export function deviceNumber(major: number, minor: number): number {
  return major * 2 ** 20 + minor;
}

export function splitDevice(device: number): { major: number; minor: number } {
  return { major: Math.floor(device / 2 ** 20), minor: device % 2 ** 20 };
}

/** "8:1", as /sys and the kernel's traces name a device. */
export function deviceName(device: number): string {
  const { major, minor } = splitDevice(device);
  return `${major}:${minor}`;
}

/** The other packing of a device number, which mknod(2) and FUSE take. */
export function encodeDevice(device: number): number {
  const { major, minor } = splitDevice(device);
  return (minor & 0xff | major << 8 | (minor & ~0xff) << 12) >>> 0;
}

/** The bits of a mode that say what kind of file it is. */
export function typeBitsOf(kind: FileKind): number {
  return Number(Object.entries(FILE_KINDS).find(([, other]) => other === kind)![0]) << 12;
}

/** The same for every name of one file, and different for every other file that exists. */
export function identityOf(stat: Stat): string {
  return `${stat.device}:${stat.inodeHigh}:${stat.inodeLow}`;
}

function statx(directoryFd: number, name: Path, flags: number, shown: Path | undefined): Stat {
  const result = new Stat();
  check(result.load(directoryFd, cString(name), flags | AT.NO_AUTOMOUNT), "examine", shown);
  return result;
}

export function stat(path: Path): Stat {
  return statx(AT_FDCWD, path, 0, path);
}

/** Does not follow a final symlink. */
export function lstat(path: Path, directory?: Fd): Stat {
  return statx(directory?.fd ?? AT_FDCWD, path, AT.SYMLINK_NOFOLLOW, path);
}

export const NO_NAME = new Uint8Array(1);

/** A hot loop passes the same `into` each time. */
export function fstat(file: Fd, into: Stat = new Stat()): Stat {
  check(into.load(file.fd, NO_NAME, AT.EMPTY_PATH | AT.NO_AUTOMOUNT), "examine", file.path);
  return into;
}

/** Never asks a FUSE or network server, which might not answer. */
export function statCached(path: Path, { follow }: { follow: boolean }): Stat {
  return statx(AT_FDCWD, path, AT.DONT_SYNC | (follow ? 0 : AT.SYMLINK_NOFOLLOW), path);
}
