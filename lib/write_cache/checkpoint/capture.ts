// Reading an upper layer as it is at one instant, while its programs wait as little as can be.
import { Buffer } from "node:buffer";
import { Failure } from "../../base/errors.ts";
import { sleepSync } from "../../base/sleep.ts";
import type { Locations } from "../../config/locations.ts";
import { CLOCK_TICK_MS, fileClockMs } from "../../linux/clock.ts";
import { O } from "../../linux/fd.ts";
import { drainTrace, takeWrittenBlocks } from "../ram_disk/changed_blocks.ts";
import { whileFrozen } from "../ram_disk/freeze.ts";
import type { Tick } from "../store/context.ts";
import { PAGE } from "../store/pages.ts";
import { ramPaths } from "../store/ram_area.ts";
import { INDEX } from "../store/snapshot.ts";
import type { Contents } from "./contents.ts";
import type { Layer, Round } from "./layer.ts";
import type { LogUpdate, PageFrame } from "./log_update.ts";
import { LAYERS } from "./names.ts";
import { ZERO_PAGE } from "./page_table.ts";
import { RamDevice } from "./ram_device.ts";

/** A round this quick leaves little for the one during which programs wait. */
const QUICK_MS = 20;
/** A round that takes more than this share of the one before no longer gains on the writers. */
const LEAST_GAIN = 0.7;
/** Writers that are as fast as the checkpoint would keep it from ever ending. */
const MAX_EARLY_ROUNDS = 6;
/** Each of these reads everything, so a pin that is never still is soon given up. */
const MAX_ROUNDS_UNFROZEN = 20;
/** A fast writer fills the trace's buffer in a few times this. */
const DRAIN_INTERVAL_MS = 50;
/**
 * Each checkpoint looks again at so many base files, in turn, in case something outside has changed
 * them.
 */
const RECHECKED_BASES = 1000;
const SILENT: Tick = () => {};

export interface Reading {
  layer: Layer;
  contents: Contents;
  update: LogUpdate;
  tick: Tick;
}

/** The files whose base may have changed: first of all those that have other names on the disk. */
function chooseRechecked({ catalog, names }: Layer): Set<number> {
  const turn = catalog.rows<{ inode: number }>(
    `select inode from inodes where hasBase and inode > ? order by inode limit ${RECHECKED_BASES}`,
    catalog.state.recheckedInode,
  ).map(({ inode }) => inode);
  catalog.state.recheckedInode = turn.length < RECHECKED_BASES ? 0 : turn.at(-1)!;
  const index = names.inodeAt(LAYERS, INDEX);
  const linked = index === undefined ? [] : names.within(index).map(({ inode }) => inode);
  return new Set([...turn, ...linked]);
}

/** Keeps the trace's buffer from filling while a long round runs beside busy programs. */
function draining(locations: Locations, tick: Tick): Tick {
  let drainedAtMs = performance.now();
  return () => {
    tick();
    if (performance.now() - drainedAtMs < DRAIN_INTERVAL_MS) return;
    drainTrace(locations);
    drainedAtMs = performance.now();
  };
}

/**
 * Any change after a freeze gives a file a new ctime, even a store through a mapping, and reaches the
 * device by the next freeze. So whatever is older than a freeze can be read while programs run, and
 * the last freeze need read only the rest.
 */
export function captureFrozen(locations: Locations, reading: Reading): void {
  const { layer, contents, update } = reading;
  const { state } = layer.catalog;
  const tick = draining(locations, reading.tick);
  using device = contents.device = RamDevice.under(layer.layers);
  const paths = ramPaths(locations, layer.record.id);
  let rechecked: Set<number> | undefined = chooseRechecked(layer);
  drainTrace(locations);
  for (let [round, earlierMs, mayEnd] = [1, Infinity, false];; round++) {
    const found: Round = { settledBeforeMs: 0, tick: SILENT };
    let hasEnded = false;
    whileFrozen(paths, () => {
      found.settledBeforeMs = fileClockMs();
      const { blocks, token } = device
        ? takeWrittenBlocks(locations, layer.record.id, state.traceToken)
        : {};
      state.traceToken = token;
      contents.beginRound(blocks, token !== undefined);
      if (blocks) {
        found.suspects = device!.inodesIn(blocks);
        found.writtenEntries = (directory) => device!.entriesIn(directory, blocks);
      }
      // After lost events, all is compared. Programs need not wait for that if the next round is traced.
      const wasLost = token !== undefined && blocks === undefined;
      hasEnded = round > MAX_EARLY_ROUNDS || (mayEnd && !wasLost);
      if (hasEnded) layer.refresh(found);
    });
    if (hasEnded) return;
    const beganMs = performance.now();
    layer.refresh({ ...found, rechecked, tick });
    rechecked = undefined;
    update.buffer.makeRoom(tick);
    const tookMs = performance.now() - beganMs;
    // A clock that is set back could date a later change before the freeze.
    if (Date.now() < found.settledBeforeMs + tookMs - CLOCK_TICK_MS) {
      throw new Failure("the clock was set back");
    }
    mayEnd = tookMs < QUICK_MS || tookMs > earlierMs * LEAST_GAIN;
    earlierMs = tookMs;
  }
}

/**
 * For a layer that cannot be frozen, and so may hide stores through mappings. If two readings of
 * everything match, the copy is consistent. Returns whether two did.
 */
export function captureUnfrozen({ layer, update, tick }: Reading): boolean {
  const rechecked = chooseRechecked(layer);
  let earlier;
  for (let round = 0; round < MAX_ROUNDS_UNFROZEN; round++) {
    layer.refresh({ settledBeforeMs: -Infinity, rechecked, tick });
    const differences = update.buffer.count + layer.differences;
    if (differences === earlier) return true;
    earlier = differences;
    sleepSync(CLOCK_TICK_MS);
  }
  return false;
}

/** Discards each page of the log that is not, byte for byte, what its file has. */
function verifyLoggedPages({ layer, update }: Reading): void {
  const { catalog } = layer;
  const frames = catalog.scan<PageFrame>(
    "select number, offset from frames where offset > ? and pages order by offset",
    [0],
    ({ offset }) => [offset],
  );
  const inRam = new Uint8Array(PAGE);
  let current: { content: number; opened: ReturnType<Layer["open"]> } | undefined;
  try {
    for (const { content, page, bytes = ZERO_PAGE } of update.livePagesOf(frames)) {
      if (current?.content !== content) {
        current?.opened?.file.close();
        const inode = catalog.value("select inode from contents where id = ?", content)!;
        current = { content, opened: layer.open(inode, O.RDONLY | O.NOATIME) };
      }
      const length = current.opened?.file.readAt(inRam, page * PAGE);
      if (length && Buffer.compare(inRam.fill(0, length), bytes) === 0) continue;
      update.table.discard(content, page);
      catalog.run("update contents set loggedPages = loggedPages - 1 where id = ?", content);
    }
  } finally {
    current?.opened?.file.close();
  }
}

/**
 * For a layer that nothing can write to any more, and that is about to be merged. The result depends
 * on no trace, digest or ctime: every page is compared with what the log or the base has for it.
 */
export function captureExactly(reading: Reading): void {
  const { layer, contents, update, tick } = reading;
  layer.refresh({ settledBeforeMs: -Infinity, tick });
  layer.settle(tick);
  update.flushPages();
  verifyLoggedPages(reading);
  contents.comparesBytes = true;
  layer.distrustAll();
  layer.refresh({ settledBeforeMs: -Infinity, tick });
}
