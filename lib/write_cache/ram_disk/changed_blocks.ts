// Which blocks of each RAM disk have been written since its last checkpoint looked. One trace serves
// all pins of a RAM area: whoever drains it sorts the events into a bitmap for each RAM disk.
//
// Each taking of a bitmap gives out a token. The next one gets an answer only with that token, so a
// checkpoint that died with its blocks is noticed. Any doubt about the trace withdraws all tokens.
import { hash } from "node:crypto";
import * as v from "valibot";
import { BitSet } from "../../base/bit_set.ts";
import { Failure, ignoring } from "../../base/errors.ts";
import { join, type Path } from "../../base/path.ts";
import { sleepSync } from "../../base/sleep.ts";
import type { Locations } from "../../config/locations.ts";
import { type Fd, O, open } from "../../linux/fd.ts";
import { Ext4Layout } from "../../linux/files/ext4_layout.ts";
import { writeAt } from "../../linux/files/extents.ts";
import { exists, readLargeFile, removeFile } from "../../linux/files/fs.ts";
import { stat } from "../../linux/files/stat.ts";
import { PAGE_BYTES, unless } from "../../linux/libc.ts";
import { openBlockDevice } from "../../linux/mounts/block_device.ts";
import { BlockTrace } from "../../linux/mounts/block_trace.ts";
import { SECTOR_BYTES } from "../../linux/mounts/disk_counters.ts";
import { ramPaths } from "../store/ram_area.ts";
import { areaPath } from "../store/ram_layout.ts";
import { randomName } from "../store/records.ts";
import { readStored } from "../store/stored_files.ts";

/** A RAM disk's block is a page of the machine. */
const SECTORS_PER_BLOCK = PAGE_BYTES / SECTOR_BYTES;
/** A bitmap is changed in pieces of this size, so that a drain costs what it finds. */
const PIECE_BYTES = 4096;
const PIECE_BLOCKS = 8 * PIECE_BYTES;
/** How long to wait for the lock, whose holder may have been stopped. Programs wait for a taking. */
const PATIENCE_MS = { drain: 0, take: 500, change: 10_000 };

const DISK = v.object({
  id: v.string(),
  device: v.number(),
  ignored: v.optional(v.tuple([v.number(), v.number()])),
  token: v.optional(v.string()),
});
type TracedDisk = v.InferOutput<typeof DISK>;

/** `read` and `lost` are the kernel's counts, as of the last drain that ran to its end. */
const STATE = v.object({ disks: v.array(DISK), read: v.number(), lost: v.number() });
type State = v.InferOutput<typeof STATE>;

function stateFile(locations: Locations): Path {
  return join(areaPath(locations), "all.trace");
}

function bitmapFile(locations: Locations, id: string): Path {
  return join(areaPath(locations), `${id}.written`);
}

/** The name outlasts the area, so that the instance can be found when that has vanished. */
function instanceOf(locations: Locations): BlockTrace {
  return new BlockTrace(`ramcache-${hash("sha256", areaPath(locations), "hex").slice(0, 16)}`);
}

function lockTrace({ runtimeDirectory }: Locations, patienceMs: number): Fd {
  using cleanup = new DisposableStack();
  const lock = cleanup.use(open(join(runtimeDirectory, "trace.lock"), O.RDWR | O.CREAT));
  for (const deadline = performance.now() + patienceMs; !lock.tryLock("exclusive"); sleepSync(1)) {
    if (performance.now() >= deadline) throw new Failure("another process holds the block trace");
  }
  cleanup.move();
  return lock;
}

function readState(locations: Locations): State {
  const read = () => readStored(stateFile(locations), { versions: [1], schema: STATE });
  return ignoring(Failure, read) ?? { disks: [], read: 0, lost: 0 };
}

/** A file that a kill leaves torn counts as empty, which withdraws every token. */
function writeState(locations: Locations, state: State): void {
  using file = open(stateFile(locations), O.WRONLY | O.CREAT | O.TRUNC);
  file.writeAll(JSON.stringify({ version: 1, ...state }));
}

/** Gathers blocks, and then adds them to a RAM disk's bitmap. */
class BitmapUpdate {
  readonly #pieces = new Map<number, BitSet>();

  constructor(readonly file: Path) {}

  add(first: number, end: number): void {
    for (let index = Math.floor(first / PIECE_BLOCKS); index * PIECE_BLOCKS < end; index++) {
      const piece = this.#pieces.get(index) ?? new BitSet(new Uint8Array(PIECE_BYTES));
      const start = index * PIECE_BLOCKS;
      piece.add(Math.max(first - start, 0), Math.min(end - start, PIECE_BLOCKS));
      this.#pieces.set(index, piece);
    }
  }

  save(): void {
    if (this.#pieces.size === 0) return;
    using file = open(this.file, O.RDWR | O.CREAT);
    const stored = new Uint8Array(PIECE_BYTES);
    for (const [index, { bytes }] of this.#pieces) {
      const length = file.readAt(stored, index * PIECE_BYTES);
      for (let at = 0; at < length; at++) bytes[at]! |= stored[at]!;
      writeAt(file, bytes, index * PIECE_BYTES);
    }
  }
}

/** The counts show a drain that was killed, and any other reader, as well as a full buffer. */
function drain(locations: Locations, trace: BlockTrace, state: State): void {
  if (state.disks.length === 0) return;
  const withdrawTokens = () => state.disks.forEach((disk) => delete disk.token);
  if (!trace.isTracing(state.disks)) {
    withdrawTokens();
    writeState(locations, state);
    trace.trace(state.disks);
  }
  const updates = new Map(
    state.disks.map(({ id, device }) => [device, new BitmapUpdate(bitmapFile(locations, id))]),
  );
  const events = trace.consume((device, sector, sectors) => {
    const end = Math.ceil((sector + sectors) / SECTORS_PER_BLOCK);
    updates.get(device)?.add(Math.floor(sector / SECTORS_PER_BLOCK), end);
  });
  for (const update of updates.values()) update.save();
  const counts = trace.counts();
  const isComplete = counts.read === state.read + events && counts.lost === state.lost;
  if (!isComplete) withdrawTokens();
  if (!isComplete || events > 0) writeState(locations, Object.assign(state, counts));
}

/** A journal gets a copy of every write, which would only fill the trace's buffer. */
function describeDisk(locations: Locations, id: string): TracedDisk {
  const { device } = stat(ramPaths(locations, id).layers);
  using opened = openBlockDevice(device);
  const [journal] = (opened && Ext4Layout.of(opened)?.journalExtents()) ?? [];
  if (journal === undefined) return { id, device };
  const { physical, length } = journal;
  return { id, device, ignored: [physical / SECTOR_BYTES, (physical + length) / SECTOR_BYTES] };
}

/** Drains the trace, and has it cover the pin's RAM disk from now on. */
function drainAndCover(locations: Locations, state: State, id: string): TracedDisk {
  const trace = instanceOf(locations);
  drain(locations, trace, state);
  const known = state.disks.find((disk) => disk.id === id);
  if (known) return known;
  const added = describeDisk(locations, id);
  // The number of a device that has gone is given out again.
  state.disks = [...state.disks.filter(({ device }) => device !== added.device), added];
  trace.trace(state.disks);
  writeState(locations, state);
  return added;
}

/** For a RAM disk that has just been mounted. Where this fails, checkpoints compare everything. */
export function startTracing(locations: Locations, id: string): void {
  ignoring(Failure, () => {
    using _lock = lockTrace(locations, PATIENCE_MS.change);
    drainAndCover(locations, readState(locations), id);
  });
}

/** For a RAM disk that goes, traced or not. The last one takes the instance with it. */
export function stopTracing(locations: Locations, id: string): void {
  using _lock = lockTrace(locations, PATIENCE_MS.change);
  const state = readState(locations);
  const others = state.disks.filter((disk) => disk.id !== id);
  const trace = ignoring(Failure, () => instanceOf(locations));
  const narrow = () => {
    drain(locations, trace!, state);
    writeState(locations, { ...state, disks: others });
    trace!.trace(others);
    return true;
  };
  // Without the state, the others start the trace again at their next checkpoint.
  if (!(trace && others.length > 0 && ignoring(Failure, narrow))) {
    removeFile(stateFile(locations));
    trace?.remove();
  }
  removeFile(bitmapFile(locations, id));
}

/** Empties the trace's small buffer into the bitmaps. It never waits, and costs little when idle. */
export function drainTrace(locations: Locations): void {
  if (!exists(stateFile(locations))) return;
  ignoring(Failure, () => {
    using _lock = lockTrace(locations, PATIENCE_MS.drain);
    drain(locations, instanceOf(locations), readState(locations));
  });
}

/** Removes the instance of a RAM area whose mounts have vanished. That of a live one stays. */
export function removeAbandonedTrace(locations: Locations): void {
  ignoring(Failure, () => {
    using _lock = unless(["ENOENT"], () => lockTrace(locations, PATIENCE_MS.change));
    if (!exists(stateFile(locations))) instanceOf(locations).remove();
  });
}

interface WrittenBlocks {
  /** Undefined if the trace cannot tell: then any block may have been written. */
  blocks?: BitSet;
  /** For the next taking. Undefined if nothing is being traced. */
  token?: string;
}

/** What has been written since the taking that gave out `token`. The RAM disk must be frozen. */
export function takeWrittenBlocks(
  locations: Locations,
  id: string,
  token: string | undefined,
): WrittenBlocks {
  return ignoring(Failure, () => {
    using _lock = lockTrace(locations, PATIENCE_MS.take);
    const state = readState(locations);
    const disk = drainAndCover(locations, state, id);
    const file = bitmapFile(locations, id);
    const blocks = token !== undefined && token === disk.token
      ? new BitSet(unless(["ENOENT"], () => readLargeFile(file)))
      : undefined;
    disk.token = randomName();
    writeState(locations, state);
    removeFile(file);
    return { blocks, token: disk.token };
  }) ?? {};
}
