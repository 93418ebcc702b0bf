import { dirname, isWithin, type Path, ROOT, toText } from "../../base/path.ts";
import { compileGlob } from "../../config/glob.ts";
import { isInStore } from "../../config/pin_names.ts";
import type { Snap } from "./revisions.ts";

/** A place where the walk stops, and why, as the end of "It is skipped because …". */
export interface Exclusion {
  path: Path;
  reason: string;
  /** Whether the exclusion stands in for a root that cannot be scanned now. */
  wasRoot?: boolean;
}

/** Which part of the tree to scan. Plain data, so that it can go to the scan process. */
export interface ScopeRules {
  /** Canonical paths. A root overrides every exclusion at or above it. */
  roots: Path[];
  /** Where other filesystems begin that are entered from a root. Each gets a walk of its own. */
  mounts?: Path[];
  exclusions: Exclusion[];
  globs: string[];
  snaps?: Snap[];
}

/** `rules` with more exclusions, which not even a root overrides. */
export function withExclusions(rules: ScopeRules, places: readonly Exclusion[]): ScopeRules {
  const isLeft = (start: Path) => !places.some(({ path }) => isWithin(start, path));
  return {
    ...rules,
    roots: rules.roots.filter(isLeft),
    mounts: rules.mounts?.filter(isLeft),
    exclusions: [...places, ...rules.exclusions],
  };
}

/** A directory on the way to a root or an exclusion. */
export interface ScopeNode {
  next: Map<string, ScopeNode>;
  /** An exclusion, or a root, which gets a walk of its own. */
  stop: boolean;
}

export class Scope {
  readonly #top: ScopeNode = { next: new Map(), stop: false };
  readonly #globs: RegExp[];

  constructor(readonly rules: ScopeRules) {
    this.#globs = rules.globs.map((pattern) => compileGlob(pattern)!);
    const excluded = rules.exclusions.map((exclusion) => exclusion.path);
    for (const path of [...rules.roots, ...rules.mounts ?? [], ...excluded]) {
      this.node(path).stop = true;
    }
  }

  /** A walk follows these down, and so needs no path until it meets a glob. */
  node(path: Path): ScopeNode {
    let point = this.#top;
    for (const name of path.split("/").filter(Boolean)) {
      if (!point.next.has(name)) point.next.set(name, { next: new Map(), stop: false });
      point = point.next.get(name)!;
    }
    return point;
  }

  get hasGlobs(): boolean {
    return this.#globs.length > 0;
  }

  globMatching(path: Path): string | undefined {
    const text = toText(path);
    return this.rules.globs[this.#globs.findIndex((glob) => glob.test(text))];
  }

  /** Why a walk would not reach the canonical `path`; undefined if it would. */
  whySkipped(path: Path): string | undefined {
    const { roots, exclusions } = this.rules;
    if (!roots.some((root) => isWithin(path, root))) {
      return exclusions.find((one) => one.wasRoot && isWithin(path, one.path))?.reason ??
        "it is outside include_paths";
    }
    if (isInStore(path)) return "it belongs to the checkpoint of a pinned directory";
    for (let at = path; at !== ROOT && !roots.includes(at); at = dirname(at)) {
      const exclusion = exclusions.find((one) => one.path === at);
      if (exclusion !== undefined) return exclusion.reason;
      const glob = this.globMatching(at);
      if (glob !== undefined) return `it matches ${JSON.stringify(glob)} in exclude_globs`;
    }
    return undefined;
  }
}
