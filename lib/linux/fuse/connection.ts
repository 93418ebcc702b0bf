// Messages to and from /dev/fuse. Their layouts are those of <linux/fuse.h>, version 7.26.
import { sum } from "../../base/numbers.ts";
import { type Path, pathFromBytes } from "../../base/path.ts";
import type { Fd } from "../fd.ts";
import { hasErrno, unless } from "../libc.ts";

// deno-fmt-ignore
export const OPCODE = {
  lookup: 1, forget: 2, getattr: 3, setattr: 4, readlink: 5, symlink: 6, mknod: 8, mkdir: 9,
  unlink: 10, rmdir: 11, rename: 12, link: 13, open: 14, read: 15, write: 16, statfs: 17,
  release: 18, fsync: 20, setxattr: 21, getxattr: 22, listxattr: 23, removexattr: 24, init: 26,
  opendir: 27, readdir: 28, releasedir: 29, fsyncdir: 30, getlk: 31, setlk: 32, setlkw: 33,
  create: 35, interrupt: 36, batchForget: 42, fallocate: 43, rename2: 45,
} as const;
const NO_REPLY: readonly number[] = [OPCODE.forget, OPCODE.interrupt, OPCODE.batchForget];

export const ROOT_NODE = 1;
const HEADER_BYTES = { request: 40, reply: 16 };
/** This is the kernel's default for the largest read or write in one request. */
const MAX_DATA_BYTES = 128 * 1024;
/** Each leaves to the real filesystem something that the kernel would otherwise decide alone. */
const FEATURES = {
  posixLocks: 1 << 1,
  atomicTruncate: 1 << 3,
  bigWrites: 1 << 5,
  dontMask: 1 << 6,
  flockLocks: 1 << 10,
  autoInvalidateData: 1 << 12,
  handleKillPriv: 1 << 19,
  posixAcl: 1 << 20,
};

export type Bytes = Uint8Array<ArrayBuffer>;
/** The parts of a reply, in order. */
export type Reply = readonly ArrayBufferView<ArrayBuffer>[];

export const u32s = (...values: number[]): Uint32Array<ArrayBuffer> => Uint32Array.from(values);
export const u64s = (...values: (number | bigint)[]): BigUint64Array<ArrayBuffer> =>
  BigUint64Array.from(values, (value) => BigInt(value));

/** Offsets count from the end of the header. */
export class Request {
  readonly #view: DataView;
  readonly opcode: number;
  readonly node: number;
  readonly uid: number;
  readonly gid: number;
  /** 0 for the kernel itself, and for a thread outside our pid namespace. */
  readonly thread: number;

  constructor(readonly bytes: Bytes) {
    this.#view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    const field = (at: number) => this.#view.getUint32(at, true);
    this.opcode = field(4);
    this.node = field(16);
    this.uid = field(24);
    this.gid = field(28);
    this.thread = field(32);
  }

  get wantsReply(): boolean {
    return !NO_REPLY.includes(this.opcode);
  }

  u32(at: number): number {
    return this.#view.getUint32(HEADER_BYTES.request + at, true);
  }

  i64(at: number): bigint {
    return this.#view.getBigInt64(HEADER_BYTES.request + at, true);
  }

  data(at: number): Bytes {
    return this.bytes.subarray(HEADER_BYTES.request + at);
  }

  name(at: number): Path {
    const rest = this.data(at);
    return pathFromBytes(rest.subarray(0, rest.indexOf(0)));
  }
}

const buffer = new Uint8Array(MAX_DATA_BYTES + 4096);

/** `file` does not block. */
export function receive(file: Fd): Request | "silent" | "ended" {
  try {
    return new Request(buffer.slice(0, file.read(buffer)));
  } catch (error) {
    return hasErrno(error, "EAGAIN") ? "silent" : "ended";
  }
}

export function send(file: Fd, request: Request, errno: number, parts: Reply = []): void {
  if (!request.wantsReply) return;
  let at = HEADER_BYTES.reply;
  const message = new Uint8Array(at + sum(parts.map((part) => part.byteLength)));
  new Int32Array(message.buffer, 0, 2).set([message.length, -errno]);
  message.set(request.bytes.subarray(8, 16), 8);
  for (const part of parts) {
    message.set(new Uint8Array(part.buffer, part.byteOffset, part.byteLength), at);
    at += part.byteLength;
  }
  unless(["ENOENT", "ENODEV"], () => file.writeAll(message)); // its caller may have been killed
}

/** Answers the request with which the kernel opens a connection. */
export function acceptConnection(file: Fd): void {
  const request = receive(file);
  if (typeof request === "string") return;
  const features = Object.values(FEATURES).reduce((all, bit) => all | bit);
  send(file, request, 0, [u32s(7, 26, MAX_DATA_BYTES, features, 0, MAX_DATA_BYTES)]);
}
