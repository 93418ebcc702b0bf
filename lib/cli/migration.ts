// Carrying the settings of other tools into a config.
import { failureOf, ignoring } from "../base/errors.ts";
import { display, quote } from "../base/escape.ts";
import { sum } from "../base/numbers.ts";
import { isWithin, normalize, type Path, toText } from "../base/path.ts";
import { formatBytes, formatDuration, MiB } from "../base/units.ts";
import type { Draft } from "../config/draft.ts";
import { trimBlanks } from "../config/other_tools/tool.ts";
import type { FoundSettings } from "../config/other_tools/tools.ts";
import { whyNotOnePath } from "../config/review.ts";
import { serializeSize, sizeInBytes } from "../config/size.ts";
import { stat } from "../linux/files/stat.ts";
import { SystemError } from "../linux/libc.ts";
import { checkNotPackaged } from "../write_cache/checks/package_files.ts";
import {
  isAmongPackages,
  isSystemParent,
  whySystemTree,
} from "../write_cache/checks/system_directories.ts";
import { whyMissing } from "./config_problems.ts";
import { addPriority, whyNotKeepable } from "./keeping.ts";

/** What became of one file, for the user. */
export interface Migrated {
  found: FoundSettings;
  /** Each a piece of the file, and why it does not carry over. */
  omitted: string[];
  notes: string[];
  pins: Path[];
}

function whyNoPath(text: Path): string | undefined {
  if (toText(text).includes("\ufffd")) return "it is not UTF-8, which the config needs";
  if (text.includes("$") && whyMissing(text)) {
    return "only a shell could tell its value, and none was run";
  }
  return text.startsWith("/") ? whyNotOnePath(text, "") : "it is not an absolute path";
}

/** Why `path` cannot be pinned, as far as can be told while the other tool still has it. */
function whyNoPin(path: Path, saved: readonly Path[], wanted: readonly Path[]): string | undefined {
  if (isSystemParent(path) || whySystemTree(path)) {
    return "ramcache does not pin a system directory";
  }
  const packaged = isAmongPackages(path) && failureOf(() => checkNotPackaged(path, []));
  if (packaged) return packaged.message;
  const outer = [...saved, ...wanted].find((other) => other !== path && isWithin(path, other));
  if (outer !== undefined) return `the pin of ${quote(outer)} covers it`;
  const inner = saved.find((other) => other !== path && isWithin(other, path));
  if (inner !== undefined) {
    return `${
      quote(inner)
    } in it is pinned. Remove that with \`ramcache unpin --save\`, and migrate again`;
  }
  const kind = ignoring(SystemError, () => stat(path).kind) ?? "directory";
  if (kind === "directory" || kind === "file") return undefined;
  return "it is neither a directory nor a file. Pin the directory that holds it";
}

/** Calls `add` for each path that `whyNot` has nothing against, and returns those. */
function carryPaths(
  result: Migrated,
  spellings: readonly string[],
  whyNot: (path: Path) => string | undefined,
  add: (path: Path) => void,
): Path[] {
  return [...new Set(spellings.map(trimBlanks) as Path[])].flatMap((text) => {
    const path = normalize(text);
    const reason = whyNoPath(text) ?? whyNot(path) ?? failureOf(() => add(path))?.message;
    if (reason !== undefined) result.omitted.push(`${display(text)}: ${reason}`);
    const missing = reason === undefined && whyMissing(path);
    if (missing) result.notes.push(missing);
    return reason === undefined ? path : [];
  });
}

function migrateFile(draft: Draft, found: FoundSettings, wanted: readonly Path[]): Migrated {
  const { tool, settings } = found;
  const omitted = settings.omitted.map(({ what, instead }) =>
    `${display(what as Path)}: ${instead}`
  );
  const result: Migrated = { found, omitted, notes: [], pins: [] };
  const [usual, own] = [
    draft.config.write_cache.sync_interval_seconds,
    settings.syncIntervalSeconds,
  ];
  const savedPins = () => draft.paths("write_cache.pinned_paths");
  const isDropped = (path: Path) => settings.scratches.some((it) => normalize(it as Path) === path);
  // A pin covers the directories inside it, so it has to be saved if any of those is.
  const isScratch = (path: Path) =>
    isDropped(path) && wanted.filter((other) => isWithin(other, path)).every(isDropped);
  result.pins = carryPaths(
    result,
    settings.pins,
    (path) => whyNoPin(path, savedPins(), wanted),
    (path) =>
      draft.addPin({
        path,
        copy: settings.copies.includes(path) || undefined,
        scratch: isScratch(path) || undefined,
        sync_interval_seconds: own === usual ? undefined : own,
      }),
  );
  carryPaths(
    result,
    settings.priorities,
    (path) => whyMissing(path) ? undefined : whyNotKeepable(path),
    (path) => addPriority(draft, path),
  );
  const interval = "write_cache.sync_interval_seconds";
  if (own !== undefined && own !== usual && result.pins.length === 0) {
    if (savedPins().length === 0 && !draft.has(interval)) draft.set(interval, own);
    else {omitted.push(
        `Its interval of ${formatDuration(own)}: it has no pins for that to apply to`,
      );}
  }
  if (settings.isDisabled) result.notes.push("This file has it turned off");
  for (const path of result.pins.filter((path) => isDropped(path) && !isScratch(path))) {
    omitted.push(`Dropping ${display(path)}: a directory in it is saved, so all of it is`);
  }
  if (result.pins.some(isScratch)) {
    result.notes.push("What it drops is now a scratch pin, which is also dropped if it fills");
  }
  if (tool.saves && result.pins.length > 0) {
    result.notes.push(
      `It saves ${tool.saves}. ramcache does every ${
        formatDuration(usual)
      }, or as ${interval} says`,
    );
  }
  return result;
}

/** The RAM area gets the sum of the tools' capacities, if nothing else will have to fit in it. */
function migrateSizes(draft: Draft, results: readonly Migrated[], totalRamBytes: number): void {
  const bytesOf = ({ found }: Migrated) =>
    sum(found.settings.sizes.map((size) => sizeInBytes(size, totalRamBytes)));
  const sized = results.filter((result) => bytesOf(result) > 0);
  const bytes = sum(sized.map(bytesOf));
  const { pinned_paths, auto_pin_roots, tmpfs_size } = draft.config.write_cache;
  const areaBytes = sizeInBytes(tmpfs_size, totalRamBytes);
  if (bytes === areaBytes) return;
  const areAllSized = auto_pin_roots.length === 0 &&
    pinned_paths.every(({ path }) => sized.some(({ pins }) => pins.includes(path))) &&
    !sized.some(({ found }) => found.settings.hasUnsizedPins);
  const key = "write_cache.tmpfs_size";
  if (
    bytes >= MiB && bytes < totalRamBytes && !draft.has(key) && (areAllSized || bytes > areaBytes)
  ) {
    return draft.set(key, serializeSize({ bytes }));
  }
  for (const result of sized) {
    const limit = formatBytes(bytesOf(result));
    result.omitted.push(
      `Its capacity of ${limit}: all pins share ${key}, which stays at ${formatBytes(areaBytes)}`,
    );
  }
}

/** A migration only adds to the config, so running it again changes nothing. */
export function migrateInto(
  draft: Draft,
  all: readonly FoundSettings[],
  totalRamBytes: number,
): Migrated[] {
  const wanted = all.flatMap(({ settings }) => settings.pins.map(trimBlanks) as Path[])
    .filter((text) => !whyNoPath(text)).map(normalize)
    .filter((path) => !whyNoPin(path, draft.paths("write_cache.pinned_paths"), []));
  const results = all.map((found) => migrateFile(draft, found, wanted));
  migrateSizes(draft, results, totalRamBytes);
  return results;
}
