// Format 3 of a store: one file, to which each checkpoint appends what has changed.
//
//   log      header page, checkpoint…
//   header   a line of JSON, padded to a page
//   checkpoint   frames of pages and of entries, then one commit frame, padded to a page
//   frame    magic, length of index, length of payload, checksum of index; index; payload
//
// Numbers are 32 bits, little-endian. The index is JSON and the payload is pages, each compressed
// with zstd. A checkpoint counts once all of it is intact, so it needs only one flush.
//
// A commit lists the gaps: earlier parts of the file that it does not need, and that become holes
// once it is durable. Format 2 has no gaps, and has all entries of a checkpoint in its commit.
import { crc32 } from "node:zlib";
import * as v from "valibot";
import type { Path } from "../../base/path.ts";
import { pathSchema } from "../../base/stored.ts";
import { PAGE } from "./pages.ts";
import { ENTRY } from "./snapshot.ts";
import { wholeNumber } from "./stored_files.ts";

export const LOG = "checkpoint.log" as Path;
/** An empty file beside the log. It tells a backup that left out `*.log` from a pin with no checkpoint. */
export const HAS_LOG = "has-checkpoint" as Path;
export const LOG_VERSION = 3;
export const MAGIC = 0x32474f4c; // "LOG2"
export const FRAME_HEADER_BYTES = 16;

/** The most pages with data in one frame. */
export const FRAME_PAGES = 256;
/** Holes take no room in a frame, but they lengthen its index. */
export const FRAME_PAGES_WITH_HOLES = 4096;

/** The kernel's clock cannot be set later than this. */
const LATEST_EPOCH = 2 ** 63 / 1e9;

export const LOG_HEADER = v.object({ version: v.number(), id: v.string() });

/** Pages of one content that follow each other. Unless they are a hole, the payload has them. */
const RUN = v.object({
  content: wholeNumber,
  page: wholeNumber,
  count: wholeNumber,
  hole: v.boolean(),
});
export type Run = v.InferOutput<typeof RUN>;

/** Digests of what a merge would touch on the disk: of all of it, and of all but its logs. */
const DISK_DIGESTS = v.object({ all: v.string(), withoutLogs: v.optional(v.string()) });
export type DiskDigests = v.InferOutput<typeof DISK_DIGESTS>;

/** How the layer differs from the frame before. Paths are as `nodesOf` gives them. */
const CHANGES = v.object({ removed: v.array(pathSchema), changed: v.array(ENTRY) });
export type Changes = v.InferOutput<typeof CHANGES>;

/** From the end of a frame or of the header, up to the start of a frame. */
const GAP = v.tuple([wholeNumber, wholeNumber]);
export type Gap = v.InferOutput<typeof GAP>;

const COMMIT = v.object({
  /** The disk copy's digests. They are absent while ramcache itself is removing files from that. */
  basis: v.optional(DISK_DIGESTS),
  /** It has all that was written before this time. Format 2 does not say. */
  epoch: v.optional(v.pipe(v.number(), v.minValue(0), v.maxValue(LATEST_EPOCH))),
  gaps: v.optional(v.array(GAP), []),
  /** All entries were listed anew from here on, so those in earlier frames do not count. */
  entriesFrom: v.optional(v.number(), 0),
});
export type Commit = v.InferOutput<typeof COMMIT>;

const PART_OF_CHECKPOINT = {
  /** Where the checkpoint begins. */
  start: wholeNumber,
  /**
   * A random number, which format 2 lacks. A checkpoint that fails is written over by the next, and a
   * backup that reads the log meanwhile can get frames of both.
   */
  attempt: v.optional(v.number()),
};

export const FRAME_INDEX = v.union([
  v.object({ ...PART_OF_CHECKPOINT, runs: v.array(RUN), checksum: v.number() }),
  v.object({ ...PART_OF_CHECKPOINT, ...CHANGES.entries, continues: v.literal(true) }),
  v.object({ ...PART_OF_CHECKPOINT, ...CHANGES.entries, ...COMMIT.entries }),
]);
export type FrameIndex = v.InferOutput<typeof FRAME_INDEX>;

/** Where a frame's payload lies, and what it holds. */
export const FRAME = v.object({
  offset: v.number(),
  length: v.number(),
  checksum: v.number(),
  runs: v.array(v.object({ ...RUN.entries, /** In the payload, in pages. */ at: v.number() })),
});
export type Frame = v.InferOutput<typeof FRAME>;

/** Tied to one place in one log, so that stale blocks of the disk cannot pass for a frame. */
export function indexChecksum(
  logId: string,
  offset: number,
  payloadBytes: number,
  index: Uint8Array,
): number {
  return crc32(index, crc32(`${logId} ${offset} ${payloadBytes}`));
}

/** A power cut can tear a page that is written again, so no two checkpoints share one. */
export function nextPageAt(offset: number): number {
  return Math.ceil(offset / PAGE) * PAGE;
}
