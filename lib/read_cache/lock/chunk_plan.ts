// Dividing the selection among workers: a pure function.
//
// A chunk is a stretch of the ranking, so that ending workers from the last cuts exactly the tail.
// Files that keep changing get stretches of their own, or each write to a log would cost a rebuild
// of thousands of quiet neighbours. So do files that are locked in part: they need another kind of worker.
import { sum } from "../../base/numbers.ts";

export interface ChunkLimits {
  maxFiles: number;
  maxBytes: number;
}

export interface Ownership {
  costOf(file: number): number;
  isVolatile(file: number): boolean;
  isPartial(file: number): boolean;
  /** The worker that locks a file; 0 if none does. */
  ownerOf(file: number): number;
  /** How many files a worker locks; 0 if it needs replacing anyway. */
  intactFiles(worker: number): number;
}

export interface Chunk {
  files: Uint32Array;
  /** The place of its middle file in the selection. */
  position: number;
  /** The worker that already locks just these files; 0 if one must be started. */
  reusedWorker: number;
}

/** Places `start` to `end` of one stream. */
interface Stretch {
  start: number;
  end: number;
  reusedWorker: number;
}

/** A chunk under this share of both limits joins a neighbour that is being built anyway. */
const SMALL_RATIO = 0.25;

function findStretches(files: Uint32Array, ownership: Ownership): Stretch[] {
  const stretches: Stretch[] = [];
  for (let start = 0, end = 0; start < files.length; start = end) {
    const owner = ownership.ownerOf(files[start]!);
    while (end < files.length && ownership.ownerOf(files[end]!) === owner) end++;
    const intact = owner !== 0 && ownership.intactFiles(owner) === end - start;
    stretches.push({ start, end, reusedWorker: intact ? owner : 0 });
  }
  return stretches;
}

function joinLoose(stretches: readonly Stretch[], isSmall: (one: Stretch) => boolean): Stretch[] {
  const joined: Stretch[] = [];
  stretches.forEach((stretch, i) => {
    const besideLoose = stretches[i - 1]?.reusedWorker === 0 ||
      stretches[i + 1]?.reusedWorker === 0;
    const loose = stretch.reusedWorker === 0 || (besideLoose && isSmall(stretch));
    const last = joined.at(-1);
    if (loose && last?.reusedWorker === 0) last.end = stretch.end;
    else joined.push({ ...stretch, reusedWorker: loose ? 0 : stretch.reusedWorker });
  });
  return joined;
}

function* divide(
  whole: Stretch,
  costAt: (at: number) => number,
  limits: ChunkLimits,
): Generator<Stretch> {
  let { start } = whole;
  let bytes = 0;
  for (let at = start; whole.reusedWorker === 0 && at < whole.end; at++) {
    if (at > start && (at - start === limits.maxFiles || bytes + costAt(at) > limits.maxBytes)) {
      yield { start, end: at, reusedWorker: 0 };
      [start, bytes] = [at, 0];
    }
    bytes += costAt(at);
  }
  yield { ...whole, start };
}

function planStream(files: Uint32Array, ownership: Ownership, limits: ChunkLimits): Stretch[] {
  const costAt = (at: number) => ownership.costOf(files[at]!);
  const isSmall = ({ start, end }: Stretch) =>
    end - start < limits.maxFiles * SMALL_RATIO &&
    sum(files.subarray(start, end).values().map((file) => ownership.costOf(file))) <
      limits.maxBytes * SMALL_RATIO;
  return joinLoose(findStretches(files, ownership), isSmall)
    .flatMap((stretch) => [...divide(stretch, costAt, limits)]);
}

/** Chunks that together lock `selection`, best first, keeping every worker that still fits. */
export function planChunks(
  selection: Uint32Array,
  ownership: Ownership,
  limits: ChunkLimits,
): Chunk[] {
  const streams = new Uint8Array(selection.length);
  const lengths = [0, 0, 0, 0];
  for (let place = 0; place < selection.length; place++) {
    const file = selection[place]!;
    streams[place] = Number(ownership.isVolatile(file)) + 2 * Number(ownership.isPartial(file));
    lengths[streams[place]!]!++;
  }
  return lengths.flatMap((length, stream) => {
    const files = new Uint32Array(length);
    const places = new Uint32Array(length);
    for (let place = 0, count = 0; count < length; place++) {
      if (streams[place] !== stream) continue;
      files[count] = selection[place]!;
      places[count++] = place;
    }
    return planStream(files, ownership, limits).map((
      { start, end, reusedWorker },
    ) => ({
      files: files.subarray(start, end),
      position: places[(start + end) >>> 1]!,
      reusedWorker,
    }));
  }).sort((a, b) => a.position - b.position);
}
