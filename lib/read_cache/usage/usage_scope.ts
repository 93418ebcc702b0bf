import type { Path } from "../../base/path.ts";
import { tryStat } from "../../linux/files/reading.ts";
import type { Stat } from "../../linux/files/stat.ts";
import { ENCRYPTED, isEncrypted, rootOf, whyNotReached } from "../scan/left_out.ts";
import { imageHolding } from "../scan/revisions.ts";
import { Scope, type ScopeRules } from "../scan/scope.ts";

/** Which files may be recorded as used. */
export class UsageScope {
  readonly #scope: Scope;
  /** Why files are left out. All that share a root, a subvolume and encryption share the answer. */
  readonly #leftOut = new Map<string, string | undefined>();

  constructor(readonly scopeRules: ScopeRules) {
    this.#scope = new Scope(scopeRules);
  }

  /** Goes by the spelling of `path` alone, and touches no disk. */
  covers(path: Path): boolean {
    return this.#scope.whySkipped(path) === undefined;
  }

  /** The file in scope that a use of `path` counts for: itself, or the image of its snap. */
  creditFor(path: Path): Path | undefined {
    if (this.covers(path)) return path;
    const image = imageHolding(path, this.scopeRules.snaps);
    return image && this.covers(image) ? image : undefined;
  }

  /** The regular, non-empty file at the canonical `path`, if a scan would list it. */
  examine(path: Path): Stat | undefined {
    const stat = this.covers(path) ? tryStat(path) : undefined;
    const isListed = stat?.kind === "file" && stat.size > 0 && !this.#isLeftOut(path, stat);
    return isListed ? stat : undefined;
  }

  #isLeftOut(path: Path, stat: Stat): boolean {
    const { roots } = this.scopeRules;
    const key = `${stat.device} ${isEncrypted(stat)} ${rootOf(path, roots)}`;
    if (!this.#leftOut.has(key)) this.#leftOut.set(key, whyNotReached(path, roots));
    return this.#leftOut.get(key) !== undefined;
  }

  /** Whether even the name must not be kept. */
  isSecret(path: Path): boolean {
    return this.covers(path) && whyNotReached(path, this.scopeRules.roots) === ENCRYPTED;
  }
}
