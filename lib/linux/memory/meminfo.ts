import { counter } from "../counters.ts";
import { readKernelFile } from "../files/fs.ts";

interface MemInfo {
  totalBytes: number;
  availableBytes: number;
  cachedBytes: number;
  activeFileBytes: number;
  inactiveFileBytes: number;
  mlockedBytes: number;
  unevictableBytes: number;
}

/** A line of /proc/meminfo or /proc/PID/status, which count in KiB. */
export function kibField(text: string, key: string): number {
  return (counter(text, key) ?? 0) * 1024;
}

export function readMemInfo(text: string = readKernelFile("/proc/meminfo")): MemInfo {
  return {
    totalBytes: kibField(text, "MemTotal"),
    availableBytes: kibField(text, "MemAvailable"),
    cachedBytes: kibField(text, "Cached"),
    activeFileBytes: kibField(text, "Active(file)"),
    inactiveFileBytes: kibField(text, "Inactive(file)"),
    mlockedBytes: kibField(text, "Mlocked"),
    unevictableBytes: kibField(text, "Unevictable"),
  };
}

export function hasSwap(): boolean {
  return kibField(readKernelFile("/proc/meminfo"), "SwapTotal") > 0;
}

/** What the page cache has yet to get onto a disk. */
export function readUnwrittenBytes(): number {
  const text = readKernelFile("/proc/meminfo");
  return kibField(text, "Dirty") + kibField(text, "Writeback");
}

/** What is in swap, of any kind, and has no copy in RAM. */
export function parseSwappedBytes(meminfo: string): number {
  const field = (key: string) => kibField(meminfo, key);
  return Math.max(field("SwapTotal") - field("SwapFree") - field("SwapCached"), 0);
}
