// Forwarded requests about a file's metadata. `file` may be an O_PATH descriptor, even of a symlink.
import { AT_FDCWD, type Fd } from "../fd.ts";
import { changeOwner } from "../files/attributes.ts";
import { changeMode } from "../files/fs.ts";
import { encodeDevice, fstat, type Stat, typeBitsOf } from "../files/stat.ts";
import { bind, check, cString, ERRNO, errno, PAGE_BYTES, SystemError } from "../libc.ts";
import { type Bytes, type Reply, type Request, u32s, u64s } from "./connection.ts";

const libc = bind({
  truncate: { parameters: ["buffer", "i64"], result: "i32" },
  ftruncate: { parameters: ["i32", "i64"], result: "i32" },
  utimensat: { parameters: ["i32", "buffer", "buffer", "i32"], result: "i32" },
  fstatfs: { parameters: ["i32", "buffer"], result: "i32" },
  getxattr: { parameters: ["buffer", "buffer", "buffer", "usize"], result: "i32" },
  listxattr: { parameters: ["buffer", "buffer", "usize"], result: "i32" },
  setxattr: { parameters: ["buffer", "buffer", "buffer", "usize", "i32"], result: "i32" },
});

// deno-fmt-ignore
const SET = {
  mode: 1, uid: 2, gid: 4, size: 8, atime: 16, mtime: 32, handle: 64, atimeNow: 128, mtimeNow: 256,
};
const UTIME = { now: 2n ** 30n - 1n, omit: 2n ** 30n - 2n };
const SAME_OWNER = 2 ** 32 - 1;
const BILLION = 1_000_000_000n;

/** A `struct fuse_attr`. */
export function encodeStat(stat: Stat): Reply {
  const times = [stat.atimeNs, stat.mtimeNs, stat.ctimeNs];
  const fraction = (time: bigint) => (time % BILLION + BILLION) % BILLION;
  const seconds = times.map((time) => (time - fraction(time)) / BILLION);
  const mode = typeBitsOf(stat.kind!) | stat.mode;
  const device = encodeDevice(stat.specialDevice);
  return [
    u64s(stat.inode, stat.size, stat.allocatedBytes / 512, ...seconds),
    u32s(...times.map((time) => Number(fraction(time)))),
    u32s(mode, stat.links, stat.uid, stat.gid, device, PAGE_BYTES, 0),
  ];
}

/** The reply is valid for no time, so that the kernel asks again. */
export function getAttributes(file: Fd): Reply {
  return [u64s(0, 0), ...encodeStat(fstat(file))];
}

export function setAttributes(file: Fd, request: Request, opened: (handle: number) => Fd): Reply {
  const has = (bits: number) => (request.u32(0) & bits) !== 0;
  const path = cString(file.procPath);
  if (has(SET.uid | SET.gid)) {
    const owner = (bit: number, at: number) => has(bit) ? request.u32(at) : SAME_OWNER;
    changeOwner(file, owner(SET.uid, 76), owner(SET.gid, 80));
  }
  if (has(SET.mode)) changeMode(file.procPath, request.u32(68) & 0o7777);
  if (has(SET.size)) {
    const result = has(SET.handle)
      ? libc.ftruncate(opened(request.u32(8)).fd, request.i64(16))
      : libc.truncate(path, request.i64(16));
    check(result, "truncate");
  } else if (has(SET.atime | SET.mtime)) {
    const time = (bit: number, nowBit: number, secondsAt: number, fractionAt: number) => [
      request.i64(secondsAt),
      has(nowBit) ? UTIME.now : has(bit) ? BigInt(request.u32(fractionAt)) : UTIME.omit,
    ];
    const atime = time(SET.atime, SET.atimeNow, 32, 56);
    const mtime = time(SET.mtime, SET.mtimeNow, 40, 60);
    check(libc.utimensat(AT_FDCWD, path, u64s(...atime, ...mtime), 0), "set times");
  }
  return getAttributes(file);
}

export function describeFilesystem(file: Fd): Reply {
  const fields = new BigUint64Array(15);
  check(libc.fstatfs(file.fd, fields), "examine a filesystem");
  const sizes = [fields[1], fields[8], fields[9]].map(Number); // block, name and fragment
  return [fields.subarray(2, 7), u32s(...sizes), new Uint32Array(7)];
}

/** A request with no room asks for the length. */
function sized(request: Request, read: (into: Bytes, room: bigint) => number): Reply {
  const value = new Uint8Array(request.u32(0));
  const length = check(read(value, BigInt(value.length)), "read attributes");
  return [value.length === 0 ? u32s(length, 0) : value.subarray(0, length)];
}

export function getXattr(file: Fd, request: Request): Reply {
  return sized(request, (into, room) => {
    const length = libc.getxattr(cString(file.procPath), request.data(8), into, room);
    // The kernel reads ACLs in this way, and would deny all access on a disk that has none.
    if (length < 0 && errno() === ERRNO.EOPNOTSUPP) throw new SystemError(ERRNO.ENODATA, "read");
    return length;
  });
}

export function listXattrs(file: Fd, request: Request): Reply {
  return sized(request, (into, room) => libc.listxattr(cString(file.procPath), into, room));
}

export function putXattr(file: Fd, request: Request): void {
  const [path, value] = [cString(file.procPath), request.data(8 + request.name(8).length + 1)];
  const result = libc.setxattr(
    path,
    request.data(8),
    value,
    BigInt(request.u32(0)),
    request.u32(4),
  );
  check(result, "set an attribute");
}
