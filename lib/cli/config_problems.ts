// What `config check` finds by holding a valid config against this machine.
import { Failure, failureOf, ignoring } from "../base/errors.ts";
import { display, printable, quote, shellWord } from "../base/escape.ts";
import type { Path } from "../base/path.ts";
import type { KeyPath } from "../config/document.ts";
import type { LoadedConfig } from "../config/load.ts";
import type { Locations } from "../config/locations.ts";
import { type Problem, reviewValues, whyNotOnePath } from "../config/review.ts";
import type { Config } from "../config/schema.ts";
import { statCached } from "../linux/files/stat.ts";
import { hasErrno } from "../linux/libc.ts";
import { readMemInfo } from "../linux/memory/meminfo.ts";
import { whyNotScanned } from "../read_cache/scan/reach.ts";
import { resolveTrusted } from "../write_cache/checks/eligibility.ts";
import { predictRefusal, whyNothingToPinIn } from "../write_cache/checks/predict_refusal.ts";

type PathCheck = (path: Path, index: number) => string | undefined;

function reviewPaths(at: KeyPath, paths: readonly Path[], check?: PathCheck): Problem[] {
  return paths.flatMap((path, index) => {
    const message = whyNotOnePath(path, String(at.at(-1))) ?? check?.(path, index);
    return message === undefined ? [] : { at: [...at, index], message };
  });
}

export function whyMissing(path: Path): string | undefined {
  const failure = failureOf(() => statCached(path, { follow: true }));
  if (!hasErrno(failure, "ENOENT", "ENOTDIR", "ELOOP")) return undefined;
  return `${quote(path)} does not exist. Check its spelling, or mount its disk`;
}

function whyNotKept(path: Path, config: Config): string | undefined {
  const reason = whyNotScanned(path, config);
  return reason && `${quote(path)} is never locked, because ${reason}. ` +
      `To have it scanned, run: sudo ramcache keep ${shellWord(path)}`;
}

/** Of two entries that overlap, the first is pinned. */
function reviewPins({ write_cache }: Config, locations: Locations): Problem[] {
  const earlier = new Set<Path>();
  const paths = write_cache.pinned_paths.map(({ path }) => path);
  return reviewPaths(["write_cache", "pinned_paths"], paths, (path, index) => {
    const resolved = ignoring(Failure, () => resolveTrusted(path)) ?? path;
    if (earlier.has(resolved)) return `${quote(resolved)} is listed twice. Remove one entry`;
    const refusal = predictRefusal(write_cache.pinned_paths[index]!, locations, [...earlier]);
    if (refusal === undefined) earlier.add(resolved);
    return refusal && `${quote(path)} cannot be pinned: ${refusal.message}`;
  });
}

/** Each as a line for the user, in the order of the file. */
export function findProblems(
  { config, file, document }: LoadedConfig,
  locations: Locations,
): string[] {
  if (file === undefined || document === undefined) return [];
  const problems = [
    ...reviewValues(config, document, readMemInfo().totalBytes),
    ...reviewPaths(["include_paths"], config.include_paths ?? [], whyMissing),
    ...reviewPaths(["exclude_prefixes"], config.exclude_prefixes),
    ...reviewPaths(
      ["priority_paths"],
      config.priority_paths,
      (path) => whyMissing(path) ?? whyNotKept(path, config),
    ),
    ...reviewPaths(["directory_cache_paths"], config.directory_cache_paths, whyMissing),
    ...reviewPins(config, locations),
    ...reviewPaths(
      ["write_cache", "auto_pin_roots"],
      config.write_cache.auto_pin_roots,
      (path) => whyNothingToPinIn(path) ?? whyMissing(path),
    ),
  ];
  return problems.map((problem) => ({ ...problem, line: document.locate(problem.at).line }))
    .sort((a, b) => a.line - b.line).map(({ at, line, message }) => {
      const key = at.filter((step) => typeof step === "string").join(".");
      return printable(`${display(file)}:${line}: ${key}: ${message}`);
    });
}
