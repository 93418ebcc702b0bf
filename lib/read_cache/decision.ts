// What the read cache makes of a snapshot: pure functions.
import type { Path } from "../base/path.ts";
import type { Config } from "../config/schema.ts";
import type { Allowance } from "./budget/live_budget.ts";
import type { Locker } from "./lock/locker.ts";
import type { Catalog } from "./rank/catalog.ts";
import { select, type Selection, type SelectionLimits } from "./rank/select.ts";

/**
 * While ranks keep changing, a new selection is made only this often, since each one has the locker
 * plan all its chunks anew.
 */
const RANKS_WAIT_MS = 1000;

/** All that a selection depends on. Each of these is compared with `===`. */
interface Inputs extends Allowance {
  config: Config;
  catalog: Catalog;
  /** The part of the budget that directories take before any file. */
  directoryBytes: number;
  isOnBattery: boolean;
  isAllReleased: boolean;
}

export interface Snapshot {
  inputs: Inputs;
  /** No file may be opened at or below these. */
  untouchable: readonly Path[];
  /** `rankRevision` and `fileRevision` are copied from the catalog. */
  rankRevision: number;
  fileRevision: number;
  /** How many checks there have been. */
  checks: number;
  atMs: number;
}

export interface Decision {
  snapshot: Snapshot;
  limits: SelectionLimits;
  selection: Selection;
}

function haveSameInputs(before: Snapshot, now: Snapshot): boolean {
  const keys = Object.keys(now.inputs) as (keyof Inputs)[];
  return keys.every((key) => before.inputs[key] === now.inputs[key]) &&
    before.untouchable.join("\0") === now.untouchable.join("\0");
}

/** Whether a decision that was made `before` would come out the same `now`. */
export function isCurrent(before: Snapshot, now: Snapshot): boolean {
  return haveSameInputs(before, now) && before.rankRevision === now.rankRevision &&
    before.fileRevision === now.fileRevision;
}

/**
 * Whether to decide anew. Changed ranks may wait a little for the learner to finish. Changed files
 * wait for the locker, which might otherwise never get through, or else for the next check.
 */
export function isDecisionDue(
  before: Snapshot,
  now: Snapshot,
  { isLearning, isLocking }: { isLearning: boolean; isLocking: boolean },
): boolean {
  const ranksAreDue = before.rankRevision !== now.rankRevision &&
    (!isLearning || now.atMs > before.atMs + RANKS_WAIT_MS);
  const filesAreDue = before.fileRevision !== now.fileRevision &&
    (!isLocking || now.checks > before.checks);
  return !haveSameInputs(before, now) || ranksAreDue || filesAreDue;
}

/** Chooses what is to be locked. `locked` is only asked what is locked already. */
export function decide(
  snapshot: Snapshot,
  locked: Pick<Locker, "isLocked" | "lockedPages">,
): Decision {
  const { inputs, untouchable } = snapshot;
  const { inventory, order, parts } = inputs.catalog;
  const limits: SelectionLimits = {
    budgetBytes: inputs.isAllReleased ? 0 : Math.max(inputs.bytes - inputs.directoryBytes, 0),
    fillBytes: Math.max(inputs.fillBytes - inputs.directoryBytes, 0),
    maxFileBytes: inputs.maxFileBytes,
    maxFiles: inputs.maxFiles,
    mayFill: inputs.isOnBattery ? locked.isLocked : undefined,
    isReleased: inventory.within(untouchable),
    lockedPages: (file) => locked.lockedPages(file),
  };
  return { snapshot, limits, selection: select(inventory, order, limits, parts) };
}
