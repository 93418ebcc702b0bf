// How an overlay pin is merged.
import { PackedSet } from "../../../base/packed_map.ts";
import type { Path } from "../../../base/path.ts";
import { type Fd, open } from "../../../linux/fd.ts";
import { AS_DIRECTORY, removeTreeAt } from "../../../linux/files/beneath.ts";
import { syncFilesystem } from "../../../linux/files/extents.ts";
import {
  type MergePlan,
  planMerge,
  planRecovery,
  removeDeleted,
} from "../../checkpoint/merge_plan.ts";
import { openKept, takeKeptFromStage } from "../../store/kept.ts";
import { statEntry } from "../../store/listing.ts";
import { hasLayers, ramPaths } from "../../store/ram_area.ts";
import { type Entry, parentOf } from "../../store/snapshot.ts";
import { frameProgress } from "../frames.ts";
import type { Merge, MergeAttempt, MergeSteps, PinKind } from "../pin_kind.ts";
import { chooseReplacedToKeep } from "../replaced_files.ts";
import type { SavedData, SavedState } from "../saved_state.ts";
import { detachMoved, Placement } from "./place.ts";
import { type Plan, readPlan, writePlan } from "./plan_file.ts";
import { checkRoom } from "./room.ts";
import { stagedName, Stager } from "./stage.ts";
import { FileUpdate } from "./update_files.ts";

/** Without `found`, the state is to be set aside. */
function stageAndPlan(merge: Merge, state: SavedState, found: MergePlan | undefined): void {
  const { record, disk, tick } = merge;
  using layers = openSourceLayers(merge, state);
  using stager = new Stager(disk, layers, state, found, tick);
  stager.run();
  const { plan } = stager;
  const place = { store: disk.store, path: record.path };
  const bytesAt = (path: Path) =>
    plan.deleted.has(path) && found!.sources.get(parentOf(path)) === parentOf(path)
      ? statEntry(disk.directory!, path)?.allocatedBytes
      : undefined;
  plan.replacements = chooseReplacedToKeep(
    plan,
    plan.snapshot.entries,
    bytesAt,
    (sparedBytes) => checkRoom(place, layers, plan, (found?.deletedBytes ?? 0) - sparedBytes, tick),
  );
  if (state.replacements.size > 0) {
    const spared = new PackedSet(replacedNames(plan).map(([, { path }]) => path));
    plan.deleted = new PackedSet<Path>(plan.deleted.keys().filter((path) => !spared.has(path)));
    writePlan(disk.store, plan);
  }
}

function replacedNames({ snapshot, replacements }: Plan): IteratorObject<[number, Entry]> {
  if (replacements.size === 0) return [].values();
  return snapshot.entries.entries().filter(([, { node }]) => replacements.has(node.inode));
}

function openSourceLayers(
  { context: { locations }, record: { id } }: Merge,
  { onlyInRam }: SavedData,
): Fd | undefined {
  const isThere = onlyInRam.size > 0 && hasLayers(locations, id);
  return isThere ? open(ramPaths(locations, id).layers, AS_DIRECTORY) : undefined;
}

function stepsOf(merge: Merge, plan: Plan, attempt: MergeAttempt): MergeSteps {
  const { disk: { store, directory }, tick } = merge;
  const openAside = () => plan.aside || !directory ? openKept(store, "checkpoint") : undefined;
  return {
    detach(stage) {
      takeKeptFromStage(stage, store);
      using aside = openAside();
      const target = aside ?? directory!;
      using layers = openSourceLayers(merge, plan);
      removeDeleted(target, plan, tick);
      syncFilesystem(store); // freed blocks can be used again only after a commit
      new FileUpdate(store, stage, layers, plan, { ...attempt, ...frameProgress(merge) }, tick)
        .run();
      for (const [index] of layers ? [] : replacedNames(plan)) {
        removeTreeAt(stage, stagedName(index));
      }
      detachMoved(target, stage, plan, tick);
    },
    place(stage) {
      takeKeptFromStage(stage, store);
      using aside = openAside();
      new Placement(store, stage, aside ?? directory!, plan, tick).run();
    },
  };
}

export const OVERLAY: PinKind = {
  prepare(merge, state) {
    const { record, disk, tick } = merge;
    const options = { sealedAtNs: BigInt(record.sealedAtNs!) };
    stageAndPlan(merge, state, planMerge(disk.directory!, state.snapshot, options, tick));
  },

  planRecovery(merge, saved) {
    const { record, disk, tick } = merge;
    const found = planRecovery(disk.directory!, saved, BigInt(record.sealedAtNs!), tick);
    return found && (() => stageAndPlan(merge, saved, found));
  },

  setAside(merge, saved) {
    stageAndPlan(merge, saved, undefined);
    return "detaching";
  },

  readPlan,

  readSteps(merge, attempt) {
    const plan = readPlan(merge.disk.store);
    return plan && stepsOf(merge, plan, attempt);
  },
};
