// From the kernel's trace to what each directory has cost. It touches nothing.
//
// A request is charged to the file that its thread was writing out or syncing. A journal's commit and
// other metadata serve all who have written lately, so they share those: each by its fsyncs, and once
// for every turn in which it wrote. That is about what each would cause alone.
import { sum } from "../../base/numbers.ts";
import type { Path } from "../../base/path.ts";
import type { FileEvent, RequestEvent, TraceBatch } from "../../linux/mounts/write_trace.ts";
import type { Wear } from "../../protocol/wear.ts";
import { NO_WEAR, plus, times, TURN_SECONDS } from "./amounts.ts";

/**
 * A claim halves with each turn, and is dropped below this. That takes longer than the 35 s within
 * which metadata is written.
 */
const LEAST_CLAIM = 2 ** -9;
/**
 * Threads that have ended are never reported, so the table of their work is cleared at this size.
 */
const MAX_THREADS = 1024;

export interface Location {
  directory: Path;
  /** The whole devices of its filesystem. */
  devices: readonly number[];
}

export interface Charge extends Wear {
  syncs: number;
  /** Whether the directory's own data or fsync was seen, and not only its share of the metadata. */
  isDirect: boolean;
}

export interface Devices {
  /** `device` is that of the request, if there has been one. */
  locate(file: FileEvent, device?: number): Location | undefined;
  /** Whether a forced (FUA) write costs the device a flush. */
  flushesAfterForced(device: number): boolean;
}

interface Work {
  file: FileEvent;
  /** An fsync that has sent no flush of its own leaves that to the journal. */
  leavesFlush: boolean;
}

/** By device, and then by directory. */
type Table<T> = Map<number, Map<Path, T>>;

function rowOf<T>(table: Table<T>, device: number): Map<Path, T> {
  if (!table.has(device)) table.set(device, new Map());
  return table.get(device)!;
}

export class Attribution {
  readonly #work = new Map<number, Work>();
  readonly #claims: Table<number> = new Map();
  #charges: Table<Charge> = new Map();
  #shared = new Map<number, Wear>();
  /** How many events each of this turn's stands for. */
  #scale = 1;

  constructor(readonly devices: Devices) {}

  /** Ends a turn of `seconds`, in which these directories were written and the trace gave `batch`. */
  takeTurn(seconds: number, written: Iterable<Location>, batch: TraceBatch): Table<Charge> {
    const { events, lost } = batch;
    this.#charges = new Map();
    this.#shared = new Map();
    this.#scale = 1 + lost / Math.max(events.length, 1);
    if (lost > 0 || this.#work.size > MAX_THREADS) this.#work.clear();
    this.#ageClaims(2 ** (-seconds / TURN_SECONDS));
    for (const location of written) this.#claim(location, Math.min(seconds / TURN_SECONDS, 1));
    for (const event of events) {
      if (event.kind === "request") this.#hearRequest(event);
      else if (event.kind === "written-out") this.#work.delete(event.thread);
      else this.#hearFile(event);
    }
    for (const [device, wear] of this.#shared) this.#shareOut(device, wear);
    return this.#charges;
  }

  /**
   * Called after a merge, when the metadata that follows is no longer caused by the earlier
   * writers.
   */
  forgetClaims(): void {
    this.#claims.clear();
  }

  #hearFile(file: FileEvent): void {
    const current = this.#work.get(file.thread)?.file;
    const isPartOfSync = file.kind === "write-out" && current?.kind === "sync" &&
      current.inode === file.inode;
    if (isPartOfSync) return;
    this.#work.set(file.thread, { file, leavesFlush: file.kind === "sync" });
    const location = file.kind === "sync" ? this.devices.locate(file) : undefined;
    if (location === undefined) return;
    this.#claim(location, this.#scale);
    for (const device of location.devices) {
      this.#charge(device, location.directory, { ...NO_WEAR, syncs: this.#scale, isDirect: true });
    }
  }

  #hearRequest(request: RequestEvent): void {
    const { device, bytes, flushesFirst, isForced, isMetadata, isByJournal } = request;
    const flushes = Number(flushesFirst) +
      Number(isForced && this.devices.flushesAfterForced(device));
    const wear = times({ bytes, flushes }, this.#scale);
    const isData = !isMetadata && !isByJournal && !flushesFirst;
    const work = isByJournal ? undefined : this.#work.get(request.thread);
    const isItsOwn = work !== undefined && (isData || work.file.kind === "sync");
    const location = isItsOwn ? this.devices.locate(work.file, device) : undefined;
    if (location !== undefined) {
      this.#charge(device, location.directory, { ...wear, syncs: 0, isDirect: true });
      if (!flushesFirst || !work!.leavesFlush) return;
      work!.leavesFlush = false;
      this.#claim(location, -this.#scale);
    } else if (!isData && !isItsOwn) {
      this.#shared.set(device, plus(this.#shared.get(device) ?? NO_WEAR, wear));
    }
  }

  #charge(device: number, directory: Path, more: Charge): void {
    const row = rowOf(this.#charges, device);
    const before = row.get(directory);
    row.set(
      directory,
      before === undefined ? more : {
        ...plus(before, more),
        syncs: before.syncs + more.syncs,
        isDirect: before.isDirect || more.isDirect,
      },
    );
  }

  #claim({ directory, devices }: Location, weight: number): void {
    for (const device of devices) {
      const row = rowOf(this.#claims, device);
      row.set(directory, Math.max((row.get(directory) ?? 0) + weight, LEAST_CLAIM));
    }
  }

  #ageClaims(kept: number): void {
    for (const row of this.#claims.values()) {
      for (const [directory, claim] of row) {
        if (claim * kept < LEAST_CLAIM) row.delete(directory);
        else row.set(directory, claim * kept);
      }
    }
  }

  #shareOut(device: number, wear: Wear): void {
    const claims = rowOf(this.#claims, device);
    const total = sum(claims.values());
    for (const [directory, claim] of claims) {
      this.#charge(device, directory, { ...times(wear, claim / total), syncs: 0, isDirect: false });
    }
  }
}
