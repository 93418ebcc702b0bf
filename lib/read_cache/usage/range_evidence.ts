// What one look at a large file says about which parts of it are read: a pure function.
// docs/design/read-cache.md has the reasoning.
import { MiB } from "../../base/units.ts";
import { type PageRange, pagesIn, pagesWithin } from "../../linux/files/page_cache.ts";
import { areEqual, overlap, type Ranges, union, without } from "../../linux/files/page_ranges.ts";
import { credit, type RangeScores } from "./range_scores.ts";
import { LEAST_SCORE } from "./score.ts";

/** This is less than LEAST_SCORE, so that one pass over a file ranks nothing. */
const SEQUENTIAL_SCORE = 0.35;
/** The share of pages that counts as all of them: the kernel may evict a few at any time. */
export const NEARLY_ALL = 0.9;
/** A pass over a file that is larger than the cache leaves its end there: at least this much. */
const PASS_TAIL_PAGES = pagesIn(32 * MiB);
/** One stretch that has grown at this many looks in a row, with no new open, is being streamed. */
const STREAM_LOOKS = 2;

/**
 * The limits of `creditUnseen`. `mostScore` is a little above the score of the top band, which
 * media and archives need before they rank. A credit of `leastReads` at each hourly look keeps a
 * file that is only held open at that score.
 */
const UNSEEN = { mostScore: 8, leastReads: 1 / 8 };

export interface Look {
  /** The length of the file. */
  pages: number;
  /** The cached pages, without those that only read-ahead is known to have brought in. */
  cached: Ranges;
  /** Locked pages that programs have read since the last look, or have mapped. */
  touched: Ranges;
  /** Pages that are cached because of us. */
  own: Ranges;
  /** What the opens since the last look are worth. 0 if the file has only stayed open. */
  reads: number;
  /** From 0 to 1: how much the process that opened it last counts. */
  weight: number;
  wasWritten: boolean;
}

/** What one look remembers for the next. */
export interface Trace {
  /** As in `Look`, without our own pages. */
  cached: Ranges;
  touched: Ranges;
  /** Pages that are cached because of a sequential pass. */
  passed: Ranges;
  streamedLooks: number;
}

export const NO_TRACE: Trace = { cached: [], touched: [], passed: [], streamedLooks: 0 };

export interface Evidence {
  /** What to add to the scores. No page is in two credits. */
  credits: { ranges: Ranges; score: number; isWeak: boolean }[];
  /** The whole file has been written anew. */
  isRewritten: boolean;
  trace: Trace;
}

/** Each of `runs`, with how many pages of `pages` it holds. Both are in order. */
function shares(runs: Ranges, pages: Ranges): { run: PageRange; count: number }[] {
  const inside = overlap(runs, pages);
  let at = 0;
  return runs.map((run) => {
    let count = 0;
    for (; at < inside.length && inside[at]![1] <= run[1]; at++) {
      count += inside[at]![1] - inside[at]![0];
    }
    return { run, count };
  });
}

/** Once the kernel has evicted much of a run, what is cached of it is there for another reason. */
function stillCached(runs: Ranges, cached: Ranges): Ranges {
  return shares(runs, cached).filter(({ run, count }) => count >= pagesWithin([run]) * NEARLY_ALL)
    .map(({ run }) => run);
}

/**
 * The cached pages that count as read, given those that the kernel has `marked` so. Read-ahead always
 * adjoins a page that was asked for. So scattered runs with no mark, and no page that we have or had
 * reason to load (`ours`), were read through a mapping with MADV_RANDOM, which leaves no marks.
 */
export function withoutReadAhead(cached: Ranges, marked: Ranges, ours: Ranges): Ranges {
  if (cached.length < 2) return marked;
  const unexplained = shares(cached, union(marked, ours)).filter(({ count }) => count === 0);
  return union(marked, unexplained.map(({ run }) => run));
}

export function weigh(look: Look, before: Trace): Evidence {
  const { pages, cached, touched, own, reads, weight } = look;
  const passed = stillCached(before.passed, cached);
  const visible = without(cached, [...own, ...passed]);
  const fresh = without(visible, before.cached);
  const seen = union(visible, touched);

  // Where the kernel shows no touches, a pass has holes at our own ranges.
  const runs = visible.length > 0 ? union(seen, own) : seen;
  const stretch = shares(runs, seen).find(({ count }) => count >= pagesWithin(seen) * NEARLY_ALL)
    ?.run;
  const streamedLooks = stretch && reads === 0
    ? before.streamedLooks + Number(fresh.length > 0)
    : 0;
  const isWhole = stretch !== undefined && stretch[1] >= pages &&
    pagesWithin([stretch]) >= Math.min(pages * NEARLY_ALL, PASS_TAIL_PAGES);
  const isPass = isWhole || streamedLooks >= STREAM_LOOKS;

  const isActive = fresh.length > 0 || !areEqual(touched, before.touched);
  const [weak, full] = [SEQUENTIAL_SCORE * weight, Math.max(reads, isActive ? weight : 0)];
  const isFreshWeak = look.wasWritten || (stretch !== undefined && reads < 2);
  const credits = isPass
    ? [{ ranges: union(fresh, touched), score: full && weak, isWeak: true }]
    : [
      { ranges: fresh, score: isFreshWeak ? weak : full, isWeak: isFreshWeak },
      { ranges: touched, score: full, isWeak: false },
      // Pages that have stayed cached count too: the kernel would have evicted them in the end if
      // nothing had read them again.
      { ranges: without(visible, fresh), score: reads, isWeak: false },
    ];
  return {
    credits: credits.filter(({ ranges, score }) => ranges.length > 0 && score > 0),
    isRewritten: isWhole && look.wasWritten && stretch[0] === 0,
    trace: {
      cached: without(cached, own),
      touched,
      passed: isPass ? union(passed, [stretch!]) : passed,
      streamedLooks,
    },
  };
}

/**
 * Credits a file's opens to its locked ranges whose reads the kernel hides. Only ranges that have
 * been seen to be read earn, and only up to a score that ranges whose reads show can overtake.
 */
export function creditUnseen(scores: RangeScores, unseen: Ranges, reads: number): RangeScores {
  if (reads === 0) return scores;
  const eligible = scores.filter(([, , score]) => score >= LEAST_SCORE && score < UNSEEN.mostScore);
  const ranges = overlap(eligible.map(([first, end]) => [first, end]), unseen);
  return ranges.length > 0 ? credit(scores, ranges, Math.max(reads, UNSEEN.leastReads)) : scores;
}
