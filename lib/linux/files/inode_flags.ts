// The flags that `chattr` sets. Both calls take a file or directory that is open for reading.
import type { Fd } from "../fd.ts";
import { bind, check } from "../libc.ts";

const libc = bind({ ioctl: { parameters: ["i32", "u64", "buffer"], result: "i32" } });
const FS_IOC_GETFLAGS = 0x80086601n;
const FS_IOC_SETFLAGS = 0x40086602n;

export const FLAG = {
  secureDelete: 0x1,
  undelete: 0x2,
  compress: 0x4,
  sync: 0x8,
  immutable: 0x10,
  appendOnly: 0x20,
  noDump: 0x40,
  noAtime: 0x80,
  noCompress: 0x400,
  journalData: 0x4000,
  directorySync: 0x10000,
  topDirectory: 0x20000,
  noCow: 0x800000,
} as const;
/** The flags that a user can set. The others describe how the filesystem stores the file. */
const KNOWN = Object.values(FLAG).reduce<number>((all, flag) => all | flag, 0);

const word = new Uint32Array(2);

function readAll(file: Fd): number {
  return libc.ioctl(file.fd, FS_IOC_GETFLAGS, word) === 0 ? word[0]! : 0;
}

export function settableFlags(inodeFlags: number): number {
  return inodeFlags & KNOWN;
}

export function readFlags(file: Fd): number {
  return settableFlags(readAll(file));
}

export function setFlags(file: Fd, flags: number): void {
  const present = readAll(file);
  if ((present & KNOWN) === flags) return;
  word[0] = present & ~KNOWN | flags;
  check(libc.ioctl(file.fd, FS_IOC_SETFLAGS, word), "set the flags of", file.path);
}
