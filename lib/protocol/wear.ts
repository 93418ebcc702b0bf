// The measurement of writes, as the controller hands it to root's commands.
import type { Path } from "../base/path.ts";

/** What is written to a disk. The type that contains a `Wear` says over what time. */
export interface Wear {
  bytes: number;
  flushes: number;
}

export interface Writer {
  /** A "program" belongs to a login, or to no service. */
  kind: "service" | "container" | "program";
  name: string;
}

/** What the files directly in one directory have cost a disk. */
export interface DirectoryWear extends Wear {
  path: Path;
  /** By how much its files have grown. */
  newBytes: number;
  syncs: number;
  /** In how many turns of five seconds it was written. */
  turns: number;
  /** When it was first and last written, on the clock of `Measurement.endSecond`. */
  firstSecond: number;
  lastSecond: number;
  /** `writers` and `files` list only a few examples. */
  writers: Writer[];
  files: Path[];
}

export interface DiskWear {
  /** Its directory in /sys. */
  disk: Path;
  /** By the disk's own counters. The rest are parts of it. */
  total: Wear;
  /** ramcache's checkpoints, spill, merges and other files. */
  own: Wear;
  swapBytes: number;
  directories: DirectoryWear[];
}

export interface Measurement {
  seconds: number;
  endSecond: number;
  /** Without tracing, a directory is charged only with what its files have grown. */
  isTraced: boolean;
  disks: DiskWear[];
}

/** What a disk was given on one day, in the `seconds` for which it was watched. */
export interface DayWear extends Wear {
  /** "2026-03-01", in the machine's time zone. */
  date: string;
  seconds: number;
  /** The part of `seconds` in which the disk had pins. */
  pinnedSeconds: number;
  /** What the pinned directories would have cost meanwhile, at the rates of before. */
  spared: Wear;
  /** What ramcache wrote in their place. */
  own: Wear;
}

/** What a directory cost a disk before it was pinned. */
export interface Baseline extends Wear {
  path: Path;
  diskId: string;
  seconds: number;
}

/** Each list has its oldest entry first. */
export interface WearHistory {
  disks: { id: string; days: DayWear[] }[];
  baselines: Baseline[];
}

export interface WearAnswer {
  measurement: Measurement;
  history: WearHistory;
}
