// What a merge is to put on the disk, and how a plan of either kind of pin stores that.
import * as v from "valibot";
import { PackedMap, PackedSet } from "../../base/packed_map.ts";
import { join, type Path } from "../../base/path.ts";
import type { Fd } from "../../linux/fd.ts";
import { removeTreeAt } from "../../linux/files/beneath.ts";
import { truncate } from "../../linux/files/extents.ts";
import { fstat } from "../../linux/files/stat.ts";
import { type FrameList, newFrameList } from "../store/live_frames.ts";
import { FRAME } from "../store/log_format.ts";
import { readRows, type RowSink, rowSink, writeRows } from "../store/row_file.ts";
import type { Entry, Node, Snapshot } from "../store/snapshot.ts";

const PLAN_FILE = "merge.plan" as Path;
/** An overlay's plan in formats 1 and 2. */
export const JSON_PLAN_FILE = "merge.json" as Path;
/** The directory in the store where files wait for their place. */
export const STAGE = "stage" as Path;
/** The file in the store that holds `newerFrames`. */
export const NEWER_PAGES = "newer.pages" as Path;

/** Where the data of a state's files is. No page is in two frames. */
export interface SavedData {
  /** In the log. */
  frames: FrameList;
  /** Changes since the log's last checkpoint, on a disk that had no room for another. */
  newerFrames: FrameList;
  /**
   * By inode: files whose latest changes are only in RAM, with their size at the last checkpoint.
   * `frames` bring such a file that far.
   */
  onlyInRam: PackedMap<string, number>;
  /**
   * By inode: the files of `onlyInRam` that have one name, under which the last checkpoint showed the disk copy's
   * file. That file is kept until the new one is durable, and stays if the new one is lost.
   */
  replacements: PackedSet;
  /** Release 0.2 planned to remove the log first, and to take everything from RAM. */
  ignoresLog?: boolean;
}

/** A state of the upper layer. */
export interface SavedState extends SavedData {
  snapshot: Snapshot;
}

export function dataInLog(frames: FrameList = newFrameList()): SavedData {
  const replacements = new PackedSet();
  return { frames, newerFrames: newFrameList(), onlyInRam: new PackedMap(), replacements };
}

/** Reads the fields of a plan of format 2. `files` are those of that plan. */
export function dataOfFormat2(
  { source, frames }: { source: string; frames: v.InferOutput<typeof FRAME>[] },
  files: Iterable<Entry>,
): SavedData {
  const data = { ...dataInLog(newFrameList(frames)), ignoresLog: source === "ram" };
  for (const { node } of data.ignoresLog ? files : []) {
    if (!node.metacopy) data.onlyInRam.set(node.inode, 0);
  }
  return data;
}

export function writePlanFile(
  store: Fd,
  head: object,
  { frames, newerFrames, onlyInRam, replacements }: SavedData,
  lists: Record<string, Iterable<unknown>>,
): void {
  writeRows(join(store.procPath, PLAN_FILE), head, {
    ...lists,
    frames,
    newerFrames,
    onlyInRam,
    replacements: replacements.keys(),
  });
}

/** Removes the plan and the stage of a merge that has not begun. */
export function unstage(store: Fd): void {
  for (const name of [PLAN_FILE, JSON_PLAN_FILE, STAGE]) removeTreeAt(store, name);
}

export function readPlanFile<T extends object>(
  store: Fd,
  schema: v.GenericSchema<unknown, T>,
  sinks: Record<string, RowSink>,
): (T & SavedData) | undefined {
  const data = dataInLog();
  const head = readRows(join(store.procPath, PLAN_FILE), join(store.path!, PLAN_FILE), schema, {
    ...sinks,
    frames: rowSink(FRAME, (frame) => data.frames.push(frame)),
    newerFrames: rowSink(FRAME, (frame) => data.newerFrames.push(frame)),
    onlyInRam: rowSink(v.tuple([v.string(), v.number()]), (row) => data.onlyInRam.set(...row)),
    replacements: rowSink(v.string(), (inode) => data.replacements.add(inode)),
  });
  return head && { ...head, ...data };
}

/**
 * Gives a file whose latest changes went with RAM its size at the last checkpoint. Its frames do not have
 * the zeros at its end, and what lies past that end may be from before a truncation.
 */
export function finishLostFile(file: Fd, { inode, size }: Node, data: SavedData): void {
  if (data.ignoresLog) return; // such a plan knows no sizes
  const savedSize = Math.min(data.onlyInRam.get(inode)!, size);
  if (fstat(file).size !== savedSize) truncate(file, savedSize);
}
