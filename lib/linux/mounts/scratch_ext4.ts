// ext4 for data that need not outlive the boot: no block is written before it is used.
import { basename, type Path, toText } from "../../base/path.ts";
import { MiB } from "../../base/units.ts";
import { type Fd, O, open } from "../fd.ts";
import { kernelIsAtLeast } from "../features.ts";
import { diskSpace, readKernelFile, readLink, writeKernelFile } from "../files/fs.ts";
import { fstat } from "../files/stat.ts";
import { PAGE_BYTES, unless } from "../libc.ts";
import { runSync } from "../process/process.ts";
import { createMount } from "./mounting.ts";
import { sysDirectoryOf } from "./storage.ts";

export const INODE_BYTES = 256;
/** Has a directory for each mounted ext4, named after its device. */
export const EXT4_SETTINGS = "/sys/fs/ext4";
/** Spelled out, because the defaults of mke2fs.conf may be too new for the running kernel. */
// deno-fmt-ignore
const FEATURES = [
  "none", "extent", "flex_bg", "dir_index", "filetype", "ext_attr", "large_file", "huge_file",
  "dir_nlink", "extra_isize", "sparse_super", "sparse_super2", "uninit_bg",
  "ea_inode", // attributes as large as XFS and btrfs allow
];
const OPTIONS = {
  discard: true, // a deleted file gives its RAM back
  nobarrier: true,
  noinit_itable: true,
  noauto_da_alloc: true,
  noblock_validity: true,
  dioread_lock: true,
  errors: "continue",
} as const;

/** The smallest journal that ext4 takes. */
const JOURNAL_BLOCKS = 1024;
export const JOURNAL_BYTES: number = JOURNAL_BLOCKS * PAGE_BYTES;

/**
 * Formats `device`, and returns it mounted nowhere yet. With `journalsData`, ext4 serves O_DIRECT from
 * the page cache, and holds no more dirty pages than its journal has room for.
 */
export function createScratchExt4(device: Path, inodes: number, journalsData: boolean): Fd {
  runSync([
    "mke2fs",
    // A block is a whole page: RAM cannot give back a part of one, nor zram read a part that has spilled.
    ...["-q", "-F", "-m", "0", "-b", `${PAGE_BYTES}`, "-I", `${INODE_BYTES}`],
    ...["-N", `${Math.ceil(inodes)}`, "-O", FEATURES.join()],
    ...journalsData ? ["-J", `size=${JOURNAL_BYTES / MiB}`] : [],
    "-E",
    "num_backup_sb=0,lazy_itable_init=1,lazy_journal_init=1,nodiscard,packed_meta_blocks=1",
    toText(device),
  ]);
  // From Linux 5.13 the bitmaps of the whole filesystem would be built in RAM.
  const lazily = kernelIsAtLeast(5, 13) ? { no_prefetch_block_bitmaps: true } as const : undefined;
  const journal = journalsData ? { data: "journal" } : undefined;
  const options = { source: device, ...OPTIONS, ...lazily, ...journal };
  return createMount("ext4", options, ["nosuid", "nodev", "relatime"]);
}

function deviceNameOf(mount: Fd): string {
  return basename(readLink(sysDirectoryOf(fstat(mount).device)));
}

function settingsOf(mount: Fd): string {
  return `${EXT4_SETTINGS}/${deviceNameOf(mount)}`;
}

/** Linux is to drop `data=journal` in 2028, and ext4 accepts and ignores the options that it has dropped. */
export function isJournalingData(mount: Fd): boolean {
  const options = readKernelFile(`/proc/fs/ext4/${deviceNameOf(mount)}/options`);
  return options.split("\n").includes("data=journal");
}

/**
 * ext4 logs a warning for each write of data that fails, and from Linux 5.9 it counts its warnings.
 * Unlike the error that `syncfs` returns, no other caller can take that count away.
 */
export function hasLoggedAWarning(mount: Fd): boolean {
  return Number(unless(["ENOENT"], () => readKernelFile(`${settingsOf(mount)}/warning_count`))) > 0;
}

/** Makes writes fail with ENOSPC, root's too, once the ext4 at `path` holds `limitBytes`. */
export function limitExt4(path: Path, limitBytes: number): void {
  using mount = open(path, O.PATH);
  const { totalBytes, blockBytes } = diskSpace(mount.procPath);
  // The kernel's own reserve lets it split extents on a full filesystem.
  const reserved = Math.max(totalBytes - limitBytes, Math.min(totalBytes / 50, 16 * MiB));
  writeKernelFile(`${settingsOf(mount)}/reserved_clusters`, Math.floor(reserved / blockBytes));
}
