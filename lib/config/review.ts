// Settings that load, and yet cannot do what their writer meant.
import { quote } from "../base/escape.ts";
import { normalize, type Path, toText } from "../base/path.ts";
import { formatBytes, MiB } from "../base/units.ts";
import { exists } from "../linux/files/fs.ts";
import { PAGE_BYTES, unless } from "../linux/libc.ts";
import type { Document, KeyPath } from "./document.ts";
import type { Config } from "./schema.ts";
import type { Size } from "./size.ts";

export interface Problem {
  at: KeyPath;
  /** The message ends with what to do. */
  message: string;
}

/** What other tools put between two paths. `\s` would match the last byte of "à". */
const SEPARATOR = /(?<! ) *[;,:] *(?=\/|$)|(?<![ \t\n])[ \t\n]+(?=\/)/;
const BRACES = /\{[^{,]*,[^{]*\}/;

/** Why `path` looks like something other than one path. A name that exists is taken as it is. */
export function whyNotOnePath(path: Path, key: string): string | undefined {
  const isOdd = SEPARATOR.test(path) || /[*?[{$~]| $/.test(path);
  if (!isOdd || unless(["EACCES", "ELOOP", "ENAMETOOLONG"], () => exists(path))) return undefined;
  if (SEPARATOR.test(path) && !path.includes("{")) {
    const parts = path.split(SEPARATOR).filter(Boolean) as Path[];
    const entries = parts.map((part) => JSON.stringify(toText(normalize(part))));
    return `${quote(path)} is read as one path, not as a list. Write ${entries.join(", ")}`;
  }
  if (/\$[{\w]|\/~/.test(path)) {
    return `${quote(path)} does not exist, and neither $ nor ~ is expanded. Write the path in full`;
  }
  if (/[*?]|\[[^[]+\]/.test(path) || BRACES.test(path)) {
    const step = key === "exclude_prefixes" ? "Move it to exclude_globs" : "List each path";
    return `${quote(path)} is read as one path, not as a pattern. ${step}`;
  }
  return path.endsWith(" ") ? `${quote(path)} ends with a space. Remove that` : undefined;
}

function reviewGlobs({ exclude_globs }: Config): Problem[] {
  return exclude_globs.flatMap((glob, index) => {
    const parts = glob.split(/\s*[;,|]\s*(?=[*/])|\s+(?=\*\.)/).map((part) => JSON.stringify(part));
    const flaw = BRACES.test(glob)
      ? "has braces, which are not expanded. Write one pattern for each choice"
      : parts.length > 1
      ? `is read as one pattern, not as a list. Write ${parts.join(", ")}`
      : /^(~\/|\$[{A-Z].*\/)/.test(glob)
      ? "starts with ~ or $, which is not expanded. Write the path in full"
      : undefined;
    return flaw ? { at: ["exclude_globs", index], message: `${JSON.stringify(glob)} ${flaw}` } : [];
  });
}

/** Each size, with the least that is of any use. */
function sizesIn(config: Config): { at: KeyPath; size: Size | null; leastBytes: number }[] {
  const sizes = (keys: readonly (keyof Config)[], leastBytes: number) =>
    keys.map((key) => ({ at: [key], size: config[key] as Size | null, leastBytes }));
  return [
    { at: ["write_cache", "tmpfs_size"], size: config.write_cache.tmpfs_size, leastBytes: MiB },
    ...sizes(["max_locked_bytes", "target_available_bytes", "vmtouch_chunk_target_bytes"], MiB),
    ...sizes(["vmtouch_max_file_size", "target_relock_min_delta"], PAGE_BYTES),
  ];
}

function reviewTinySizes(config: Config, document: Document): Problem[] {
  return sizesIn(config).flatMap(({ at, size, leastBytes }) => {
    if (size === null || !("bytes" in size) || size.bytes >= leastBytes) return [];
    const { source } = document.locate(at);
    const amount = Number(/[\d.]+/.exec(source)?.[0]);
    if (amount === 0) return []; // "none", and meant so
    const guess = amount < 1 ? `${+(amount * 100).toFixed(2)}%` : `${amount}M`;
    const message = `${source} means ${formatBytes(size.bytes)}, too little to be of use. ` +
      `Give it a larger unit, such as "${guess}"`;
    return { at, message };
  });
}

function reviewHugeSizes(config: Config, totalRamBytes: number): Problem[] {
  const limits: [KeyPath, Size | null, string][] = [
    [["write_cache", "tmpfs_size"], config.write_cache.tmpfs_size, "pins could fill it"],
    [["target_available_bytes"], config.target_available_bytes, "nothing is ever locked"],
    [
      ["min_available_ratio"],
      { percent: config.min_available_ratio * 100 },
      "nothing is ever locked",
    ],
  ];
  return limits.flatMap(([at, size, outcome]) => {
    if (size === null || ("bytes" in size ? size.bytes < totalRamBytes : size.percent < 100)) {
      return [];
    }
    const ram = formatBytes(totalRamBytes);
    return { at, message: `it asks for all ${ram} of RAM, so ${outcome}. Lower it, say to "20%"` };
  });
}

/** Reviews every value but the paths, which only the code that uses them can judge. */
export function reviewValues(config: Config, document: Document, totalRamBytes: number): Problem[] {
  return [
    ...reviewGlobs(config),
    ...reviewTinySizes(config, document),
    ...reviewHugeSizes(config, totalRamBytes),
  ];
}
