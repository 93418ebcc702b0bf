// The controller's scope: it follows the config, the mount table, and which servers answer.
import { quote } from "../../base/escape.ts";
import { isWithin, type Path } from "../../base/path.ts";
import { within } from "../../base/sleep.ts";
import type { Wakeup } from "../../base/wakeup.ts";
import type { Config } from "../../config/schema.ts";
import { MountChanges } from "../../linux/mounts/mount_changes.ts";
import { type Mount, readMounts } from "../../linux/mounts/mount_table.ts";
import { isRemote, ping } from "../../linux/mounts/remote.ts";
import type { Warning } from "../../protocol/warning.ts";
import { type Disk, disksInScope } from "./disks.ts";
import { behindPins, configuredRoots, resolveScope } from "./resolve_scope.ts";
import { findSnaps } from "./revisions.ts";
import { type ScopeRules, withExclusions } from "./scope.ts";
import { SteamLibraries } from "./steam.ts";

/** A healthy server answers in milliseconds, and the whole loop waits for this long at worst. */
const ANSWER_MS = 2000;

/** The part of the config that decides the scope. */
export function scopeSettings(config: Config): unknown[] {
  return [
    config.include_paths,
    config.exclude_prefixes,
    config.exclude_globs,
    config.stay_on_filesystem,
  ];
}

export class LiveScope implements Disposable {
  rules: ScopeRules = { roots: [], exclusions: [], globs: [] };
  #config: Config;
  #mounts: Mount[] = [];
  #isOutdated = true;
  #remoteRoots: Path[] = [];
  /** The remote roots that answered the latest ping. */
  #answering: Path[] = [];
  /** The roots whose ping is overdue. They are not asked again meanwhile: each ping takes a thread. */
  readonly #silent = new Set<Path>();
  readonly #mountChanges = new MountChanges();
  readonly #steam = new SteamLibraries();

  constructor(config: Config, private readonly wakeup: Wakeup) {
    this.#config = config;
    this.update();
  }

  configure(config: Config): void {
    this.#config = config;
    this.#isOutdated = true;
  }

  /** Has the next `update` resolve the roots again: links in the config may lead elsewhere by now. */
  invalidate(): void {
    this.#isOutdated = true;
  }

  /** Call after a scan, with the libraries that Steam's lists on all disks name. */
  setSteamLibraries(listed: readonly Path[]): void {
    if (this.#steam.setListed(listed)) this.#isOutdated = true;
  }

  /** Once a check: snapd turns to a new revision some time after it has mounted it. */
  reviewSnaps(): void {
    const snaps = findSnaps(behindPins(this.#mounts));
    this.#isOutdated ||= JSON.stringify(snaps) !== JSON.stringify(this.rules.snaps);
  }

  /** Roots that must not be touched, because their servers may be gone. */
  get unreachable(): Path[] {
    return this.#remoteRoots.filter((root) => !this.#answering.includes(root));
  }

  get warnings(): Warning[] {
    const sentence = (what: string) => `${what} does not answer, and is left alone until it does`;
    return this.#remoteRoots.filter((root) => this.#silent.has(root)).map((root) => ({
      text: sentence("A network or FUSE mount in include_paths"),
      detail: sentence(quote(root)),
    }));
  }

  /**
   * Call this before each slice of work, so that the work touches only servers that have just
   * answered.
   */
  async pingServers(released: readonly Path[]): Promise<void> {
    const asked = this.#remoteRoots
      .filter((root) => !this.#silent.has(root) && !released.some((one) => isWithin(root, one)));
    await Promise.all(asked.map((root) => this.#ping(root)));
    const answering = asked.filter((root) => !this.#silent.has(root));
    this.#isOutdated ||= answering.join("\0") !== this.#answering.join("\0");
    this.#answering = answering;
  }

  async #ping(root: Path): Promise<void> {
    const answer = ping(root);
    if (await within(ANSWER_MS, answer)) return;
    this.#silent.add(root);
    answer.then(() => {
      this.#silent.delete(root);
      this.wakeup.wake();
    });
  }

  /** Returns whether anything has changed. */
  update(): boolean {
    const mountsChanged = this.#mountChanges.take();
    if (!mountsChanged && !this.#isOutdated) return false;
    this.#isOutdated = false;
    const before = JSON.stringify([this.rules, this.unreachable]);
    const mounts = this.#mounts = readMounts();
    const known = this.#remoteRoots;
    this.#remoteRoots = configuredRoots(this.#config, mounts).filter((at) => isRemote(at, mounts));
    if (this.#remoteRoots.some((root) => !known.includes(root))) this.wakeup.wake();
    const mayAsk = (root: Path) => this.#answering.includes(root);
    this.rules = resolveScope(this.#config, mayAsk, mounts, this.#steam.find(mounts));
    return mountsChanged || before !== JSON.stringify([this.rules, this.unreachable]);
  }

  /** The rules that leave `released` and unreachable paths alone, even where they are roots. */
  rulesWithout(released: readonly Path[]): ScopeRules {
    return withExclusions(this.rules, [
      ...released.map((path) => ({ path, reason: `${quote(path)} is released` })),
      ...this.unreachable.map((path) => ({
        path,
        reason: `${quote(path)} does not answer`,
        wasRoot: true,
      })),
    ]);
  }

  disksOf(rules: ScopeRules): Disk[] {
    return disksInScope(rules, behindPins(this.#mounts));
  }

  [Symbol.dispose](): void {
    this.#mountChanges[Symbol.dispose]();
  }
}
