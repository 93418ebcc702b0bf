import type { Config } from "../../config/schema.ts";
import type { MemoryPools, Pool } from "../../linux/memory/memory_pools.ts";
import type { Warning } from "../../protocol/warning.ts";
import type { Catalog } from "../rank/catalog.ts";
import {
  type BudgetBounds,
  budgetBounds,
  type Holdings,
  type OwnUse,
  type Thresholds,
} from "./budget.ts";
import { cachedUnusedBytes } from "./cached_unused.ts";
import { DampedBudget } from "./damped_budget.ts";
import { FileLimit } from "./file_limit.ts";
import { FillBudget } from "./fill_budget.ts";
import { lockableBytes, memlockWarning } from "./memlock.ts";

/** systemd-oomd kills after 20 s of stalls, which leaves time for five steps of relief. */
const REFAULT_SAMPLE_MS = 4000;

export type MemorySource = Pick<
  MemoryPools,
  "read" | "refresh" | "takeRefaultedBytes"
>;

/** What a selection has to keep within. */
export interface Allowance {
  bytes: number;
  /** Files with no history are selected only while the whole selection costs no more than this. */
  fillBytes: number;
  maxFiles: number;
  maxFileBytes: number;
  chunkBytes: number;
}

/**
 * At a `check` the budget moves by a step. At a `freshStart`, such as a change of the config, it goes
 * straight to what memory allows.
 */
type BudgetEvent = "check" | "freshStart";

/** How much the read cache may lock, going by live readings of memory. */
export class LiveBudget {
  readonly fileLimit = new FileLimit();
  readonly #damped = new DampedBudget();
  readonly #fill = new FillBudget();
  /** The events that the next `update` will act on. */
  readonly #events = new Set<BudgetEvent>();
  #config!: Config;
  #bounds!: BudgetBounds;
  #memlockBytes = Infinity;

  constructor(config: Config, private readonly memory: MemorySource) {
    const nothing = { costBytes: 0, lockedBytes: 0, files: 0, unusedBytes: 0, isLocking: false };
    this.configure(config, nothing);
    this.update(nothing);
  }

  get allowance(): Allowance {
    const { fill_spare_memory: fills, selection_policy: policy } = this.#config;
    const bytes = Math.min(this.#damped.bytes, this.#memlockBytes);
    const fillBytes = policy === "learned" ? Math.min(this.#fill.bytes, bytes) : bytes;
    const { maxFileBytes, chunkBytes } = this.#bounds;
    const { maxFiles } = this.fileLimit;
    return { bytes, fillBytes: fills ? fillBytes : 0, maxFiles, maxFileBytes, chunkBytes };
  }

  /** When the guard is to release, and how much at a time while programs stall. */
  get guardSettings(): Thresholds & { stallReliefBytes: number } {
    const { thresholds, leastDeadbandBytes, chunkBytes } = this.#bounds;
    return {
      ...thresholds,
      stallReliefBytes: Math.round(Math.max(leastDeadbandBytes, chunkBytes)),
    };
  }

  get awaitsFreshStart(): boolean {
    return this.#events.has("freshStart");
  }

  get isCacheShort(): boolean {
    return this.#fill.isCacheShort(performance.now());
  }

  /** How long it is until `update` would look at refaults again. */
  get untilSampleMs(): number {
    if (this.#config.selection_policy !== "learned") return Infinity;
    const periodMs = Math.min(REFAULT_SAMPLE_MS, this.#config.check_interval_seconds * 1000);
    return Math.max(this.#fill.sampledAtMs + periodMs - performance.now(), 0);
  }

  /** Says so if the memlock limit, and not memory, is what bounds the budget. */
  get memlockWarnings(): Warning[] {
    const isBound = this.#damped.bytes >= this.#memlockBytes;
    return isBound ? [{ text: memlockWarning(this.#memlockBytes) }] : [];
  }

  tightestPool(): Pool {
    return this.memory.read()[0];
  }

  configure(config: Config, own: OwnUse): void {
    this.#config = config;
    this.#memlockBytes = lockableBytes(config, this.tightestPool().totalBytes);
    this.#readBounds(own);
    this.note("freshStart");
  }

  note(event: BudgetEvent): void {
    this.#events.add(event);
  }

  #readBounds(own: OwnUse): BudgetBounds {
    return this.#bounds = budgetBounds(this.#config, this.memory.read(), own);
  }

  /** What all locks together may cost at this moment. */
  limitBytes(own: OwnUse): number {
    return Math.min(this.#readBounds(own).limitBytes, this.#memlockBytes);
  }

  /** Call only while no worker is starting or ending, whose memory would count as a program's. */
  update(held: Holdings): void {
    const nowMs = performance.now();
    if (this.#events.size > 0) this.#review(held, nowMs);
    this.#events.clear();
    if (this.untilSampleMs > 0) return;
    const { deadbandBytes } = this.#bounds;
    this.#fill.noteRefaults(this.memory.takeRefaultedBytes(), held, deadbandBytes, nowMs);
  }

  #review(held: Holdings, nowMs: number): void {
    this.memory.refresh();
    const bounds = this.#readBounds(held);
    if (this.awaitsFreshStart) {
      this.#damped.reset(bounds);
      this.#fill.bytes = held.costBytes + bounds.roomForUnusedBytes;
    } else {
      this.#damped.lower(bounds);
      this.#damped.raise(bounds, nowMs / 1000);
      this.#fill.allow(bounds.roomForUnusedBytes, held, bounds.deadbandBytes);
    }
    this.fileLimit.review(held.files);
  }

  /** Call after the `update` of a fresh start. It opens some of the files that are candidates. */
  allowCached(catalog: Catalog, isCandidate: (file: number) => boolean): void {
    const { fill_spare_memory: fills, selection_policy: policy } = this.#config;
    if (!fills || policy !== "learned") return;
    const limits = { roomBytes: this.#bounds.roomForUnusedBytes, budgetBytes: this.#damped.bytes };
    this.#fill.allowCached(cachedUnusedBytes(catalog, isCandidate, limits));
  }

  lowerToFit(own: OwnUse): void {
    this.#damped.lower(this.#readBounds(own));
  }

  /** Settles for what is locked now, and tries for more only after a wait. */
  fallBack({ costBytes }: OwnUse): void {
    this.memory.refresh();
    this.#damped.fallBack(costBytes, performance.now() / 1000, this.#config.check_interval_seconds);
  }
}
