// Keeping one disk's zram pins within the RAM area, by moving their cold pages to that disk.
import { clamp, sum } from "../../base/numbers.ts";
import { KiB, MiB } from "../../base/units.ts";
import type { Locations } from "../../config/locations.ts";
import { JOURNAL_BYTES } from "../../linux/mounts/scratch_ext4.ts";
import { emergencyBytes } from "../ram_disk/limits.ts";
import { zramOf } from "../ram_disk/ram_disk.ts";
import { idsWith, readAreaSpace } from "../store/ram_area.ts";
import { SpillingPin } from "./spilling_pin.ts";

/**
 * What is kept free for the writes that arrive between one look and the freeze after the next, and
 * for what that freeze writes: first to the journal, and then to its place.
 */
const MARGIN = { share: 1 / 5, leastBytes: 8 * MiB + 2 * JOURNAL_BYTES, mostShare: 7 / 8 };
/**
 * The least margin is kept for up to so many pins, since a disk that hangs may hold one at its
 * peak.
 */
const FAST_WRITERS = 2;
/** The keeper looks again before a writer can pass this share of the room, to have time to freeze. */
const SHARE_TO_WATCH = 0.9;
/** More than a writer gets through the journal and the compressor. */
export const WORST_BYTES_PER_MS: number = 500 * KiB;
/** Less than this from one look to the next is a trickle, which can wait for the keeper. */
const LEAST_GROWTH_BYTES = 128 * KiB;
/** Writers wait for a whole batch, and a card takes about a second for the largest. */
const BATCH = { share: 1 / 4, leastBytes: MiB, mostBytes: 16 * MiB };

/** Once the margin is reached, each pin that is over its even share spills. Halfway through it, all do. */
export function pinsToSpill(roomBytes: number, poolBytes: readonly number[]): boolean[] {
  const leastBytes = MARGIN.leastBytes * Math.min(poolBytes.length, FAST_WRITERS);
  const margin = clamp(roomBytes * MARGIN.share, leastBytes, roomBytes * MARGIN.mostShare);
  const freeBytes = roomBytes - sum(poolBytes);
  const share = (roomBytes - margin) / poolBytes.length;
  return poolBytes.map((bytes) => bytes > 0 && freeBytes < (bytes > share ? margin : margin / 2));
}

export class Spiller {
  /** By id, for as long as their zram device exists. */
  readonly pins = new Map<string, SpillingPin>();
  /** The pins whose writers must wait. */
  waiting = new Set<string>();
  /** How soon the fastest writer could reach the end of the area. */
  fillMs = Infinity;
  /** Whether the pins' RAM has grown by more than a trickle since the last look. */
  isGrowing = false;
  #isOverrun = false;
  #poolBytes = 0;
  #batchBytes = 0;

  constructor(readonly locations: Locations) {}

  /**
   * Whether spilling keeps the pin within the area. It may not: a freeze cannot stop a write that
   * is under way, and older kernels copy a whole file up in one write.
   */
  spills(id: string): boolean {
    return !this.#isOverrun && !this.pins.get(id)?.isStuck;
  }

  /** Finds out who must wait. The pins in `barred` must leave their disk's room alone for now. */
  measure(ownIds: readonly string[], barred: readonly string[]): void {
    this.#follow(ownIds);
    const all = idsWith(this.locations, "zram").flatMap((id) => {
      const pin = this.pins.get(id);
      const use = (pin?.zram ?? zramOf(this.locations, id))?.read();
      if (pin && use) pin.use = use;
      return use ? { pin, ...use } : [];
    });
    const tablesBytes = sum(all.map(({ tableBytes }) => tableBytes));
    const roomBytes = Math.max((readAreaSpace(this.locations)?.freeBytes ?? 0) - tablesBytes, MiB);
    const pools = all.map(({ poolBytes }) => poolBytes);
    const mustSpill = pinsToSpill(roomBytes, pools);
    this.waiting = new Set();
    for (const [i, { pin }] of all.entries()) {
      if (pin === undefined) continue;
      if (!mustSpill[i]) pin.forgetFailure();
      const spills = mustSpill[i] && pin.canSpill && !barred.includes(pin.id);
      if (spills || pin.batch) this.waiting.add(pin.id); // during a batch we could not see it grow
    }
    this.#batchBytes = clamp(roomBytes * BATCH.share, BATCH.leastBytes, BATCH.mostBytes);
    this.isGrowing = sum(pools) - this.#poolBytes > LEAST_GROWTH_BYTES;
    this.#poolBytes = sum(pools);
    const hasBacking = all.some(({ pin, hasBacking }) => pin && hasBacking);
    this.fillMs = hasBacking
      ? (roomBytes * SHARE_TO_WATCH - sum(pools)) / WORST_BYTES_PER_MS
      : Infinity;
    this.#isOverrun = sum(pools) > roomBytes + emergencyBytes();
  }

  /** Never wait for a batch here: one slow disk would leave the other pins unwatched. */
  startBatches(): void {
    for (const id of this.waiting) this.pins.get(id)!.startBatch(this.#batchBytes);
  }

  /**
   * Follows the list of pins, and removes each zram device that outlived its pin because something
   * had it open.
   */
  #follow(ownIds: readonly string[]): void {
    for (const id of ownIds) {
      const zram = this.pins.has(id) ? undefined : zramOf(this.locations, id);
      if (zram) this.pins.set(id, new SpillingPin(this.locations, id, zram));
    }
    for (const [id, { zram, batch }] of this.pins) {
      if (!ownIds.includes(id) && !batch && zram.tryRemove()) this.pins.delete(id);
    }
  }
}
