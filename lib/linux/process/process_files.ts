// The files that another process holds, and how much it reads and writes. A process that has ended,
// or that we may not look into, counts as holding nothing.
import { basename, join, type Path } from "../../base/path.ts";
import { counter } from "../counters.ts";
import { Fd, O } from "../fd.ts";
import { listDirectory } from "../files/directory.ts";
import { readLink } from "../files/fs.ts";
import { deviceNumber } from "../files/stat.ts";
import { bind, syscall, unless } from "../libc.ts";
import { GONE_OR_FORBIDDEN, readAbout } from "./process_tree.ts";

const libc = bind({
  pidfd_open: syscall("i32", "u32"),
  process_madvise: syscall("i32", "buffer", "usize", "i32", "u32"),
});

const SYS_PIDFD_OPEN = 434;
const SYS_PROCESS_MADVISE = 440;
const MADV_PAGEOUT = 21;
/** One call takes less than 2 GiB. */
const PAGE_OUT_STEP_BYTES = 2 ** 30;

/** The paths in /proc that lead to the open files of a process. */
export function descriptorsOf(pid: number): Path[] {
  const directory = `/proc/${pid}/fd` as Path;
  const entries = unless(GONE_OR_FORBIDDEN, () => listDirectory(directory)) ?? [];
  return entries.map(({ name }) => join(directory, name));
}

export function workingDirectoryOf(pid: number): Path | undefined {
  return unless(GONE_OR_FORBIDDEN, () => readLink(`/proc/${pid}/cwd` as Path));
}

/** Whether one of `descriptorsOf(pid)` was opened with O_DIRECT, which bypasses the page cache. */
export function isOpenDirectly(pid: number, descriptor: Path): boolean {
  const flags = /^flags:\s+(\d+)/m.exec(readAbout(pid, `fdinfo/${basename(descriptor)}`))?.[1];
  return (parseInt(flags ?? "0", 8) & O.DIRECT) !== 0;
}

export interface FileMapping {
  pid: number;
  /** On btrfs and overlayfs this is not the one that `stat` gives. */
  device: number;
  inode: bigint;
  address: number;
  length: number;
  offset: number;
  /** A store to it reaches the file. */
  writesThrough: boolean;
}

export function parseMappings(pid: number, maps: string): FileMapping[] {
  return [...maps.matchAll(/^(\w+)-(\w+) (\S+) (\w+) (\w+):(\w+) ([1-9]\d*)/gm)].map((fields) => {
    const hex = (index: number) => parseInt(fields[index]!, 16);
    return {
      pid,
      device: deviceNumber(hex(5), hex(6)),
      inode: BigInt(fields[7]!),
      address: hex(1),
      length: hex(2) - hex(1),
      offset: hex(4),
      writesThrough: /w.s/.test(fields[3]!),
    };
  });
}

export function mappingsOf(pid: number): FileMapping[] {
  return parseMappings(pid, readAbout(pid, "maps"));
}

/** Each mapped file's inode number, by path. Shared, writable mappings are left out. */
export function parseReadMappings(maps: string): Map<Path, bigint> {
  const mappings = maps.matchAll(/^\S+ (?!.w.s)\S+ \S+ \S+ ([1-9]\d*) +(\/[^\n]*)/gm);
  // What an upgrade has replaced is still wanted, under the same name.
  const spell = (text: string) => text.replace(/ \(deleted\)$/, "").replaceAll("\\012", "\n");
  return new Map(Array.from(mappings, ([, inode, text]) => [spell(text!) as Path, BigInt(inode!)]));
}

export function readMappingsOf(pid: number): Map<Path, bigint> {
  return parseReadMappings(readAbout(pid, "maps"));
}

/**
 * An upper limit on the bytes that a process has brought into the page cache so far, by calls or by
 * faults.
 */
export function ioBytesOf(pid: number): number {
  const io = readAbout(pid, "io");
  const larger = (a: string, b: string) => Math.max(counter(io, a) ?? 0, counter(io, b) ?? 0);
  return larger("rchar", "read_bytes") + larger("wchar", "write_bytes");
}

/** The bytes read from a disk for a process, and for the children that it has reaped. */
export function bytesFetchedBy(pid: number): number {
  return counter(readAbout(pid, "io"), "read_bytes") ?? 0;
}

/**
 * The bytes that a process, and the children that it has reaped, have left for the kernel to write.
 */
export function bytesDirtiedBy(pid: number): number {
  return counter(readAbout(pid, "io"), "write_bytes") ?? 0;
}

/** Drops the mapped pages between two file offsets. Without CAP_SYS_NICE it does nothing. */
export function pageOut(mapping: FileMapping, from: number, to: number): void {
  using process = new Fd(libc.pidfd_open(SYS_PIDFD_OPEN, mapping.pid, 0));
  const end = Math.min(to - mapping.offset, mapping.length);
  for (let at = Math.max(from - mapping.offset, 0); at < end; at += PAGE_OUT_STEP_BYTES) {
    const length = Math.min(end - at, PAGE_OUT_STEP_BYTES);
    const range = BigUint64Array.of(BigInt(mapping.address + at), BigInt(length));
    if (libc.process_madvise(SYS_PROCESS_MADVISE, process.fd, range, 1n, MADV_PAGEOUT, 0) < 0) {
      break;
    }
  }
}
