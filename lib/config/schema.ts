// Every setting: what it accepts, and its default.
import * as v from "valibot";
import { isWithin, join, normalize, type Path, PATH_MAX, toPath } from "../base/path.ts";
import { parseDuration } from "./duration.ts";
import { DEFAULT_EXCLUDES } from "./excludes.ts";
import { compileGlob, MAX_GLOB_LENGTH } from "./glob.ts";
import { parseSize, type Size, SIZE_EXPECTATION } from "./size.ts";

/** The scan tries each pattern on each name. Published exclude lists have a few hundred. */
const MAX_GLOBS = { count: 4096, characters: 65_536 };

type Setting<T> = v.GenericSchema<unknown, T>;

/** `convert` returns undefined for a value that is not `expectation`. */
function setting<T>(expectation: string, convert: (value: unknown) => T | undefined): Setting<T> {
  return v.pipe(
    v.unknown(),
    v.rawTransform(({ dataset, addIssue, NEVER }) => {
      const converted = convert(dataset.value);
      if (converted !== undefined) return converted;
      addIssue({ message: expectation });
      return NEVER;
    }),
  );
}

function toNumber(value: unknown): number {
  if (typeof value === "number") return value;
  return typeof value === "string" && /^\s*[+-]?[\d.]+(e[+-]?\d+)?\s*$/i.test(value) ? +value : NaN;
}

function toSeconds(value: unknown): number {
  return (typeof value === "string" ? parseDuration(value) : undefined) ?? toNumber(value);
}

function toRatio(value: unknown): number {
  const text = typeof value === "string" ? value.trim() : "";
  // By the exponent, since 1.1 / 100 is not the number that 0.011 is.
  return toNumber(text.endsWith("%") ? `${text.slice(0, -1).trim()}e-2` : value);
}

function number(
  expectation: string,
  accepts: (value: number) => boolean,
  convert: (value: unknown) => number = toNumber,
): Setting<number> {
  return setting(expectation, (value) => {
    const converted = convert(value);
    return Number.isFinite(converted) && accepts(converted) ? converted : undefined;
  });
}

function choice<const T extends string | boolean>(...choices: T[]): Setting<T> {
  return setting(choices.map((one) => JSON.stringify(one)).join(" or "), (value) => {
    if (typeof value === "object") return undefined;
    return choices.find((one) => String(one) === String(value).trim().toLowerCase());
  });
}

function size(expectation: string, accepts: (amount: number) => boolean): Setting<Size> {
  return setting(expectation, (value) => {
    const parsed = typeof value === "string" || typeof value === "number"
      ? parseSize(value)
      : undefined;
    return parsed && accepts("bytes" in parsed ? parsed.bytes : parsed.percent)
      ? parsed
      : undefined;
  });
}

/** A group of settings. Valibot alone would take a list for one. */
function group<const Entries extends v.ObjectEntries>(
  entries: Entries,
): Setting<v.InferOutput<v.ObjectSchema<Entries, undefined>>> {
  const expectation = "settings between { and }";
  const notList = v.check((value: unknown) => !Array.isArray(value), expectation);
  return v.pipe(v.unknown(), notList, v.object(entries, expectation));
}

const ratio = number(
  'a number from 0 to 1, or text such as "70%"',
  (n) => n >= 0 && n <= 1,
  toRatio,
);
const OR_DURATION = 'or text such as "90s", "5m" or "1h"';
const seconds = number(`a number of seconds, 0 or more, ${OR_DURATION}`, (n) => n >= 0, toSeconds);
const interval = number(`a number of seconds above 0, ${OR_DURATION}`, (n) => n > 0, toSeconds);
const rate = number("a number of writes a second, 0 or more", (n) => n >= 0);
const count = number("a whole number, 0 or more", (n) => Number.isSafeInteger(n) && n >= 0);
const positiveCount = number("a whole number above 0", (n) => Number.isSafeInteger(n) && n > 0);
const anySize = size(SIZE_EXPECTATION, () => true);
const positiveSize = size(`${SIZE_EXPECTATION}, above 0`, (amount) => amount > 0);

function shortText(maxLength: number): Setting<unknown> {
  const isShort = (value: unknown) => typeof value !== "string" || value.length <= maxLength;
  return v.custom(isShort, `at most ${maxLength} characters`);
}

const path = v.pipe(
  shortText(PATH_MAX),
  setting<Path>(
    'an absolute path, such as "/home"',
    (value) =>
      typeof value === "string" && /^\/[^\0]*$/.test(value) ? normalize(toPath(value)) : undefined,
  ),
);
const paths = v.array(path, 'a list of absolute paths, such as ["/home"]');
const glob = v.pipe(
  shortText(MAX_GLOB_LENGTH),
  setting<string>(
    'a pattern such as "*.iso" or "**/node_modules"',
    (value) => typeof value === "string" && compileGlob(value) ? value : undefined,
  ),
);
const globs = v.pipe(
  v.array(glob, 'a list of patterns, such as ["*.iso"]'),
  v.check(
    (all) => all.length <= MAX_GLOBS.count && all.join("").length <= MAX_GLOBS.characters,
    `at most ${MAX_GLOBS.count} patterns, of ${MAX_GLOBS.characters} characters together`,
  ),
);

const EXCEPTION = 'a directory inside "path", such as "backups"';
const exception = v.pipe(
  shortText(PATH_MAX),
  setting<Path>(
    EXCEPTION,
    (value) => typeof value === "string" && /^[^\0]+$/.test(value) ? toPath(value) : undefined,
  ),
);

/** The way from `pin` down to `exception`, which is absolute or begins at `pin`, if there is one. */
export function pathBelow(pin: Path, exception: Path): Path | undefined {
  const full = normalize(exception.startsWith("/") ? exception : join(pin, exception));
  return full !== pin && isWithin(full, pin) ? full.slice(pin.length + 1) as Path : undefined;
}

/** What an entry of pinned_paths may say. What it leaves out is as for every pin. */
const PIN_SETTINGS = {
  path,
  copy: v.optional(choice(true, false)),
  sync_interval_seconds: v.optional(interval),
  scratch: v.optional(choice(true, false)),
  /** Once it is read, each path begins at the top of the pin. */
  except: v.optional(v.array(exception, 'a list of directories, such as ["backups"]')),
};
export type PinnedPath = v.InferOutput<v.ObjectSchema<typeof PIN_SETTINGS, undefined>>;

const pinnedPathWithSettings = v.pipe(
  v.object(PIN_SETTINGS, 'a "path" in this entry'),
  v.forward(
    v.check(({ path, except = [] }) => except.every((it) => pathBelow(path, it)), EXCEPTION),
    ["except"],
  ),
  v.transform((entry) =>
    entry.except
      ? { ...entry, except: entry.except.map((it) => pathBelow(entry.path, it)!) }
      : entry
  ),
);

const pinnedPath = v.lazy((value): Setting<PinnedPath> =>
  typeof value === "object" && value !== null && !Array.isArray(value)
    ? pinnedPathWithSettings
    : v.pipe(path, v.transform((path) => ({ path })))
);

const WRITE_CACHE_SETTINGS = {
  tmpfs_size: v.optional(positiveSize, "20%"),
  sync_interval_seconds: v.optional(interval, 300),
  pinned_paths: v.optional(
    v.array(pinnedPath, 'a list of absolute paths, such as ["/var/log"]'),
    [],
  ),
  restart_when_full: v.optional(choice(true, false), true),
  auto_pin_roots: v.optional(paths, []),
  ema_half_life_seconds: v.optional(interval, 30),
  pin_above_writes_per_second: v.optional(rate, 10),
  unpin_below_writes_per_second: v.optional(rate, 1),
  min_pin_seconds: v.optional(seconds, 120),
};

// null stands for "none", or for a default that depends on the machine.
const SETTINGS = {
  include_paths: v.nullish(paths, null),
  exclude_prefixes: v.optional(paths, DEFAULT_EXCLUDES),
  exclude_globs: v.optional(globs, []),
  priority_paths: v.optional(paths, []),
  directory_cache_paths: v.optional(paths, []),
  stay_on_filesystem: v.optional(choice(true, false), true),
  selection_policy: v.optional(choice("learned", "smallest"), "learned"),
  fill_spare_memory: v.optional(choice(true, false), true),
  max_total_used_ratio: v.optional(ratio, 0.75),
  min_available_ratio: v.optional(ratio, 0.125),
  target_available_bytes: v.nullish(anySize, null),
  max_locked_bytes: v.nullish(anySize, null),
  target_relock_min_delta: v.nullish(anySize, null),
  target_relock_min_delta_ratio: v.optional(ratio, 0.03),
  vmtouch_max_file_size_ratio: v.optional(ratio, 0.5),
  vmtouch_max_file_size: v.nullish(anySize, null),
  vmtouch_chunk_target_bytes: v.nullish(positiveSize, null),
  vmtouch_chunk_max_paths: v.optional(positiveCount, 8192),
  vmtouch_feed_pause_seconds: v.optional(seconds, 0),
  vmtouch_feed_target_extra_seconds: v.optional(seconds, 0),
  scan_cooldown_every: v.optional(count, 0),
  scan_cooldown_seconds: v.optional(seconds, 0),
  select_cooldown_every: v.optional(count, 0),
  select_cooldown_seconds: v.optional(seconds, 0),
  check_interval_seconds: v.optional(interval, 30),
  dirty_rescan_interval_seconds: v.optional(seconds, 1800),
  full_rescan_interval_seconds: v.optional(seconds, 86400),
  fd_limit_reserve: v.optional(count, 65536),
  fd_limit_auto_max: v.optional(count, 8388608),
  memlock_limit_reserve: v.optional(anySize, "1G"),
  memlock_limit_min: v.optional(anySize, "1G"),
  write_cache: v.optional(group(WRITE_CACHE_SETTINGS), {}),
};

const SCHEMA = v.pipe(
  group(SETTINGS),
  v.forward(
    v.check(
      ({ write_cache: w }) => w.unpin_below_writes_per_second <= w.pin_above_writes_per_second,
      "unpin_below_writes_per_second to be at most pin_above_writes_per_second",
    ),
    ["write_cache"],
  ),
);

export type Config = v.InferOutput<typeof SCHEMA>;

/** Nested keys are dotted: "write_cache.tmpfs_size". */
export const KEYS: readonly string[] = [
  ...Object.keys(SETTINGS),
  ...Object.keys(WRITE_CACHE_SETTINGS).map((key) => `write_cache.${key}`),
];

/** The keys of an entry of pinned_paths. */
export const PIN_KEYS: readonly string[] = Object.keys(PIN_SETTINGS);

interface Mistake {
  at: (string | number)[];
  expectation: string;
}

/** Fills in defaults and ignores unknown keys. */
export function validate(settings: unknown): Config | Mistake[] {
  const result = v.safeParse(SCHEMA, settings);
  return result.success ? result.output : result.issues.map(({ path, message }) => ({
    at: path?.map(({ key }) => key as string | number) ?? [],
    expectation: message,
  }));
}

export function defaultConfig(): Config {
  return v.parse(SCHEMA, {});
}
