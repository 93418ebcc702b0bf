// Which file is the same as another but for a version in its path.
import { basename, dirname, join, type Path, ROOT } from "../../base/path.ts";
import { readEntries } from "../../linux/files/directory.ts";
import { tryReading, tryStat } from "../../linux/files/reading.ts";
import { canonical } from "../scan/resolve_scope.ts";
import { isOfRevision } from "../scan/revisions.ts";
import type { History } from "./history.ts";
import { mayRank, type Use } from "./score.ts";

/** "libz.so.1" of "libz.so.1.2.13": the link that follows a library from release to release. */
const SONAME = /^.*\.so\.\d+(?=(\.\d+)+$)/;
/** As in "app-1.2.3", "python3.11", "6.1.0-13-amd64", "llvm-14" and "15", but not "Season 2". */
const VERSION = /\d+(?:\.\d+)+(?:[-+_.]\d+)*|(?<=^v?|[-_]v?)\d+(?![\da-z])/;
/** A plain number may as well be a year or a user's, which matters while both directories exist. */
const DOTTED_VERSION = /\d+(?:\.\d+)+(?:[-+_.]\d+)*/g;
/** Of a directory's newer versions, only so many are looked into. */
const MAX_SUCCESSORS = 4;

/** Negative if `a` is the older: its first number that differs is lower. */
function compareVersions(a: string, b: string): number {
  const [ours, theirs] = [a, b].map((text) => (text.match(/\d+/g) ?? []).map(Number));
  const at = ours!.findIndex((number, i) => number !== theirs![i]);
  return at < 0 ? ours!.length - theirs!.length : ours![at]! - (theirs![at] ?? -1);
}

/** Those of `names` that are `name` with a later version, the latest first. */
export function laterVersions(name: string, names: readonly string[]): string[] {
  const pattern = (text: string) => text.replace(new RegExp(VERSION, "g"), "/");
  const wanted = pattern(name);
  return names.filter((other) => pattern(other) === wanted && compareVersions(other, name) > 0)
    .sort((a, b) => compareVersions(b, a)).slice(0, MAX_SUCCESSORS);
}

/** Goes by the spelling of `path` alone, and touches no disk. */
export function mayBeRenamedByUpgrade(path: Path): boolean {
  return SONAME.test(path) || isOfRevision(path) ||
    dirname(path).split("/").some((name) => VERSION.test(name));
}

function namesIn(directory: Path): Path[] {
  return isThere(directory)
    ? tryReading(directory, readEntries)?.map(({ name }) => name) ?? []
    : [];
}

function isThere(directory: Path): boolean {
  return tryStat(directory)?.kind === "directory";
}

/**
 * Finds the older and newer versions of files. An instance remembers the directories that it has
 * looked up, so make a new one for each check.
 */
export class Upgrades {
  readonly #replacements = new Map<Path, Path[]>();
  #byPattern: Map<string, Path[]> | undefined;

  constructor(readonly history: History) {}

  /** Where the file that was at `path` may be now, the likeliest first. */
  successorsOf(path: Path): Path[] {
    const link = SONAME.exec(path)?.[0] as Path | undefined;
    const library = link && canonical(link);
    const moved = this.#whereNow(dirname(path)).flatMap((directory) => {
      const same = join(directory, basename(path));
      const renamed = VERSION.test(basename(path)) && directory !== dirname(path)
        ? laterVersions(basename(path), namesIn(directory))
        : [];
      return [same, ...renamed.map((name) => join(directory, name))];
    });
    return [...library && library !== link ? [library] : [], ...moved].filter((at) => at !== path);
  }

  /** The directory itself if it is there, or else its later versions. */
  #whereNow(directory: Path): Path[] {
    let places = this.#replacements.get(directory);
    if (places !== undefined) return places;
    const name = basename(directory);
    if (directory === ROOT || isThere(directory)) places = [directory];
    else {
      places = this.#whereNow(dirname(directory)).flatMap((parent) => {
        if (isThere(join(parent, name))) return join(parent, name);
        if (!VERSION.test(name)) return [];
        return laterVersions(name, namesIn(parent)).map((later) => join(parent, later));
      }).slice(0, MAX_SUCCESSORS);
    }
    this.#replacements.set(directory, places);
    return places;
  }

  /** For a file with no history: the use of the most read of its older versions. */
  predecessorOf(path: Path): Use | undefined {
    const patternOf = (one: Path) => one.replace(DOTTED_VERSION, "\0");
    const { files } = this.history;
    if (files.has(path) || patternOf(dirname(path)) === dirname(path)) return undefined;
    this.#byPattern ??= Map.groupBy(files.keys(), patternOf);
    return (this.#byPattern.get(patternOf(path)) ?? [])
      .filter((other) => compareVersions(dirname(other), dirname(path)) < 0)
      .flatMap((other) => files.get(other) ?? []).filter(mayRank)
      .sort((a, b) => b.reads - a.reads)[0];
  }
}
