// How a copy pin is merged.
import { type Fd, O } from "../../../linux/fd.ts";
import { findByHandle } from "../../store/disk.ts";
import { readListing } from "../../store/listing.ts";
import type { Merge, PinKind } from "../pin_kind.ts";
import type { SavedState } from "../saved_state.ts";
import { keepCheckpoint } from "./keep.ts";
import { CopyPlanner } from "./plan.ts";
import { readCopyPlan } from "./plan_file.ts";
import { readCopySteps, storeCopyPlan } from "./steps.ts";

function plan(merge: Merge, { snapshot }: SavedState, top = merge.disk.directory): CopyPlanner {
  const { context, record, disk, tick } = merge;
  return new CopyPlanner(
    record,
    top,
    readListing(context.locations, record, disk.store),
    snapshot,
    tick,
  );
}

/** The log holds only what differs from the pinned file, under whatever name that is now. */
function findMovedFile(
  { record: { copy, directoryHandle }, disk: { store } }: Merge,
): Fd | undefined {
  return copy!.isFile && directoryHandle ? findByHandle(store, directoryHandle, O.PATH) : undefined;
}

export const COPY: PinKind = {
  prepare: (merge, state) => storeCopyPlan(merge, plan(merge, state), state),

  planRecovery(merge, saved) {
    const planner = plan(merge, saved);
    return planner.hasConflict() ? undefined : () => storeCopyPlan(merge, planner, saved);
  },

  setAside(merge, saved) {
    const { record, disk, tick } = merge;
    using moved = disk.directory ? undefined : findMovedFile(merge);
    const top = disk.directory ?? moved;
    keepCheckpoint(record, disk.store, top, { ...saved, ...plan(merge, saved, top).changes }, tick);
    return "done";
  },

  readPlan: readCopyPlan,
  readSteps: readCopySteps,
};
