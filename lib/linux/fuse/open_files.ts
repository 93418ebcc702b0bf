// Forwarded requests about open files. A write is answered only when the real file has taken it.
import { type Fd, O } from "../fd.ts";
import { bind, check, ERRNO, perArch, syscall, SystemError } from "../libc.ts";
import type { Credentials } from "../process/credentials.ts";
import { OPCODE, type Reply, type Request, u32s, u64s } from "./connection.ts";

const libc = bind({
  fcntl: { parameters: ["i32", "i32", "i32"], result: "i32" },
  pwrite: { parameters: ["i32", "buffer", "usize", "i64"], result: "i32" },
  lseek: { parameters: ["i32", "i64", "i32"], result: "i64" },
  fallocate: { parameters: ["i32", "i32", "i64", "i64"], result: "i32" },
  getdents64: syscall("i32", "buffer", "u32"),
});
const SYS_GETDENTS64 = perArch(217, 61);
const F_SETFL = 4;
const FOPEN_DIRECT_IO = 1;

interface OpenFile {
  file: Fd;
  node: number;
  opener: Credentials;
}

function read(file: Fd, request: Request): Reply {
  const data = new Uint8Array(request.u32(16));
  return [data.subarray(0, file.readAt(data, Number(request.i64(8))))];
}

function write(file: Fd, request: Request): Reply {
  // The offset of an append is only the kernel's guess: others write to the real file too.
  check(libc.fcntl(file.fd, F_SETFL, request.u32(32) & O.APPEND), "write");
  const count = libc.pwrite(file.fd, request.data(40), BigInt(request.u32(16)), request.i64(8));
  return [u32s(check(count, "write"), 0)];
}

/** Turns each `linux_dirent64` into a `fuse_dirent`. Both begin with the inode and the offset. */
function list(directory: Fd, request: Request): Reply {
  let room = request.u32(16);
  const records = new Uint8Array(room);
  check(libc.lseek(directory.fd, request.i64(8), 0), "list");
  const end = check(libc.getdents64(SYS_GETDENTS64, directory.fd, records, room), "list");
  const parts: Reply[number][] = [];
  for (let at = 0; at < end; at += records[at + 16]! | records[at + 17]! << 8) {
    const name = records.subarray(at + 19, records.indexOf(0, at + 19));
    const padding = new Uint8Array(-name.length & 7);
    if ((room -= 24 + name.length + padding.length) < 0) break;
    parts.push(records.subarray(at, at + 16), u32s(name.length, records[at + 18]!), name, padding);
  }
  return parts;
}

function allocate(file: Fd, request: Request): void {
  check(libc.fallocate(file.fd, request.u32(24), request.i64(8), request.i64(16)), "allocate");
}

/**
 * If locks were left to the kernel, it would grant one that the users of the real file do not see.
 */
function refuseLock(): never {
  throw new SystemError(ERRNO.ENOLCK, "lock");
}

/** Each of these requests begins with a handle. */
export const FILE_OPERATIONS: Record<number, (file: Fd, request: Request) => Reply | void> = {
  [OPCODE.read]: read,
  [OPCODE.write]: write,
  [OPCODE.readdir]: list,
  [OPCODE.fallocate]: allocate,
  [OPCODE.fsync]: (file) => file.sync(),
  [OPCODE.fsyncdir]: (file) => file.sync(),
  [OPCODE.getlk]: refuseLock,
  [OPCODE.setlk]: refuseLock,
  [OPCODE.setlkw]: refuseLock,
};

/** A file's handle is the number of our descriptor. */
export class OpenFiles {
  readonly #byHandle = new Map<number, OpenFile>();

  get count(): number {
    return this.#byHandle.size;
  }

  /** Returns a `struct fuse_open_out`. Only a file that might be mapped goes through the cache. */
  add(opened: OpenFile, flags: number): Reply {
    this.#byHandle.set(opened.file.fd, opened);
    return [u64s(opened.file.fd), u32s(flags & (O.WRONLY | O.APPEND) ? FOPEN_DIRECT_IO : 0, 0)];
  }

  get(handle: number): OpenFile {
    return this.#byHandle.get(handle)!;
  }

  ofNode(node: number): Fd | undefined {
    return this.#byHandle.values().find((opened) => opened.node === node)?.file;
  }

  close(handle: number): void {
    this.get(handle).file.close();
    this.#byHandle.delete(handle);
  }
}
