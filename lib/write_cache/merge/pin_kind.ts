// What differs between the merges of an overlay pin and of a copy pin.
//
// They plan, and change names, in two ways. An overlay's log has only what changed, and knows the disk's
// files by their handles; its merge moves whole directories, and hard links bring files into place. A
// copy pin is for filesystems that have neither handles nor hard links, so it goes path by path.
import type { Fd } from "../../linux/fd.ts";
import type { Context, Tick } from "../store/context.ts";
import type { PartialDisk } from "../store/disk.ts";
import type { DiskDigests } from "../store/log_format.ts";
import type { PinRecord } from "../store/records.ts";
import type { SavedState } from "./saved_state.ts";

export type Checkpointed = SavedState & { diskDigests: DiskDigests | undefined; epoch?: number };

/** What every step of a merge works with. */
export interface Merge {
  context: Context;
  record: PinRecord;
  /** After a crash, someone may have removed the directory. */
  disk: PartialDisk & { store: Fd };
  tick: Tick;
}

export interface MergeAttempt {
  /** An earlier attempt has begun. */
  isResumed: boolean;
  /** Nothing but that attempt can have changed the disk copy since. */
  hasStayedClosed: boolean;
}

/** The work of the two phases that change the disk copy. Each can be repeated from any point. */
export interface MergeSteps {
  /** Absent if there is no disk copy to take anything out of. */
  detach?(stage: Fd): void;
  place(stage: Fd): void;
}

export interface PinKind {
  /** Does all that can fail at no cost: it makes the plan, checks for room, and stores the plan. */
  prepare(merge: Merge, state: SavedState): void;
  /** Returns what prepares the merge after a crash, unless the disk copy is in conflict with `saved`. */
  planRecovery(merge: Merge, saved: Checkpointed): (() => void) | undefined;
  /** Sends `saved` to the kept directory instead. Returns the phase that the pin has then reached. */
  setAside(merge: Merge, saved: SavedState): "detaching" | "done";
  /** Reads the plan of a merge that has begun. */
  readPlan(store: Fd): { aside?: boolean; ignoresLog?: boolean } | undefined;
  /** Undefined if the plan has gone. */
  readSteps(merge: Merge, attempt: MergeAttempt): MergeSteps | undefined;
}
