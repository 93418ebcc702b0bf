// The plan of a copy pin's merge, as the store holds it.
import * as v from "valibot";
import { PackedList, PackedMap } from "../../../base/packed_map.ts";
import { pathSchema } from "../../../base/stored.ts";
import type { Fd } from "../../../linux/fd.ts";
import { FRAME } from "../../store/log_format.ts";
import { rowSink } from "../../store/row_file.ts";
import {
  entriesIn,
  ENTRY,
  type Entry,
  firstNames,
  newNodeTable,
  Rows,
} from "../../store/snapshot.ts";
import { readFromStore } from "../../store/stored_files.ts";
import { dataOfFormat2, readPlanFile, type SavedData, writePlanFile } from "../saved_state.ts";

const PLAN_OF_FORMAT_2 = "copy-merge.json";

/** `stamp` is the file's loose one, unless someone has changed it behind the pin. */
const ON_DISK = v.object({ path: pathSchema, stamp: v.optional(v.string()) });
export type OnDisk = v.InferOutput<typeof ON_DISK>;
const ORIGINAL = v.object({ ...ON_DISK.entries, stays: v.boolean() });

export interface Changes {
  /** What has changed, under all its names, and the directories on the way. Outer ones first. */
  entries: Rows<Entry>;
  /** By inode in RAM: the file on the disk that it came from. It `stays` if it keeps that name. */
  originals: PackedMap<string, v.InferOutput<typeof ORIGINAL>>;
  /** Inner ones first. */
  removals: PackedList<OnDisk>;
}

export interface CopyPlan extends Changes, SavedData {
  /**
   * The files need the room that the frames take, so those are written even while RAM is there.
   * Otherwise they are only for a power cut.
   */
  isTight: boolean;
}

const FORMAT_2 = v.object({
  entries: v.array(ENTRY),
  originals: v.record(v.string(), ORIGINAL),
  removals: v.array(ON_DISK),
  source: v.picklist(["ram", "log"]),
  frames: v.array(FRAME),
});

export function writeCopyPlan(store: Fd, plan: CopyPlan): void {
  const { entries, originals, removals, isTight } = plan;
  writePlanFile(store, { isTight }, plan, { entries, originals, removals });
}

export function readCopyPlan(store: Fd): CopyPlan | undefined {
  const table = newNodeTable();
  const originals: Changes["originals"] = new PackedMap();
  const removals = new PackedList<OnDisk>();
  const found = readPlanFile(store, v.object({ isTight: v.boolean() }), {
    entries: rowSink(ENTRY, ({ path, node }) => table.set(path, node)),
    originals: rowSink(v.tuple([v.string(), ORIGINAL]), (row) => originals.set(...row)),
    removals: rowSink(ON_DISK, (removal) => removals.push(removal)),
  });
  if (found) return { ...found, entries: entriesIn(table), originals, removals };
  const old = readFromStore(store, PLAN_OF_FORMAT_2, { versions: [2], schema: FORMAT_2 });
  if (old === undefined) return undefined;
  for (const { path, node } of old.entries) table.set(path, node);
  for (const row of Object.entries(old.originals)) originals.set(...row);
  for (const removal of old.removals) removals.push(removal);
  const entries = entriesIn(table);
  const data = dataOfFormat2(old, firstNames(entries));
  return { ...data, entries, originals, removals, isTight: false };
}
