// What an operation has done with one pin.
import type { Path } from "../base/path.ts";
import type { Kept } from "./store/kept.ts";
import type { PinRecord } from "./store/records.ts";

export interface Outcome {
  path: Path;
  /**
   * - still-pinned: mounted, and left so
   * - synced: checkpointed
   * - written-back: the disk has all that was ever written
   * - restored: RAM was lost, and the disk has the last checkpoint
   * - no-checkpoint: RAM was lost, and the disk has what it had before the pin
   * - set-aside: RAM was lost and the disk copy changed since, so the checkpoint is in `kept`
   * - not-saved: a scratch pin was to be checkpointed, and stays as it is
   * - dropped: a scratch pin has ended, and the disk has what it had before the pin
   */
  result:
    | "still-pinned"
    | "synced"
    | "written-back"
    | "restored"
    | "no-checkpoint"
    | "set-aside"
    | "not-saved"
    | "dropped";
  kept?: Kept;
  /** The time that it has gone back to, if RAM was lost and that time is known. */
  toEpoch?: number;
}

/** The outcome of a pin that has ended in good order. */
export function ended({ path, scratch }: PinRecord, kept: Kept | undefined): Outcome {
  return { path, result: scratch ? "dropped" : "written-back", kept };
}
