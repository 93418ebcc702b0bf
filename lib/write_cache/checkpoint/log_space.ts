// Keeping the log small without room for a second one. A frame that nothing needs becomes a gap at
// the next commit, for free. This is about the rest: frames of which some pages are still needed.
import { sum } from "../../base/numbers.ts";
import { MiB } from "../../base/units.ts";
import type { Fd } from "../../linux/fd.ts";
import { statIfThere } from "../../linux/files/beneath.ts";
import { syncFilesystem } from "../../linux/files/extents.ts";
import { diskSpace } from "../../linux/files/fs.ts";
import type { Tick } from "../store/context.ts";
import { RESERVE } from "../store/disk.ts";
import type { LogCatalog } from "./log_catalog.ts";
import { LEAST_GAP_BYTES, LogUpdate, type PageFrame, punchGaps } from "./log_update.ts";

/** With room to spare, a log may have this much garbage for each live byte. That adds a third to its wear. */
const GARBAGE_FACTOR = 3;
const GARBAGE_BYTES = { alwaysAllowed: MiB / 4, allowedWithRoom: 12 * MiB };
/** The log is cleaned in regions of this size, so that small frames leave one gap together. */
const REGION_BYTES = MiB;
/** A fuller region would cost over nine bytes of wear for each that it frees. */
const FULLEST_WORTH_CLEANING = 0.9;
/**
 * Holes give room back, but every checkpoint still makes the file longer, and a backup program that
 * does not look for holes copies all of that length. A new log at this factor adds 5% to the wear.
 */
const LONGEST = { timesLiveBytes: 20, leastBytes: 128 * MiB };
const LIVE_BYTES = "total(1.0 * length * livePages / pages)";

interface Region {
  start: number;
  /** Without its gaps. */
  takenBytes: number;
  /** Of its pages. */
  liveBytes: number;
}

/** The regions that are worth cleaning, emptiest first. */
function sparseRegions(catalog: LogCatalog): Region[] {
  return catalog.rows(
    `select offset - offset % ${REGION_BYTES} as start, ${LIVE_BYTES} as liveBytes,
      total(iif(distance - length < ${LEAST_GAP_BYTES}, distance, length)) as takenBytes
    from (select *, lead(offset, 1, ?) over (order by offset) - offset as distance from frames)
    group by start having liveBytes < takenBytes * ${FULLEST_WORTH_CLEANING}
    order by liveBytes / takenBytes`,
    catalog.state.end!.bytes,
  );
}

/** About what a new log would take. */
function liveBytesOf(catalog: LogCatalog): { pages: number; entries: number } {
  const entryBytes = catalog.value("select total(length) from frames where number is null")!;
  const liveShare = Math.min(catalog.state.totals.names / catalog.state.loggedEntries, 1);
  return {
    pages: catalog.value(`select ${LIVE_BYTES} from frames`)!,
    entries: entryBytes * liveShare,
  };
}

function roomWithReserve(store: Fd): number {
  return diskSpace(store.procPath).freeBytes + (statIfThere(store, RESERVE)?.allocatedBytes ?? 0);
}

function allowedWithRoom(liveBytes: number): number {
  return Math.max(GARBAGE_FACTOR * liveBytes, GARBAGE_BYTES.allowedWithRoom);
}

/** Appends the live pages of these regions, and all entries, so that the regions become gaps. */
function moveOutOf(store: Fd, catalog: LogCatalog, regions: readonly Region[], tick: Tick): number {
  const frames = regions.toSorted((a, b) => a.start - b.start).flatMap(({ start }) =>
    catalog.rows<PageFrame>(
      "select number, offset from frames where offset >= ? and offset < ? and pages order by offset",
      ...[start, start + REGION_BYTES],
    )
  );
  const writtenBytes = catalog.transaction(() => {
    using update = new LogUpdate(store, catalog, tick);
    for (const { content, page, bytes } of update.livePagesOf(frames)) {
      update.table.log(content, page, bytes);
    }
    return update.commit(catalog.state.diskDigests, { relists: true });
  });
  punchGaps(store, catalog);
  syncFilesystem(store); // freed blocks can be used again only after a commit
  return writtenBytes;
}

/**
 * Garbage may take half of the room that the live data and `wantedBytes` leave. Beyond that, half of
 * it is cleaned away, in steps that each take at most half of what is free. Yields what each wrote.
 */
export function* cleanLog(
  store: Fd,
  catalog: LogCatalog,
  wantedBytes: number,
  tick: Tick,
): Generator<number> {
  let targetBytes: number | undefined;
  for (let earlierBytes = Infinity; catalog.state.end && !catalog.state.lacksHoles;) {
    const regions = sparseRegions(catalog);
    const live = liveBytesOf(catalog);
    const garbageBytes = sum(regions.map((one) => one.takenBytes - one.liveBytes));
    if (targetBytes === undefined) {
      const spareBytes = roomWithReserve(store) + garbageBytes - wantedBytes;
      const allowedBytes = Math.max(
        Math.min(allowedWithRoom(live.pages + live.entries), spareBytes / 2),
        // The entries count as garbage, since every step writes them all.
        GARBAGE_BYTES.alwaysAllowed + GARBAGE_FACTOR * live.entries,
      );
      if (garbageBytes <= allowedBytes) return;
      targetBytes = (allowedBytes + live.entries) / 2;
    }
    if (garbageBytes <= targetBytes || garbageBytes >= earlierBytes) return;
    earlierBytes = garbageBytes;
    let budgetBytes = diskSpace(store.procPath).freeBytes / 2 - live.entries;
    let excessBytes = garbageBytes - targetBytes;
    const chosen = regions.filter(({ takenBytes, liveBytes }) => {
      if (excessBytes <= 0 || liveBytes > budgetBytes) return false;
      budgetBytes -= liveBytes;
      excessBytes -= takenBytes - liveBytes;
      return true;
    });
    if (chosen.length === 0) return;
    yield moveOutOf(store, catalog, chosen, tick);
  }
}

/** A second log is begun for the sake of its length only where the disk has ample room for it. */
function hasGrownTooLong(store: Fd, catalog: LogCatalog, lengthBytes: number): boolean {
  if (lengthBytes < LONGEST.leastBytes) return false;
  const { pages, entries } = liveBytesOf(catalog);
  const liveBytes = pages + entries;
  return lengthBytes > LONGEST.timesLiveBytes * liveBytes &&
    diskSpace(store.procPath).freeBytes > 2 * liveBytes + GARBAGE_BYTES.allowedWithRoom;
}

/** Without holes only a new log gives room back, so one is begun while it still fits beside the old. */
export function needsNewLog(store: Fd, catalog: LogCatalog): boolean {
  const { end, lacksHoles, lastBytes } = catalog.state;
  if (!end) return false;
  if (!lacksHoles) return hasGrownTooLong(store, catalog, end.bytes);
  const { pages, entries } = liveBytesOf(catalog);
  const liveBytes = pages + entries;
  const [garbageBytes, roomBytes] = [end.bytes - liveBytes, roomWithReserve(store)];
  if (garbageBytes > allowedWithRoom(liveBytes)) return roomBytes > liveBytes;
  const isLastChance = roomBytes > liveBytes && roomBytes < 1.1 * liveBytes + 2 * lastBytes + MiB;
  return isLastChance && garbageBytes > liveBytes * (1 - FULLEST_WORTH_CLEANING);
}
