// Looks at large files after they are used, and records which parts were read.
import { isWithin, type Path } from "../../base/path.ts";
import { MiB } from "../../base/units.ts";
import { pagesIn, pagesWithin } from "../../linux/files/page_cache.ts";
import { areEqual, overlap, type Ranges, union, without } from "../../linux/files/page_ranges.ts";
import type { Stat } from "../../linux/files/stat.ts";
import { showsReadsOfLockedPages } from "../../linux/memory/page_touches.ts";
import { canStartBareChild } from "../../linux/process/bare_child.ts";
import { FilePages, inSteps, type OwnLocks } from "./file_pages.ts";
import { type History, lastingIdentity } from "./history.ts";
import type { HitRate } from "./hit_rate.ts";
import {
  creditUnseen,
  type Evidence,
  type Look,
  NO_TRACE,
  type Trace,
  weigh,
  withoutReadAhead,
} from "./range_evidence.ts";
import { bestScore, credit, LEAST_RANGED_BYTES } from "./range_scores.ts";
import { LEAST_SCORE, mayRank, type Use } from "./score.ts";
import type { UsageScope } from "./usage_scope.ts";

/** A file may stay open. It is looked at again, ever less often, until it has been quiet this long. */
const FOLLOW = { quietMs: 600_000, mostChecksApart: 8 };
/**
 * Each page beyond `freePages` whose flags are read delays the file's next look by `msPerPage`,
 * which keeps the looks under 1% of a core. A page that is only listed as cached costs
 * `listedShare` of that.
 */
const PACE = { freePages: 65536, msPerPage: 0.2, listedShare: 1 / 128 };
/**
 * A day of being held open is worth one open, so each hourly scan of processes adds `reads`.
 * `everyMs` is a little under an hour, so that no hourly scan is skipped.
 */
const HELD = { everyMs: 3000_000, reads: 1 / 24 };
/** Each followed file remembers its cached ranges. Only a sweep opens more large files than this. */
const MAX_FILES = 1024;
/** One look may miss a read that races with it, so it takes this many in a row to doubt a file. */
const LOOKS_TO_DOUBT = 2;
/**
 * Up to this size a whole lock costs so little that the file is not unlocked to see what is read of
 * it.
 */
const WORTH_UNLOCKING_BYTES = 16 * MiB;

/** The opens of one file that wait for a look to tell whether they count. */
export interface Opens extends Use {
  count: number;
  /** How many of the `count` opens found the file locked. */
  hits: number;
}

const NO_OPENS: Opens = { reads: 0, writes: 0, count: 0, hits: 0 };

/** Whether programs have read a file through the cache, or have not, or our lock hides it. */
type Verdict = "read" | "bypassed" | "hidden";

interface Followed {
  identity: string;
  trace: Trace;
  /** The unlocked pages that were marked as read at the last look. */
  marked: Ranges;
  /** As of the last look. */
  mtime?: number;
  opens: Opens;
  /** `reads` and `weight` mean the same as in `Look`. */
  reads: number;
  weight: number;
  /** How many looks in a row have followed opens, and found no read. */
  fruitlessLooks: number;
  activeAtMs: number;
  notBeforeMs: number;
  heldUntilMs: number;
  checksApart: number;
  checksToWait: number;
}

function newlyFollowed(identity: string): Followed {
  return {
    identity,
    trace: NO_TRACE,
    marked: [],
    opens: NO_OPENS,
    reads: 0,
    weight: 0,
    fruitlessLooks: 0,
    activeAtMs: 0,
    notBeforeMs: 0,
    heldUntilMs: 0,
    checksApart: 1,
    checksToWait: 0,
  };
}

export class RangeLearner {
  readonly #canLockRanges = canStartBareChild();
  /**
   * The most recently used file comes last. Quiet files stay, because their next look needs their
   * traces.
   */
  readonly #files = new Map<Path, Followed>();

  constructor(
    private readonly usage: { history: History; hits: HitRate; scope: UsageScope },
    private readonly locks: OwnLocks,
  ) {}

  isLarge(stat: Stat): boolean {
    return this.#canLockRanges && stat.size >= LEAST_RANGED_BYTES;
  }

  /** Has a large file looked at with the next check. `reads` and `weight` are as in `Look`. */
  follow(path: Path, stat: Stat, reads: number, weight: number): Followed {
    const identity = lastingIdentity(stat);
    const known = this.#files.get(path);
    const file = known?.identity === identity ? known : newlyFollowed(identity);
    file.reads += reads;
    file.weight = Math.min(weight, 1);
    [file.activeAtMs, file.checksApart, file.checksToWait] = [performance.now(), 1, 0];
    this.#files.delete(path);
    this.#files.set(path, file);
    if (this.#files.size > MAX_FILES) this.#drop(this.#files.keys().next().value!);
    return file;
  }

  noteOpens(path: Path, stat: Stat, { reads, writes, count, hits }: Opens): void {
    const file = this.follow(path, stat, reads, count);
    file.opens = {
      reads: file.opens.reads + reads,
      writes: file.opens.writes + writes,
      count: file.opens.count + count,
      hits: file.opens.hits + hits,
    };
  }

  /** A program maps the file, or holds it open. That counts once an hour. */
  noteHeld(path: Path, stat: Stat): void {
    if (performance.now() < (this.#files.get(path)?.heldUntilMs ?? 0)) return;
    this.follow(path, stat, HELD.reads, 1).heldUntilMs = performance.now() + HELD.everyMs;
  }

  /** Whether the next check will look at the file, and then have it ranked. */
  isAwaitingLook(path: Path): boolean {
    return this.#files.get(path)?.checksToWait === 0;
  }

  #drop(path: Path): void {
    this.#files.delete(path);
    this.usage.history.clearDoubt(path);
  }

  forget(top: Path): void {
    for (const path of this.#files.keys()) if (isWithin(path, top)) this.#drop(path);
  }

  /**
   * Looks at the files that are due, and yields the path of each. Call it once a check. No file is
   * open at a `yield`. With `trustsLocks`, locked ranges whose reads the kernel hides are taken to
   * be read.
   */
  *look(trustsLocks: boolean): Generator<Path | void> {
    const now = performance.now();
    const due = [...this.#files].filter(([, file]) =>
      (file.reads > 0 || now < file.activeAtMs + FOLLOW.quietMs) && now >= file.notBeforeMs &&
      --file.checksToWait <= 0
    );
    const areLockedReadsHidden = due.length > 0 && !showsReadsOfLockedPages();
    for (const [path, file] of due) {
      const stat = this.usage.scope.examine(path);
      if (stat === undefined || lastingIdentity(stat) !== file.identity) {
        this.#drop(path);
        continue;
      }
      const found = yield* this.#lookAt(path, stat, file, areLockedReadsHidden);
      if (found === "later") {
        file.checksToWait = 0;
        continue;
      }
      const counts = this.#judgeOpens(path, stat, file, found?.verdict ?? "read");
      const evidence = found && weigh(found.look, file.trace);
      const unseen = areLockedReadsHidden && trustsLocks && counts ? found?.locked ?? [] : [];
      if (evidence !== undefined) this.#record(path, file, evidence, unseen);
      [file.opens, file.reads, file.mtime] = [NO_OPENS, 0, stat.mtimeSeconds];
      if (evidence?.credits.length) [file.activeAtMs, file.checksApart] = [now, 1];
      else file.checksApart = Math.min(file.checksApart * 2, FOLLOW.mostChecksApart);
      file.checksToWait = file.checksApart;
      yield path;
    }
    this.locks.forgetTouches();
  }

  /** Undefined where the kernel will not tell what is cached, and "later" if our workers are in the way. */
  *#lookAt(
    path: Path,
    stat: Stat,
    file: Followed,
    areLockedReadsHidden: boolean,
  ): Generator<void, { look: Look; verdict: Verdict; locked: Ranges } | "later" | undefined> {
    const [pages, kernel] = [pagesIn(stat.size), new FilePages(path, this.usage)];
    const cached = yield* kernel.cached(pages);
    if (cached === undefined) return undefined;
    const held = this.locks.pagesOf(stat);
    if (held === undefined) return "later";
    const { selected, locked } = held;
    const unlocked = without(cached, locked);
    const marked = yield* kernel.marked(unlocked, file.marked);
    const touched = yield* this.locks.touched(stat);
    const heldNow = this.locks.pagesOf(stat);
    if (heldNow === undefined || !areEqual(heldNow.locked, locked)) return "later";

    const flaggedPages = pagesWithin(locked) + pagesWithin(without(unlocked, marked ?? []));
    const effort = flaggedPages + pagesWithin(cached) * PACE.listedShare - PACE.freePages;
    file.notBeforeMs = performance.now() + effort * PACE.msPerPage;
    file.marked = marked ?? [];

    const own = without(union(selected, locked), file.marked);
    const scores = this.usage.history.ranges.get(path)?.scores ?? [];
    const ours = union(own, scores.map(([first, end]) => [first, end]));
    const read = without(marked ? withoutReadAhead(cached, marked, ours) : cached, own);
    const look = {
      pages,
      cached: inSteps(union(read, overlap(own, cached)), pages),
      touched: inSteps(touched, pages),
      own: without(inSteps(own, pages), inSteps(file.marked, pages)),
      reads: file.reads,
      weight: file.weight,
      wasWritten: file.mtime !== undefined && file.mtime !== stat.mtimeSeconds,
    };
    const isRead = read.length > 0 || touched.length > 0;
    const isHidden = marked === undefined
      ? own.length > 0
      : areLockedReadsHidden && locked.length > 0;
    return { look, locked, verdict: isRead ? "read" : isHidden ? "hidden" : "bypassed" };
  }

  /** Adds the waiting opens to the history, if they count. Returns whether they do. */
  #judgeOpens(path: Path, stat: Stat, file: Followed, verdict: Verdict): boolean {
    const { history, hits } = this.usage;
    const { opens } = file;
    const use = history.files.get(path);
    // Ranges that programs were seen to read are not doubted. They fade, if that has ended.
    const hasRankedRanges = bestScore(history.ranges.get(path)?.scores ?? []) >= LEAST_SCORE;
    // A file that was locked before anyone used it has never had the chance to show a read.
    const isUnproven = stat.size > WORTH_UNLOCKING_BYTES && !history.ranges.has(path) &&
      !(use && mayRank(use));
    const isBypassed = verdict === "bypassed" ||
      (verdict === "hidden" && history.doubts.get(path) === "bypassed");
    const counts = !isBypassed && !(verdict === "hidden" && isUnproven);

    history.add(path, { reads: counts ? opens.reads : 0, writes: opens.writes });
    hits.count(opens.hits, !isBypassed);
    hits.count(opens.count - opens.hits, false);
    if (counts) {
      file.fruitlessLooks = 0;
      history.clearDoubt(path);
    } else if (opens.reads > 0 && !hasRankedRanges && ++file.fruitlessLooks >= LOOKS_TO_DOUBT) {
      history.doubts.set(path, isBypassed ? "bypassed" : "hidden");
    }
    return counts;
  }

  /** `unseen` are locked pages that may have been read without leaving a sign. */
  #record(path: Path, file: Followed, evidence: Evidence, unseen: Ranges): void {
    const { history } = this.usage;
    const known = history.ranges.get(path);
    const before = known?.identity === file.identity && !evidence.isRewritten ? known.scores : [];
    // A file's first ranges take over what it has earned as a whole.
    const earned = bestScore(before) < LEAST_SCORE ? history.files.get(path)?.reads ?? 0 : 0;
    const scores = evidence.credits.reduce(
      (sum, { ranges, score, isWeak }) =>
        credit(sum, ranges, isWeak ? score : Math.max(score, earned)),
      creditUnseen(before, without(unseen, evidence.trace.touched), file.reads),
    );
    file.trace = evidence.trace;
    if (scores === known?.scores) return;
    // A file that stays open has few opens, so its score follows that of its best range.
    if (bestScore(scores) >= LEAST_SCORE) history.raiseTo(path, bestScore(scores));
    history.setRanges(path, { identity: file.identity, scores });
  }
}
