// One commit to the log, from its first page to its flush, with the catalog's notes on where all lies.
import { sum } from "../../base/numbers.ts";
import { KiB, MiB } from "../../base/units.ts";
import { type Fd, O, openAt } from "../../linux/fd.ts";
import { nextData, punchHole } from "../../linux/files/extents.ts";
import { diskSpace } from "../../linux/files/fs.ts";
import { isOpenElsewhere } from "../../linux/files/lease.ts";
import { startWriteBack } from "../../linux/files/page_cache.ts";
import { hasErrno, SystemError } from "../../linux/libc.ts";
import type { Tick } from "../store/context.ts";
import { type Changes, type DiskDigests, type Gap, LOG, type Run } from "../store/log_format.ts";
import { LogReader, readPayload } from "../store/log_reader.ts";
import { LogWriter } from "../store/log_writer.ts";
import { PAGE } from "../store/pages.ts";
import type { LogCatalog } from "./log_catalog.ts";
import { Names } from "./names.ts";
import { PageBuffer } from "./page_buffer.ts";
import { PageTable } from "./page_table.ts";
import { isTight } from "./reserve.ts";

/** Every later commit lists a gap, so a smaller one is not worth having. */
export const LEAST_GAP_BYTES: number = 32 * KiB;
/** A frame of entries ends at about this much JSON, which bounds the memory of whoever reads it. */
const ENTRY_FRAME_BYTES = 128 * KiB;
const JSON_BYTES_PER_NODE = 200;
/**
 * All entries are listed anew when the log has four for each name, or when so many frames hold them
 * that the gaps between those cost each commit more than the new list would.
 */
const RELIST = { entriesPerName: 4, spareEntries: 4096, namesPerFrame: 50, spareFrames: 256 };

export interface PageFrame {
  number: number;
  offset: number;
}

/** Only within a transaction of the catalog. Unless it is committed, disposing of this takes it back. */
export class LogUpdate implements Disposable {
  readonly buffer: PageBuffer;
  readonly table: PageTable;
  #writer: LogWriter | undefined;
  #unsentBytes = 0;

  constructor(readonly store: Fd, readonly catalog: LogCatalog, readonly tick: Tick) {
    this.buffer = new PageBuffer({
      newNumber: () => ++catalog.state.lastFrame,
      write: (number, runs, pages) => this.#writePages(number, runs, pages),
    });
    this.table = new PageTable(catalog, this.buffer);
  }

  get #log(): LogWriter {
    return this.#writer ??= new LogWriter(this.store, this.catalog.state.end);
  }

  #writePages(number: number, runs: Run[], pages: Uint8Array): void {
    const { offset, length } = this.#log.appendPages(runs, pages);
    const count = sum(runs.map(({ count }) => count));
    this.catalog.run(
      "insert into frames values (?, ?, ?, ?, ?)",
      offset,
      length,
      number,
      count,
      count,
    );
    // btrfs frees an extent only when all of it is punched, and makes one of what it writes at once.
    if ((this.#unsentBytes += length) < MiB) return;
    startWriteBack(this.#log.file);
    this.#unsentBytes = 0;
  }

  flushPages(): void {
    this.buffer.flush(this.tick);
    this.table.flush();
  }

  /** The pages in these frames that nothing later replaces. A hole has no `bytes`. */
  *livePagesOf(
    frames: Iterable<PageFrame>,
  ): Generator<{ content: number; page: number; bytes?: Uint8Array }> {
    let reader;
    for (const { number, offset } of frames) {
      reader ??= new LogReader(this.#log.file, this.tick);
      const frame = reader.pagesAt(offset);
      const payload = readPayload(reader.file, frame);
      for (const { content, page, count, hole, at } of frame.runs) {
        for (let i = 0; i < count; i++) {
          if (this.table.frameOf(content, page + i) !== number) continue;
          const bytes = hole ? undefined : payload.subarray((at + i) * PAGE, (at + i + 1) * PAGE);
          yield { content, page: page + i, bytes };
        }
      }
    }
  }

  #isWorthRelisting(names: Names): boolean {
    const { count } = names;
    const frames = this.catalog.value("select count(*) from frames where number is null")!;
    return this.catalog.state.loggedEntries > count * RELIST.entriesPerName + RELIST.spareEntries ||
      frames > count / RELIST.namesPerFrame + RELIST.spareFrames;
  }

  #writeEntries(mustRelist: boolean): void {
    const { catalog } = this;
    const names = new Names(catalog);
    let changes: Changes = { removed: [], changed: [] };
    let bytes = 0;
    const writeFrame = () => {
      const { offset, length } = this.#log.appendChanges(changes);
      catalog.run("insert into frames(offset, length) values (?, ?)", offset, length);
      catalog.state.loggedEntries += changes.removed.length + changes.changed.length;
      [changes, bytes] = [{ removed: [], changed: [] }, 0];
      this.tick();
    };
    const relists = mustRelist || this.#isWorthRelisting(names);
    if (relists) {
      catalog.run("delete from frames where number is null");
      Object.assign(catalog.state, { entriesFrom: this.#log.start, loggedEntries: 0 });
    }
    // Removals go first: a path that one entry has left may now be another's.
    for (const path of relists ? [] : names.removedPaths()) {
      changes.removed.push(path);
      if ((bytes += path.length + 1) > ENTRY_FRAME_BYTES) writeFrame();
    }
    for (const entry of names.entries(relists ? "all" : "not logged")) {
      changes.changed.push(entry);
      bytes += entry.path.length + JSON_BYTES_PER_NODE + (entry.node.target?.length ?? 0);
      for (const value of Object.values(entry.node.xattrs)) bytes += value.length;
      if (bytes > ENTRY_FRAME_BYTES) writeFrame();
    }
    if (bytes > 0) writeFrame();
    names.noteAllLogged();
  }

  /** What lies before this commit and between the frames that are still needed. */
  #findGaps(): Gap[] {
    const { start } = this.#log;
    return this.catalog.rows<{ first: number; end: number }>(
      `select * from (
        select offset + length as first, lead(offset, 1, ?) over (order by offset) as end
        from (select offset, length from frames where offset < ? union all select 0, ${PAGE})
      ) where end - first >= ${LEAST_GAP_BYTES}`,
      ...[start, start],
    ).map(({ first, end }) => [first, end]);
  }

  /** When this returns, the log has all that the catalog says, for good. Returns the bytes written. */
  commit(diskDigests: DiskDigests | undefined, { relists = false } = {}): number {
    const { state } = this.catalog;
    const startBytes = state.end?.bytes ?? 0;
    this.flushPages();
    this.#writeEntries(relists);
    const gaps = this.#findGaps();
    const end = this.#log.commit({
      basis: diskDigests,
      epoch: state.epoch,
      gaps,
      entriesFrom: state.entriesFrom,
    });
    Object.assign(state, { end, diskDigests, gaps });
    return end.bytes - startBytes;
  }

  [Symbol.dispose](): void {
    this.#writer?.[Symbol.dispose]();
  }
}

/**
 * Only after the catalog's transaction: until then a kill would take the log back to the commit before,
 * which needs what lies in the gaps. A gap that cannot be punched now is tried again the next time.
 */
export function punchGaps(store: Fd, catalog: LogCatalog): void {
  if (catalog.state.gaps.length === 0 || catalog.state.lacksHoles) return;
  try {
    using log = openAt(store, LOG, O.RDWR | O.NOATIME);
    const blockBytes = Math.max(diskSpace(store.procPath).blockBytes, PAGE);
    for (const [first, last] of catalog.state.gaps) {
      const [start, end] = [Math.ceil(first / blockBytes) * blockBytes, last - last % blockBytes];
      if ((nextData(log, start) ?? end) >= end) continue;
      // A backup stops at the length that the log had when it began, and needs the gaps for that.
      if (isOpenElsewhere(log) && !isTight(store)) return;
      punchHole(log, start, end - start);
    }
  } catch (error) {
    if (!(error instanceof SystemError)) throw error;
    if (hasErrno(error, "EOPNOTSUPP")) catalog.transaction(() => catalog.state.lacksHoles = true);
  }
}
