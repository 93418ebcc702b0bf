// Brings a catalog's ranking in line with the history.
import type { Path } from "../../base/path.ts";
import type { Stat } from "../../linux/files/stat.ts";
import { FLAG } from "../scan/inventory.ts";
import { inCurrentRevision, isOfRevision, isRetiredImage } from "../scan/revisions.ts";
import { type History, lastingIdentity } from "../usage/history.ts";
import { mayRank } from "../usage/score.ts";
import { mayBeRenamedByUpgrade, Upgrades } from "../usage/upgrades.ts";
import type { UsageScope } from "../usage/usage_scope.ts";
import type { Catalog } from "./catalog.ts";
import { partsOf } from "./range_ranking.ts";
import { type RankRules, TIER, tierOfPath } from "./tiers.ts";
import { tierFor } from "./use_tiers.ts";

/** What is known of use: a Learner, or a stored history. */
export interface Usage {
  readonly history: History;
  readonly scope: UsageScope;
}

interface RankedByUse {
  /** The name under which it was used. */
  path: Path;
  classTier: number;
  /**
   * For a file with parts: its change stamp when it was last confirmed to be the file in which
   * those parts were learned.
   */
  stamp?: number;
}

export class UsageRanking {
  readonly #ranked = new Map<number, RankedByUse>();
  #upgrades: Upgrades | undefined;

  constructor(
    readonly catalog: Catalog,
    private readonly usage: Usage,
    public rules: RankRules,
  ) {}

  /** The name under which the history knows a file. */
  pathOf(file: number): Path {
    return this.#ranked.get(file)?.path ?? this.catalog.inventory.pathOf(file);
  }

  /** The paths of the history that deserve a rank and may lack one. */
  unplacedPaths(): Path[] {
    const placed = new Set(Array.from(this.#ranked.values(), ({ path }) => path));
    return [...this.usage.history.files.keys()]
      .filter((path) => !placed.has(path) && mayRank(this.usage.history.files.get(path)!));
  }

  /** Ranks the file at `path` by its use, and lists it if no scan has. */
  place(path: Path, stat: Stat | undefined = this.usage.scope.examine(path)): void {
    if (this.#passOn(path, this.#inCurrentRevision(path))) return;
    if (stat === undefined) {
      // An older release may have recorded it.
      if (this.usage.scope.isSecret(path)) this.usage.history.forget(path);
      return this.#followUpgrade(path);
    }
    const { catalog, usage: { history } } = this;
    if (history.ranges.get(path)?.identity !== lastingIdentity(stat)) history.dropRanges(path);
    let file = catalog.identify(stat);
    if (file === undefined) {
      const classTier = tierOfPath(path, stat, this.rules);
      const use = this.usage.history.files.get(path);
      if (use === undefined || !mayRank(use)) return;
      file = catalog.admit(path, stat, classTier);
    }
    this.#rank(file, path, stat.changeStamp);
  }

  #inCurrentRevision(path: Path): Path | undefined {
    if (!isOfRevision(path) || !this.usage.scope.covers(path)) return undefined;
    return inCurrentRevision(path, this.usage.scope.scopeRules.snaps);
  }

  #followUpgrade(path: Path): void {
    if (!mayBeRenamedByUpgrade(path) || !this.usage.history.files.has(path)) return;
    if (!this.usage.scope.covers(path)) return;
    const successors = (this.#upgrades ??= new Upgrades(this.usage.history)).successorsOf(path);
    successors.some((successor) => this.#passOn(path, successor));
  }

  /** Gives the score of `path` to `successor`, and returns true, if there is such a file. */
  #passOn(path: Path, successor: Path | undefined): boolean {
    const stat = successor && this.usage.scope.examine(successor);
    if (!successor || !stat) return false;
    this.usage.history.move(path, successor);
    this.place(successor, stat);
    return true;
  }

  #rank(file: number, path: Path, stamp: number | undefined = this.#ranked.get(file)?.stamp): void {
    const { tier, size } = this.catalog.inventory.files;
    const known = this.#ranked.get(file);
    const classTier = known?.classTier ?? tier[file]!;
    const { files, ranges, doubts } = this.usage.history;
    const isDoubted = doubts.has(path) && classTier !== TIER.priority;
    const [use, scores] = [files.get(path), ranges.get(path)?.scores];
    const parts = use && scores && !isDoubted ? partsOf(scores, use, size[file]!, classTier) : [];
    const byUse = parts.length === 0
      ? tierFor(use, size[file]!, classTier)
      : Math.min(parts.find(({ kind }) => kind === "used")?.tier ?? TIER.last, classTier);
    const earned = isDoubted ? TIER.last : byUse;
    // A file with two names ranks by the one that is used more.
    if (known && known.path !== path && earned >= tier[file]!) return;
    if (earned === classTier && parts.length === 0) this.#ranked.delete(file);
    else this.#ranked.set(file, { path, classTier, stamp: parts.length > 0 ? stamp : undefined });
    this.catalog.setParts(file, parts);
    if (earned !== tier[file]) this.catalog.setTier(file, earned);
  }

  /** Ranks the used files anew, after their scores have fallen. It does not touch the disk. */
  review(): void {
    for (const [file, { path }] of this.#ranked) this.#rank(file, path);
  }

  /** Follows used files that are now listed under another number, or that an upgrade has renamed. */
  followChanges(): void {
    this.#upgrades = undefined;
    for (const [file, { path, classTier, stamp }] of this.#ranked) {
      const flags = this.catalog.inventory.files.flags[file]!;
      const hasChanged = stamp !== undefined && stamp !== this.catalog.inventory.files.stamp[file];
      if (hasChanged && !(flags & (FLAG.alias | FLAG.gone))) this.place(path);
      if (flags & FLAG.alias) {
        this.#ranked.delete(file);
        this.catalog.setTier(file, classTier);
        this.place(path);
      } else if (flags & FLAG.gone || isRetiredImage(path, this.usage.scope.scopeRules.snaps)) {
        if (mayBeRenamedByUpgrade(path) && this.usage.history.files.has(path)) this.place(path);
        this.#rank(file, path);
      }
    }
  }

  /** Repeats in our catalog what was done in an older one, so that no used file drops out. */
  inherit(older: UsageRanking): void {
    for (const [old, { path }] of older.#ranked) {
      const file = this.catalog.index.find(older.catalog.inventory.identityOf(old));
      // An inode number that has gone to another file shows by its change time.
      const stamp = older.catalog.inventory.files.stamp[old];
      if (file === undefined || this.catalog.inventory.files.stamp[file] !== stamp) {
        this.place(path);
      } else this.#rank(file, path, older.#ranked.get(old)!.stamp);
    }
  }
}
