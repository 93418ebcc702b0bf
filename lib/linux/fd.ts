import { join, type Path } from "../base/path.ts";
import { bind, check, checkBlocking, cString, ERRNO, errno, perArch } from "./libc.ts";

// Byte counts are declared 32-bit: the kernel moves at most 2 GiB a call, and BigInts are slow.
const libc = bind({
  openat: { parameters: ["i32", "buffer", "i32", "u32"], result: "i32" },
  close: { parameters: ["i32"], result: "i32" },
  read: { parameters: ["i32", "buffer", "usize"], result: "i32" },
  pread: { parameters: ["i32", "buffer", "usize", "i64"], result: "i32" },
  write: { parameters: ["i32", "buffer", "usize"], result: "i32" },
  fsync: { parameters: ["i32"], result: "i32" },
  faccessat: { parameters: ["i32", "buffer", "i32", "i32"], result: "i32" },
  memfd_create: { parameters: ["buffer", "u32"], result: "i32" },
  flock: { parameters: ["i32", "i32"], result: "i32" },
});

export const AT_FDCWD = -100;

export const O = {
  RDONLY: 0,
  WRONLY: 0o1,
  RDWR: 0o2,
  CREAT: 0o100,
  EXCL: 0o200,
  NOCTTY: 0o400,
  TRUNC: 0o1000,
  APPEND: 0o2000,
  NONBLOCK: 0o4000,
  DSYNC: 0o10000,
  DIRECT: perArch(0o40000, 0o200000),
  DIRECTORY: perArch(0o200000, 0o40000),
  NOFOLLOW: perArch(0o400000, 0o100000),
  NOATIME: 0o1000000,
  CLOEXEC: 0o2000000,
  PATH: 0o10000000,
} as const;

const LOCK = { shared: 1, exclusive: 2, noWait: 4 };
const MFD_CLOEXEC = 1;

/** An open file descriptor, closed at the end of its `using` block. */
export class Fd implements Disposable {
  /** `path` only names the file in error messages. */
  constructor(public fd: number, readonly path?: Path) {}

  /** A path to this very file, whatever happens to its name. Our children can use it too. */
  get procPath(): Path {
    return `/proc/${Deno.pid}/fd/${this.fd}` as Path;
  }

  read(buffer: Uint8Array<ArrayBuffer>): number {
    return checkBlocking(
      () => libc.read(this.fd, buffer, BigInt(buffer.length)),
      "read",
      this.path,
    );
  }

  readAt(buffer: Uint8Array<ArrayBuffer>, offset: number): number {
    const call = () => libc.pread(this.fd, buffer, BigInt(buffer.length), BigInt(offset));
    return checkBlocking(call, "read", this.path);
  }

  /** Reads to the end, or until `limitBytes` have been read. */
  readAll(limitBytes: number = Infinity, expectedBytes: number = 8191): Uint8Array<ArrayBuffer> {
    let buffer = new Uint8Array(expectedBytes + 1);
    let length = 0;
    while (length < limitBytes) {
      if (length === buffer.length) buffer = new Uint8Array(buffer.buffer.transfer(length * 2));
      const count = this.read(buffer.subarray(length, Math.min(buffer.length, limitBytes)));
      if (count === 0) break;
      length += count;
    }
    return buffer.subarray(0, length);
  }

  writeAll(data: Uint8Array<ArrayBuffer> | string): void {
    let rest = typeof data === "string" ? new TextEncoder().encode(data) : data;
    while (rest.length > 0) {
      const call = () => libc.write(this.fd, rest, BigInt(rest.length));
      rest = rest.subarray(checkBlocking(call, "write", this.path));
    }
  }

  sync(): void {
    checkBlocking(() => libc.fsync(this.fd), "sync", this.path);
  }

  /** Takes an advisory lock, which lasts until the file is closed. */
  lock(kind: "shared" | "exclusive"): void {
    checkBlocking(() => libc.flock(this.fd, LOCK[kind]), "lock", this.path);
  }

  /** `lock`, but returns false where it would wait. */
  tryLock(kind: "shared" | "exclusive"): boolean {
    const result = libc.flock(this.fd, LOCK[kind] | LOCK.noWait);
    if (result < 0 && errno() === ERRNO.EAGAIN) return false;
    return check(result, "lock", this.path) === 0;
  }

  close(): void {
    if (this.fd >= 0) libc.close(this.fd);
    this.fd = -1;
  }

  [Symbol.dispose](): void {
    this.close();
  }
}

/** Opens `name` relative to `directory`. No child inherits the descriptor. */
export function openAt(directory: Fd | null, name: Path, flags: number, mode: number = 0o600): Fd {
  const bytes = cString(name);
  const path = directory?.path === undefined ? name : join(directory.path, name);
  const call = () => libc.openat(directory?.fd ?? AT_FDCWD, bytes, flags | O.CLOEXEC, mode);
  return new Fd(checkBlocking(call, "open", path), path);
}

export function open(path: Path, flags: number = O.RDONLY, mode: number = 0o600): Fd {
  return openAt(null, path, flags, mode);
}

/** An empty file that lies in no filesystem. `name` shows only in /proc. */
export function fileInMemory(name: string): Fd {
  return new Fd(
    check(libc.memfd_create(cString(name as Path), MFD_CLOEXEC), "make a file in memory"),
  );
}

export function mayRead(directory: Fd | null, name: Path): boolean {
  const R_OK = 4;
  return libc.faccessat(directory?.fd ?? AT_FDCWD, cString(name), R_OK, 0) === 0;
}
