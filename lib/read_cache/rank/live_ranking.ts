// Keeps the catalog's ranking in line with what the learner has found.
import type { Path } from "../../base/path.ts";
import { SLICE_MS } from "../scan/slice.ts";
import type { Learner } from "../usage/learner.ts";
import type { Catalog } from "./catalog.ts";
import type { RankRules } from "./tiers.ts";
import { UsageRanking } from "./usage_ranking.ts";

export class LiveRanking {
  #ranking: UsageRanking;
  /** The paths that wait to be ranked. Each may need the disk, so they are done in slices. */
  readonly #queue = new Set<Path>();
  #historyRevision = 0;

  constructor(catalog: Catalog, private readonly learner: Learner, rules: RankRules) {
    this.#ranking = new UsageRanking(catalog, learner, rules);
    this.#enqueueHistory();
  }

  get waitingPaths(): Path[] {
    return [...this.#queue];
  }

  get isBusy(): boolean {
    return this.#queue.size > 0 && this.learner.mayWork;
  }

  /** The name under which the history knows a file. */
  pathOf(file: number): Path {
    return this.#ranking.pathOf(file);
  }

  configure(rules: RankRules): void {
    this.#ranking.rules = rules;
    this.#enqueueHistory();
  }

  /** A new scan's catalog has to list the used files before the locker moves over to it. */
  adopt(catalog: Catalog): void {
    const older = this.#ranking;
    this.#ranking = new UsageRanking(catalog, this.learner, older.rules);
    if (this.learner.isOn) this.#ranking.inherit(older);
    this.#enqueueHistory();
  }

  /**
   * The paths are queued in the order of their names, since the inodes of one directory lie close
   * together.
   */
  #enqueueHistory(): void {
    if (this.learner.isOn) this.enqueue(this.#ranking.unplacedPaths().sort());
  }

  enqueue(paths: readonly Path[]): void {
    for (const path of paths) this.#queue.add(path);
  }

  /** Once a check, after the catalog has looked at changed files. */
  check(): void {
    if (this.learner.mayWork) this.#ranking.followChanges();
  }

  /** Does a slice of work. */
  advance(): void {
    const { revision } = this.learner.history;
    if (revision !== this.#historyRevision) this.#ranking.review();
    this.#historyRevision = revision;
    const deadline = performance.now() + SLICE_MS;
    for (const path of this.isBusy ? this.#queue : []) {
      this.#queue.delete(path);
      this.#ranking.place(path);
      if (performance.now() > deadline) return;
    }
  }
}
