// The plan of an overlay's merge: all that it takes to finish it, apart from the files' data.
import * as v from "valibot";
import { type Codec, PackedMap, PackedSet } from "../../../base/packed_map.ts";
import { pathSchema } from "../../../base/stored.ts";
import type { Fd } from "../../../linux/fd.ts";
import type { InodeHandle } from "../../../linux/files/file_handle.ts";
import { type MergePlan, namedInodes } from "../../checkpoint/merge_plan.ts";
import { readFormat1 } from "../../store/format1.ts";
import { FRAME } from "../../store/log_format.ts";
import { rowSink } from "../../store/row_file.ts";
import {
  child,
  ENTRY,
  filesOf,
  loadSnapshot,
  newNodeTable,
  nodesOf,
  type Snapshot,
  snapshotInOrder,
  snapshotOf,
  STORED_SNAPSHOT,
  UPPER,
} from "../../store/snapshot.ts";
import { handleSchema, readFromStore } from "../../store/stored_files.ts";
import {
  dataInLog,
  dataOfFormat2,
  JSON_PLAN_FILE,
  readPlanFile,
  type SavedState,
  writePlanFile,
} from "../saved_state.ts";

export interface Steps extends Pick<MergePlan, "moved" | "expendable" | "superseded" | "deleted"> {
  /** By inode of the upper layer: the inode on the disk that is changed to match. */
  inPlace: PackedMap<string, InodeHandle>;
  /** The inodes of `inPlace` whose data changes. */
  rewritten: PackedSet;
}

export interface Plan extends SavedState, Steps {
  /** The checkpoint becomes a tree of its own, and the disk copy stays as it is. */
  aside: boolean;
}

const HEX: Codec<string> = { encode: (hex) => Uint8Array.fromHex(hex), decode: (it) => it.toHex() };

export function noSteps(): Steps {
  return {
    moved: [],
    expendable: new PackedSet(),
    superseded: new PackedSet(),
    deleted: new PackedSet(),
    inPlace: new PackedMap(HEX),
    rewritten: new PackedSet(),
  };
}

/** With no disk copy to lean on, a file that is changed under none of its names needs one. */
export function withEveryFileNamed(snapshot: Snapshot): Snapshot {
  const { table, entries, linked } = snapshot;
  const named = namedInodes(snapshot);
  const nameless = linked.values().filter(({ node }) => !named.has(node.inode))
    .map(({ name, node }) => table.set(child(UPPER, `hard-link.${name.slice(-32)}`), node));
  return snapshotOf(table, Uint32Array.from([...entries.rows, ...nameless]));
}

const MOVE = v.object({ index: v.number(), from: pathSchema });
const COMMON = {
  moved: v.array(MOVE),
  expendable: v.array(v.string()),
  superseded: v.array(v.string()),
  aside: v.boolean(),
};
const JSON_PLAN = v.variant("version", [
  v.object({
    version: v.literal(1),
    ...COMMON,
    rewrites: v.optional(v.record(v.string(), v.unknown())),
  }),
  v.object({
    version: v.literal(2),
    ...COMMON,
    snapshot: STORED_SNAPSHOT,
    source: v.picklist(["log", "ram", "objects"]),
    frames: v.array(FRAME),
    deleted: v.array(pathSchema),
    inPlace: v.record(v.string(), handleSchema),
    rewritten: v.array(v.string()),
  }),
]);

function readJsonPlan(store: Fd): Plan | undefined {
  const stored = readFromStore(store, JSON_PLAN_FILE, { versions: [1, 2], schema: JSON_PLAN });
  if (stored === undefined) return undefined;
  const { aside, moved } = stored;
  const [expendable, superseded] = [
    new PackedSet(stored.expendable),
    new PackedSet(stored.superseded),
  ];
  const common = { ...noSteps(), aside, moved, expendable, superseded };
  if (stored.version === 2) {
    const snapshot = loadSnapshot(stored.snapshot);
    for (const row of Object.entries(stored.inPlace)) common.inPlace.set(...row);
    const [deleted, rewritten] = [new PackedSet(stored.deleted), new PackedSet(stored.rewritten)];
    return { ...common, snapshot, deleted, rewritten, ...dataOfFormat2(stored, filesOf(snapshot)) };
  }
  const saved = readFormat1(store)?.snapshot;
  if (saved === undefined) return undefined;
  const snapshot = aside ? withEveryFileNamed(saved) : saved;
  for (const { node, handle } of snapshot.linked) common.inPlace.set(node.inode, handle);
  const rewritten = stored.rewrites ? Object.keys(stored.rewrites) : common.inPlace.keys();
  return { ...common, snapshot, rewritten: new PackedSet(rewritten), ...dataInLog() };
}

export function readPlan(store: Fd): Plan | undefined {
  const [table, steps] = [newNodeTable(), noSteps()];
  const found = readPlanFile(store, v.object({ aside: v.boolean() }), {
    nodes: rowSink(ENTRY, ({ path, node }) => table.set(path, node)),
    moved: rowSink(MOVE, (move) => steps.moved.push(move)),
    expendable: rowSink(v.string(), (stamp) => steps.expendable.add(stamp)),
    superseded: rowSink(v.string(), (inode) => steps.superseded.add(inode)),
    deleted: rowSink(pathSchema, (path) => steps.deleted.add(path)),
    inPlace: rowSink(v.tuple([v.string(), handleSchema]), (row) => steps.inPlace.set(...row)),
    rewritten: rowSink(v.string(), (inode) => steps.rewritten.add(inode)),
  });
  return found ? { ...found, ...steps, snapshot: snapshotInOrder(table) } : readJsonPlan(store);
}

export function writePlan(store: Fd, plan: Plan): void {
  writePlanFile(store, { aside: plan.aside }, plan, {
    nodes: nodesOf(plan.snapshot),
    moved: plan.moved,
    expendable: plan.expendable.keys(),
    superseded: plan.superseded.keys(),
    deleted: plan.deleted.keys(),
    inPlace: plan.inPlace,
    rewritten: plan.rewritten.keys(),
  });
}
