// Writing saved pages into their files. On a full disk, the room of those that are there for good is
// given back, so that the disk need not hold both.
import { PackedMap } from "../../base/packed_map.ts";
import type { Path } from "../../base/path.ts";
import { MiB } from "../../base/units.ts";
import { type Fd, O, openAt } from "../../linux/fd.ts";
import { punchHole, truncate } from "../../linux/files/extents.ts";
import { diskSpace } from "../../linux/files/fs.ts";
import { fstat } from "../../linux/files/stat.ts";
import { unless } from "../../linux/libc.ts";
import type { Tick } from "../store/context.ts";
import { flushDisk } from "../store/disk.ts";
import { applyWrite, type Write } from "../store/file_data.ts";
import type { FrameList } from "../store/live_frames.ts";
import { type Frame, LOG, nextPageAt } from "../store/log_format.ts";
import { readPayload } from "../store/log_reader.ts";
import { applyTimes } from "../store/metadata.ts";
import { PAGE } from "../store/pages.ts";
import { updateRecord } from "../store/records.ts";
import type { Entry, Node, Rows } from "../store/snapshot.ts";
import type { Merge } from "./pin_kind.ts";
import { NEWER_PAGES, type SavedData } from "./saved_state.ts";

/** With less than this free, the room of written frames is given back. It is enough for a few frames. */
const LOW_SPACE_BYTES = 4 * MiB;

export interface FrameProgress {
  /** How many frames are on the disk for good. The store may no longer have them. */
  framesDone: number;
  /** Records the count durably. Without this function, no room is given back. */
  noteFramesDone?(count: number): void;
}

export function frameProgress({ context: { locations }, record }: Merge): FrameProgress {
  return {
    framesDone: record.framesDone ?? 0,
    noteFramesDone: (framesDone) => updateRecord(locations, record, { framesDone }),
  };
}

/** The parts of one file that a frame holds. `at` is in the frame's payload, unless it is a hole. */
export interface FilePages {
  node: Node;
  ranges: { offset: number; length: number; at: number | undefined }[];
}

/** The frames of a state, in the order in which they are written, and the files that they are for. */
export class SavedPages {
  readonly sources: { name: Path; frames: FrameList }[];
  /** By content: the index in `files`. */
  readonly #indexes = new PackedMap<string, number>();

  constructor(readonly store: Fd, readonly data: SavedData, readonly files: Rows<Entry>) {
    this.sources = [
      { name: NEWER_PAGES, frames: data.newerFrames },
      { name: LOG, frames: data.frames },
    ];
    for (const [index, { node }] of files.entries()) {
      if (node.content !== undefined && !node.metacopy) this.#indexes.set(`${node.content}`, index);
    }
  }

  *filesIn({ runs }: Frame): Generator<FilePages> {
    for (const [content, own] of Map.groupBy(runs, ({ content }) => content)) {
      const index = this.#indexes.get(`${content}`);
      if (index === undefined) continue;
      const { node } = this.files.at(index);
      const size = Math.min(node.size, this.data.onlyInRam.get(node.inode) ?? Infinity);
      const ranges = own.map(({ page, count, hole, at }) => ({
        offset: page * PAGE,
        length: Math.min(count * PAGE, size - page * PAGE),
        at: hole ? undefined : at * PAGE,
      }));
      yield { node, ranges };
    }
  }

  #open(name: Path): Fd | undefined {
    return unless(["ENOENT"], () => openAt(this.store, name, O.RDWR | O.NOATIME));
  }

  /** Whether a part of the log can be given back before all of it has been written. */
  get canGiveBack(): boolean {
    using log = this.#open(LOG) ?? this.#open(NEWER_PAGES);
    const probe = () => (punchHole(log!, nextPageAt(fstat(log!).size), PAGE), true);
    return log === undefined || (unless(["EOPNOTSUPP"], probe) ?? false);
  }

  /** Punches the written frames out. The first call also punches what lies between the remaining ones. */
  #giveBack(framesDone: number, progress: FrameProgress, isFirst: boolean): void {
    flushDisk(this.store);
    progress.noteFramesDone!(framesDone);
    let before = 0;
    for (const { name, frames } of this.sources) {
      const next = Math.max(framesDone - before, 0);
      before += frames.length;
      using file = this.#open(name);
      if (file === undefined) continue;
      if (next >= frames.length) truncate(file, 0);
      else {
        const left = isFirst
          ? frames.values().drop(next)
          : [{ ...frames.at(next), length: Infinity }];
        unless(["EOPNOTSUPP"], () => punchAround(file, left));
      }
    }
    flushDisk(this.store); // freed blocks can be used again only after a commit
  }

  /**
   * Can be repeated from any point. `openFile` gives a file that holds the node's base, if it has
   * one, or nothing if the disk has refused the file.
   */
  write(openFile: (node: Node) => Fd | undefined, tick: Tick, progress: FrameProgress): void {
    let [count, isFirst] = [0, true];
    for (const { name, frames } of this.sources) {
      using source = frames.length > 0 ? openAt(this.store, name, O.RDONLY | O.NOATIME) : undefined;
      for (const frame of frames) {
        if (count++ < progress.framesDone) continue;
        if (progress.noteFramesDone && diskSpace(this.store.procPath).freeBytes < LOW_SPACE_BYTES) {
          this.#giveBack(count - 1, progress, isFirst);
          isFirst = false;
        }
        const payload = readPayload(source!, frame);
        for (const { node, ranges } of this.filesIn(frame)) {
          tick();
          using file = openFile(node);
          const writes = ranges.map(({ at, ...range }) => ({
            ...range,
            bytes: at === undefined ? undefined : payload.subarray(at),
          }));
          if (file) writeAndDate(file, node, writes);
        }
      }
    }
    // The data that comes from RAM next needs the room, and a repeated merge must not write older pages over it.
    if (progress.noteFramesDone && this.data.onlyInRam.size > 0) {
      this.#giveBack(count, progress, isFirst);
    }
  }
}

/** The file's final mtime tells a later try that the writes were ours. */
function writeAndDate(file: Fd, node: Node, writes: readonly Write[]): void {
  try {
    for (const write of writes) applyWrite(file, write);
  } finally {
    unless(["EPERM", "EINVAL"], () => applyTimes(file, node)); // FAT and its like may refuse
  }
}

/** Gives back the space of `file`, all but that of `frames`. */
function punchAround(file: Fd, frames: Iterable<Frame>): void {
  let start = PAGE;
  const punchUpTo = (offset: number) => {
    const end = offset - offset % PAGE;
    if (end > start) punchHole(file, start, end - start);
  };
  for (const { offset, length } of frames) {
    punchUpTo(offset);
    start = nextPageAt(offset + length); // an infinite length spares all the rest
  }
  punchUpTo(fstat(file).size);
}
