// A file handle names one inode, whatever becomes of its names, and outlasts a reboot.
// Opening one takes CAP_DAC_READ_SEARCH.
import { ignoring } from "../../base/errors.ts";
import { type Path, pathBytes, pathFromBytes } from "../../base/path.ts";
import { Fd, O, open } from "../fd.ts";
import { bind, check, cString, SystemError } from "../libc.ts";
import { readLink } from "./fs.ts";
import { AT, fstat, identityOf, statCached } from "./stat.ts";

const libc = bind({
  statfs: { parameters: ["buffer", "buffer"], result: "i32" },
  name_to_handle_at: { parameters: ["i32", "buffer", "buffer", "buffer", "i32"], result: "i32" },
  open_by_handle_at: { parameters: ["i32", "buffer", "i32"], result: "i32" },
});

const ID_BYTES = 8;
const ID_OFFSET_IN_STATFS = 56;
const HEADER_BYTES = 8;
const MAX_HANDLE_BYTES = 128;

/** A filesystem's id and a `struct file_handle`, one character per byte. It holds nothing open. */
export type FileHandle = string & { readonly handle: unique symbol };

export function filesystemIdAt(path: Path): string {
  const fields = new Uint8Array(120);
  check(libc.statfs(cString(path), fields), "examine the filesystem of", path);
  return pathFromBytes(fields.subarray(ID_OFFSET_IN_STATFS, ID_OFFSET_IN_STATFS + ID_BYTES));
}

export function filesystemIdOf(handle: FileHandle): string {
  return handle.slice(0, ID_BYTES);
}

/** Looks up no path but `point`, where the filesystem is mounted. */
export function openDirectoryOn(point: Path, handle: FileHandle): Fd {
  using mount = open(point, O.RDONLY | O.DIRECTORY);
  const bytes = pathBytes(handle.slice(ID_BYTES) as Path);
  const opened = libc.open_by_handle_at(mount.fd, bytes, O.PATH | O.CLOEXEC);
  return new Fd(check(opened, "open a handle on", point));
}

/** Where a directory is found on the mount at `point`. Undefined if it is gone, or not on it. */
export function directoryPathOf(handle: FileHandle, point: Path): Path | undefined {
  return ignoring(SystemError, () => {
    using directory = openDirectoryOn(point, handle);
    const path = readLink(directory.procPath);
    // The kernel also spells out a path for what a bind mount leaves out, or another mount covers.
    const found = statCached(path, { follow: false });
    return identityOf(found) === identityOf(fstat(directory)) ? path : undefined;
  });
}

/** The types of handle that begin with a 32-bit inode number. Those of XFS and btrfs have 64. */
const SHORT_INODE_TYPES = [1, 2];
const BTRFS = { handleType: 0x4d, topDirectory: 256n, topSubvolume: 5n };

export function inodeOf(handle: FileHandle): number {
  const fields = new DataView(pathBytes(handle.slice(ID_BYTES) as Path).buffer);
  return SHORT_INODE_TYPES.includes(fields.getInt32(4, true))
    ? fields.getUint32(HEADER_BYTES, true)
    : Number(fields.getBigUint64(HEADER_BYTES, true));
}

function handleFrom(type: number, fields: Uint8Array): FileHandle {
  const bytes = pathFromBytes(Uint8Array.fromHex(makeHandle(type, fields)));
  return "\0".repeat(ID_BYTES) + bytes as FileHandle;
}

/** ext4 and f2fs take a generation of 0 to mean any. */
export function handleOfInode(inode: number): FileHandle {
  return handleFrom(SHORT_INODE_TYPES[0]!, new Uint8Array(Uint32Array.of(inode, 0).buffer));
}

/** The top of a btrfs, above all its subvolumes, which need not be mounted anywhere. */
export function handleOfBtrfsTop(): FileHandle {
  const fields = BigUint64Array.of(BTRFS.topDirectory, BTRFS.topSubvolume, 0n);
  return handleFrom(BTRFS.handleType, new Uint8Array(fields.buffer, 0, 20));
}

/** A bare `struct file_handle` in hexadecimal, for storing: a filesystem's id may change. */
export type InodeHandle = string;

export function makeHandle(type: number, bytes: Uint8Array): InodeHandle {
  return new Uint8Array(Uint32Array.of(bytes.length, type).buffer).toHex() + bytes.toHex();
}

export function handleOf(file: Fd): InodeHandle {
  const words = new Uint32Array((HEADER_BYTES + MAX_HANDLE_BYTES) / 4);
  words[0] = MAX_HANDLE_BYTES;
  const [empty, mountId] = [new Uint8Array(1), new Int32Array(1)];
  const result = libc.name_to_handle_at(file.fd, empty, words, mountId, AT.EMPTY_PATH);
  check(result, "identify", file.path);
  return new Uint8Array(words.buffer, 0, HEADER_BYTES + words[0]).toHex();
}

/** `neighbour` is any open file on the same mount. Fails with ESTALE if the inode has gone. */
export function openHandle(neighbour: Fd, handle: InodeHandle, flags: number): Fd {
  const result = libc.open_by_handle_at(
    neighbour.fd,
    Uint8Array.fromHex(handle),
    flags | O.CLOEXEC,
  );
  return new Fd(check(result, "open a file in", neighbour.path), neighbour.path);
}
