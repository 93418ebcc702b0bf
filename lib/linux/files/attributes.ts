// Owner, times and extended attributes. Each works on an O_PATH descriptor, even of a symlink.
import { join, type Path, pathBytes, pathFromBytes } from "../../base/path.ts";
import { AT_FDCWD, type Fd } from "../fd.ts";
import { bind, check, cString, unless } from "../libc.ts";
import { AT } from "./stat.ts";

const LIST = { parameters: ["buffer", "buffer", "usize"], result: "i32" } as const;
const GET = { parameters: ["buffer", "buffer", "buffer", "usize"], result: "i32" } as const;
const libc = bind({
  listxattr: LIST,
  llistxattr: LIST,
  getxattr: GET,
  lgetxattr: GET,
  setxattr: { parameters: ["buffer", "buffer", "buffer", "usize", "i32"], result: "i32" },
  removexattr: { parameters: ["buffer", "buffer"], result: "i32" },
  fchownat: { parameters: ["i32", "buffer", "u32", "u32", "i32"], result: "i32" },
  utimensat: { parameters: ["i32", "buffer", "buffer", "i32"], result: "i32" },
  ioctl: { parameters: ["i32", "u64", "buffer"], result: "i32" },
});
const FS_IOC_FSGETXATTR = 0x801c581fn;
/** XFS shows root each ACL under a second name too. A stale copy, written back, would win. */
const XFS_ACL_ALIAS = "trusted.SGI_ACL_";
const BILLION = 1_000_000_000n;

/** Names and values hold one character per byte. ACLs and security labels are among them. */
export type Xattrs = Record<string, string>;

// The kernel's limit, for a value and for the list of names alike.
const buffer = new Uint8Array(64 * 1024);
const ROOM = BigInt(buffer.length);

/** The extended attributes of `file`, or of the entry `name` in it, sorted by name. */
export function readXattrs(file: Fd, name?: Path): Xattrs {
  const [list, get] = name ? [libc.llistxattr, libc.lgetxattr] : [libc.listxattr, libc.getxattr];
  const path = cString(name ? join(file.procPath, name) : file.procPath);
  const text = (length: number) =>
    pathFromBytes(buffer.subarray(0, check(length, "read the attributes of", name ?? file.path)));
  const xattrs: Xattrs = {};
  const keys = unless(["EOPNOTSUPP"], () => text(list(path, buffer, ROOM))) ?? "";
  for (const key of keys.split("\0").slice(0, -1).sort()) {
    if (key.startsWith(XFS_ACL_ALIAS)) continue;
    const value = unless(["ENODATA"], () => text(get(path, cString(key as Path), buffer, ROOM)));
    if (value !== undefined) xattrs[key] = value;
  }
  return xattrs;
}

export function setXattr(file: Fd, key: string, value: string): void {
  const [path, bytes] = [cString(file.procPath), pathBytes(value as Path)];
  const result = libc.setxattr(path, cString(key as Path), bytes, BigInt(bytes.length), 0);
  check(result, "set an extended attribute of", file.path);
}

export function removeXattr(file: Fd, key: string): void {
  const result = libc.removexattr(cString(file.procPath), cString(key as Path));
  check(result, "remove an extended attribute of", file.path);
}

export function changeOwner(file: Fd, uid: number, gid: number): void {
  const result = libc.fchownat(file.fd, new Uint8Array(1), uid, gid, AT.EMPTY_PATH);
  check(result, "set the owner of", file.path);
}

export function setTimes(file: Fd, atimeNs: bigint, mtimeNs: bigint): void {
  const times = BigInt64Array.from([atimeNs, mtimeNs].flatMap((time) => {
    const fraction = (time % BILLION + BILLION) % BILLION;
    return [(time - fraction) / BILLION, fraction];
  }));
  check(libc.utimensat(AT_FDCWD, cString(file.procPath), times, 0), "set the times of", file.path);
}

/** The quota project of a directory opened for reading; 0 for none. No rename crosses projects. */
export function projectOf(directory: Fd): number {
  const fsxattr = new Uint32Array(7);
  return libc.ioctl(directory.fd, FS_IOC_FSGETXATTR, fsxattr) === 0 ? fsxattr[3]! : 0;
}
