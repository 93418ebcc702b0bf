// The fewest directories that remove most of the wear. It is told the facts, and touches nothing.
import { isWithin, type Path } from "../../base/path.ts";
import { KiB } from "../../base/units.ts";
import type { DirectoryWear, Wear } from "../../protocol/wear.ts";
import { combine, minus, perDay, plus, times, TURN_SECONDS, weightOf } from "../wear/amounts.ts";
import type { PlaceWear } from "../wear/places.ts";

/** The choice goes by this much of the measurement, so that a new writer soon counts in full. */
export const RECENT_SECONDS = 900;
/** Each pin costs RAM even when it is empty. */
export const MAX_PINS = 8;
/** What ext4 writes for a small change: a commit of its journal. */
const COMMIT: Wear = { bytes: 16 * KiB, flushes: 1 };
/** What a checkpoint of a small change was measured to cost, with the filesystem's own blocks. */
const CHECKPOINT: Wear = { bytes: 64 * KiB, flushes: 2 };
/** New data is written in a checkpoint, and again in the merge. */
const WRITES_OF_NEW_DATA = 2;
/** A pin must save at least half of a directory's wear to be worth what a power cut costs there. */
const LEAST_GAIN = 2;
/**
 * The least part of what could be pinned on a disk that is worth a pin. It is higher once the disk has
 * pins, so that a second run does not pick what the first only just left out.
 */
const LEAST_SHARE = { first: 0.01, later: 0.02 };
/** A steady writer is seen for this long or for half of the measurement, and was seen this lately. */
const STEADY = { spanSeconds: 120, quietSeconds: 360, turns: 2 };

export interface Candidate extends PlaceWear {
  disk: Path;
  /** Why it must not be pinned. */
  refusal?: string;
}

export interface Circumstances {
  /** How long the measurement was, and when it ended. */
  seconds: number;
  endSecond: number;
  intervalSeconds: number;
}

export interface Room {
  pins: number;
  ramBytes: number;
  /** By disk that has pins: what they cost it a day, before they were pinned. */
  pinnedWear: ReadonlyMap<Path, Wear>;
  /** What a pin's files would take of RAM, or why it cannot be made. This is the costly question. */
  examine(path: Path): number | string;
}

export interface Pick extends Candidate {
  /** What the pin would save in a day. */
  saving: Wear;
}

export interface Choice {
  picks: Pick[];
  /**
   * The places that stay on the disk though they wear it enough to matter. Each has its `refusal`.
   */
  left: Candidate[];
  /** The places outside the picks that were written only for a while, and say nothing of a day. */
  bursts: Candidate[];
}

/** A directory that shares its commits with a busier one pays for them all once that is pinned. */
function wearAlone(candidate: Candidate, { seconds }: Circumstances): Wear {
  const commits = times(COMMIT, Math.min(candidate.turns, seconds / TURN_SECONDS));
  return {
    bytes: Math.max(candidate.bytes, commits.bytes),
    flushes: Math.max(candidate.flushes, commits.flushes),
  };
}

function wearOfPin({ newBytes }: Candidate, { seconds, intervalSeconds }: Circumstances): Wear {
  const data = { bytes: WRITES_OF_NEW_DATA * newBytes, flushes: 0 };
  return plus(times(CHECKPOINT, seconds / intervalSeconds), data);
}

function isSteady(candidate: Candidate, { seconds, endSecond }: Circumstances): boolean {
  const { firstSecond, lastSecond, turns, syncs } = candidate;
  return Math.max(turns, syncs) >= STEADY.turns && endSecond - lastSecond <= STEADY.quietSeconds &&
    lastSecond - firstSecond >= Math.min(seconds / 2, STEADY.spanSeconds);
}

function isBulk(candidate: Candidate, circumstances: Circumstances): boolean {
  const data = WRITES_OF_NEW_DATA * candidate.newBytes;
  return LEAST_GAIN * data > weightOf(wearAlone(candidate, circumstances));
}

function wouldGain(candidate: Candidate, circumstances: Circumstances): boolean {
  const [before, after] = [wearAlone, wearOfPin].map((it) =>
    weightOf(it(candidate, circumstances))
  );
  return isSteady(candidate, circumstances) && before! >= LEAST_GAIN * after!;
}

/**
 * Pins cannot nest. A place that would gain takes in the places below it, unless any of them is
 * refused.
 */
function withoutNesting(all: readonly Candidate[], circumstances: Circumstances): Candidate[] {
  const taken = new Set<Candidate>();
  return all.toSorted((a, b) => a.path.length - b.path.length).flatMap((outer) => {
    if (taken.has(outer)) return [];
    if (outer.refusal || !wouldGain(outer, circumstances)) return [outer];
    const inner = all.filter((it) => it !== outer && isWithin(it.path, outer.path));
    if (inner.some(({ refusal }) => refusal)) {
      return [{ ...outer, refusal: "a part of it has to stay on the disk" }];
    }
    for (const candidate of inner) taken.add(candidate);
    const alike = inner.filter(({ disk }) => disk === outer.disk);
    return [{ ...outer, ...alike.reduce<DirectoryWear>(combine, outer) }];
  });
}

/** The places that a pin would help and the places that are refused, the heaviest first. */
export function rank(all: readonly Candidate[], circumstances: Circumstances): Candidate[] {
  const judged = all.map((candidate) =>
    candidate.refusal === undefined && isBulk(candidate, circumstances)
      ? { ...candidate, refusal: "it takes new data, which a pin would write twice" }
      : candidate
  );
  const weight = (candidate: Candidate) => weightOf(wearAlone(candidate, circumstances));
  return withoutNesting(judged, circumstances)
    .filter((it) => it.refusal ? isSteady(it, circumstances) : wouldGain(it, circumstances))
    .sort((a, b) => weight(b) - weight(a));
}

export function choose(
  all: readonly Candidate[],
  circumstances: Circumstances,
  room: Room,
): Choice {
  const { seconds } = circumstances;
  const ranked = rank(all, circumstances);
  const dailyWeight = (it: Candidate) => weightOf(perDay(wearAlone(it, circumstances), seconds));
  const matters = (candidate: Candidate) => {
    const pinned = room.pinnedWear.get(candidate.disk);
    const whole = ranked.filter(({ disk, refusal }) => disk === candidate.disk && !refusal)
      .reduce((sum, other) => sum + dailyWeight(other), pinned ? weightOf(pinned) : 0);
    return dailyWeight(candidate) >= whole * LEAST_SHARE[pinned ? "later" : "first"];
  };

  const choice: Omit<Choice, "bursts"> = { picks: [], left: [] };
  let { ramBytes } = room;
  for (const candidate of ranked.filter(matters)) {
    // A filesystem on several disks is a candidate on each.
    if ([...choice.picks, ...choice.left].some(({ path }) => path === candidate.path)) continue;
    const found = candidate.refusal ??
      (choice.picks.length < room.pins
        ? room.examine(candidate.path)
        : `${MAX_PINS} pins are enough`);
    if (typeof found === "number" && found <= ramBytes) {
      ramBytes -= found;
      const saving = perDay(minus(candidate, wearOfPin(candidate, circumstances)), seconds);
      choice.picks.push({ ...candidate, saving });
    } else {
      const noRoom = "its files would not fit in write_cache.tmpfs_size beside the other pins";
      choice.left.push({ ...candidate, refusal: typeof found === "string" ? found : noRoom });
    }
  }
  const isPicked = ({ path }: Candidate) => choice.picks.some((pick) => isWithin(path, pick.path));
  return { ...choice, bursts: all.filter((it) => !isSteady(it, circumstances) && !isPicked(it)) };
}
