// What travels over the control socket.
import type { Path } from "../base/path.ts";
import type { Wear, WearAnswer } from "./wear.ts";

/** What makes two names the same file. */
export interface Identity {
  device: number;
  inodeLow: number;
  inodeHigh: number;
}

export interface Explanation {
  verdict: "locked" | "would be locked" | "not locked" | "skipped" | "directory" | "pinned";
  /** The rest of a sentence. */
  reason: string;
}

/** As JSON output has it. */
export interface Portion {
  files: number;
  cost_bytes: number;
}

export interface DirectoryPortion extends Portion {
  path: Path;
}

interface StoredRanges {
  identity: string;
  /** Three numbers for each range: KiB since the end of the last, KiB in it, and its score. */
  ranges: number[];
}

/** Each character of a path stands for one byte of it. */
export interface StoredHistory {
  version: number;
  aged_epoch: number;
  files: [path: Path, reads: number, writes: number, ranges?: StoredRanges][];
}

export interface HotDirectory {
  path: Path;
  daily: Wear;
}

/** Any field may name a private file. */
export interface WriteActivity {
  /** Of the directories that a pin would help, those that wear their disk most. */
  hottest: HotDirectory[];
  /** Why steps that are still wanted have failed. */
  problems: string[];
}

/** Each request, as a function from what is asked to what is answered. Both travel as JSON. */
export interface Requests {
  release(request: { path: Path }): void;
  resume(request: object): void;
  ping(request: object): void;
  /** The layout of the pins that it would make. */
  ramLayout(request: object): number;
  /** Takes up the config at once, and says which file that is. */
  reload(request: object): { file: Path | null };
  /** Releases everything, or takes that back. What `release` has let go of stays released. */
  hibernation(request: { isHibernating: boolean }): void;
  /** Suspends the path for as long as the connection lasts. */
  suspend(request: { path: Path }): void;
  /** Unlocks the files for as long as the connection lasts. */
  unlockTemporarily(request: { identities: Identity[] }): void;
  explain(request: { path: Path }): Explanation;
  writes(request: object): WriteActivity;
  /** What has been measured in the last `seconds` or so. Null if the controller is not root's. */
  wear(request: { seconds: number }): WearAnswer | null;
  /** Where the locked files are. */
  directories(request: object): DirectoryPortion[];
  history(request: { first: number }): StoredHistory;
  forget(request: { path: Path }): number;
}

export type Request<Name extends keyof Requests> = Parameters<Requests[Name]>[0];
export type Answer<Name extends keyof Requests> = ReturnType<Requests[Name]>;
export type Reply = { answer: unknown } | { error: string; refused?: boolean };
