// When a keeper checkpoints and empties its pins. These are pure functions of the facts.
import { sum } from "../../base/numbers.ts";
import type { Path } from "../../base/path.ts";
import { MiB } from "../../base/units.ts";
import { type AreaUse, FILLING } from "../ram_disk/limits.ts";

/** A pin with less of the RAM area than this is not worth emptying for the others' sake. */
const WORTHWHILE_SHARE = 0.01;
/** New data is saved early once it would take this much of what is free on the disk. */
const UNSAVED = { shareOfFree: 1 / 4, leastBytes: MiB };
/** A pin that is this far through its interval is checkpointed with any other that is due. */
const NEARLY_DUE = 1 / 2;

export interface PinFacts {
  id: string;
  path: Path;
  /** Emptying a copy pin frees no RAM. */
  isCopy: boolean;
  checkpointAgeSeconds: number;
  intervalSeconds: number;
  lastCheckpointFailed: boolean;
  /** The share of its allowed room that the pin has taken, from 0 to 1. */
  fullness: number;
  /** The RAM that only a merge frees. A pin that can spill has none. */
  fixedBytes: number;
  /** By how much it has grown since its last checkpoint. */
  unsavedBytes: number;
  /** What its store and its spill file take on the disk, and how much of that is only a reserve. */
  diskBytes: number;
  reserveBytes: number;
  /** The further room that a merge of its last checkpoint needs. */
  mergeBytes: number;
}

export interface DiskFacts {
  pins: PinFacts[];
  freeBytes: number;
  area: AreaUse | undefined;
}

function unsavedLimit({ freeBytes }: DiskFacts): number {
  return Math.max(freeBytes * UNSAVED.shareOfFree, UNSAVED.leastBytes);
}

/**
 * Chooses among the `candidates`. A disk's pins are checkpointed together, to wake the disk once.
 */
export function pinsToCheckpoint(disk: DiskFacts, candidates: readonly PinFacts[]): PinFacts[] {
  const progress = (pin: PinFacts) =>
    pin.unsavedBytes > unsavedLimit(disk) ? 1 : pin.checkpointAgeSeconds / pin.intervalSeconds;
  if (!candidates.some((pin) => progress(pin) >= 1)) return [];
  return candidates.filter((pin) => progress(pin) >= NEARLY_DUE);
}

/**
 * Unsaved growth counts only up to a limit, since it may be a copied-up file that needs no room.
 */
function neededBytes(disk: DiskFacts, pin: PinFacts): number {
  const unsaved = Math.min(
    pin.unsavedBytes,
    pin.lastCheckpointFailed ? Infinity : unsavedLimit(disk),
  );
  return pin.diskBytes - pin.reserveBytes + pin.mergeBytes + unsaved;
}

/**
 * The room that the pins need in order to be written back, as a share of what they could have. It
 * can exceed 1.
 */
export function diskFullness(disk: DiskFacts): number {
  const roomBytes = disk.freeBytes + sum(disk.pins.map(({ diskBytes }) => diskBytes));
  return sum(disk.pins.map((pin) => neededBytes(disk, pin))) / Math.max(roomBytes, 1);
}

export interface Emptying {
  pin: PinFacts;
  why: string;
  /** Whether writes or checkpoints will fail otherwise. Only that is worth a restart of services. */
  isUrgent: boolean;
}

function percent(share: number): string {
  return `${Math.min(Math.round(share * 100), 100)}%`;
}

/** The most urgent come first. */
export function* pinsToEmpty(disk: DiskFacts): Generator<Emptying> {
  const overlays = disk.pins.filter(({ isCopy }) => !isCopy);
  for (const pin of overlays.toSorted((a, b) => b.fullness - a.fullness)) {
    if (pin.fullness < FILLING) break;
    yield { pin, why: `it is ${percent(pin.fullness)} full`, isUrgent: true };
  }
  if (diskFullness(disk) >= FILLING) {
    const why = `pins need ${percent(diskFullness(disk))} of the room on its disk`;
    const needs = new Map(disk.pins.map((pin) => [pin, neededBytes(disk, pin)]));
    const evenShare = sum(needs.values()) / needs.size;
    for (const [pin, bytes] of [...needs].sort(([, a], [, b]) => b - a)) {
      if (bytes >= Math.max(evenShare, UNSAVED.leastBytes)) yield { pin, why, isUrgent: true };
    }
  }
  const { fullness = 0, sizeBytes = 0 } = disk.area ?? {};
  for (const pin of overlays.toSorted((a, b) => b.fixedBytes - a.fixedBytes)) {
    if (fullness < FILLING || pin.fixedBytes < sizeBytes * WORTHWHILE_SHARE) break;
    yield { pin, why: `the RAM area is ${percent(fullness)} full`, isUrgent: false };
  }
}
