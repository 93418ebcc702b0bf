import type { ForegroundChild } from "../linux/process/foreground.ts";

export const ENGINE_NAMES = ["cgroup", "per-file"] as const;
export type EngineName = typeof ENGINE_NAMES[number];

export interface Settings {
  maxCacheBytes: number;
  /** How many times each eviction is done. */
  repeats: number;
  /** Also evict what was cached before. */
  flushAll: boolean;
  maxTrackedFiles: number;
  /** Takes one line of the debug log, if there is one. */
  debug: ((line: string) => void) | undefined;
}

/** An engine that has been prepared. Where an engine cannot work, preparing it throws a Failure. */
export interface Engine extends ForegroundChild {
  /** Evicts what is left and undoes the preparation, whether or not the command started. */
  finish(): Promise<void>;
}
