import { EXIT, Failure, PrivateFailure } from "../base/errors.ts";
import { display, printable, quote } from "../base/escape.ts";
import { join, type Path } from "../base/path.ts";
import { MiB } from "../base/units.ts";
import { exists, readFile } from "../linux/files/fs.ts";
import { stat } from "../linux/files/stat.ts";
import { SystemError } from "../linux/libc.ts";
import { withNextStep } from "../linux/next_step.ts";
import { Document, type KeyPath, type Mistake, SyntaxProblem } from "./document.ts";
import { isRetiredKey, nearestKey } from "./keys.ts";
import { CONFIG_DIRECTORY, type Locations } from "./locations.ts";
import { type Config, defaultConfig, KEYS, PIN_KEYS, validate } from "./schema.ts";

/** The last line of a failure to load. */
export const CORRECT_THE_FILE = "Correct that in the file";

/** Real configs have a few KiB. The controller parses the file, and must stay small. */
const MAX_FILE_BYTES = MiB;
/** About one screen. More than that are mostly the same mistake again. */
const MAX_COMPLAINTS = 20;

export interface LoadedConfig {
  config: Config;
  /** Undefined when the built-in defaults are in force. */
  file: Path | undefined;
  /** The file's text, to find a setting's line in. */
  document?: Document;
  /** Unknown and repeated keys. They fail `config check`. */
  warnings: string[];
  /** Harmless, but worth saying: keys that only the Python controller knew, or an empty file. */
  notice: string | undefined;
  /** The file has no bytes at all. */
  isEmpty?: boolean;
}

function reviewKeys(
  document: Document,
  name: string,
  config: Config,
): Pick<LoadedConfig, "warnings" | "notice"> {
  const warnings: string[] = [];
  const retired = new Set<string>();
  const review = (at: KeyPath, prefix: string, known: readonly string[]) => {
    const seen = new Set<string>();
    for (const entry of document.keys(at)) {
      if (warnings.length === MAX_COMPLAINTS) break;
      const key = prefix + entry.name;
      const warn = (text: string) => warnings.push(printable(`${name}:${entry.line()}: ${text}`));
      if (at.length === 0 && isRetiredKey(key)) retired.add(key);
      else if (!known.includes(key) || entry.name.includes(".")) {
        const hint = nearestKey(key, known).split(".").reverse().join('" inside "');
        warn(`unknown key ${JSON.stringify(key.slice(0, 80))} is ignored. Did you mean "${hint}"?`);
      } else if (seen.has(key)) warn(`${key} is set twice; this one counts. Remove the other`);
      seen.add(key);
    }
  };
  review([], "", KEYS);
  review(["write_cache"], "write_cache.", KEYS);
  for (const index of config.write_cache.pinned_paths.keys()) {
    review(["write_cache", "pinned_paths", index], "", PIN_KEYS);
  }
  const notice = `${name}: these keys of the Python controller have no effect: ${
    [...retired].join(", ")
  }. They can be deleted`;
  return { warnings, notice: retired.size > 0 ? notice : undefined };
}

function invalidConfig(name: string, mistakes: readonly Mistake[]): Failure {
  const describe = ({ line, message, found }: Mistake) =>
    printable(`${name}:${line}: ${message}${found === undefined ? "" : `, got ${found}`}`);
  const first = mistakes[0]!;
  const mayBePath = first.found?.includes("/");
  const summary = describe(mayBePath ? { line: first.line, message: first.message } : first);
  const lines = [...mistakes.map(describe), CORRECT_THE_FILE];
  return new PrivateFailure(lines.join("\n"), summary, EXIT.usage);
}

/** Throws a Failure that gives the file, line and key of each mistake. */
export function parseConfig(bytes: Uint8Array, file: Path): LoadedConfig {
  const name = display(file);
  if (bytes.length > MAX_FILE_BYTES) {
    throw new Failure(
      `${name}: larger than 1 MiB, too large for a config. Name another file with --config`,
      EXIT.usage,
    );
  }
  let document: Document;
  try {
    document = new Document(bytes);
  } catch (error) {
    throw error instanceof SyntaxProblem ? invalidConfig(name, [error]) : error;
  }
  const result = validate(document.value);
  if (!Array.isArray(result)) {
    const isEmpty = bytes.length === 0;
    const loaded = {
      config: result,
      file,
      document,
      isEmpty,
      ...reviewKeys(document, name, result),
    };
    return isEmpty ? { ...loaded, notice: `${name} is empty: the defaults apply` } : loaded;
  }
  throw invalidConfig(
    name,
    result.slice(0, MAX_COMPLAINTS).map(({ at, expectation }) => {
      const { line, source } = document.locate(at);
      const key = at.filter((step) => typeof step === "string").join(".");
      return { line, message: `${key && key + ": "}expected ${expectation}`, found: source };
    }),
  );
}

/** The config file in `directory`, if it has one. */
export function findConfigFile(directory: Path = CONFIG_DIRECTORY): Path | undefined {
  return ["config.jsonc", "config.json"].map((name) => join(directory, name)).find(exists);
}

/** A pipe or a device is never opened: that could wait for ever, and the file is read many times. */
export function readConfigFile(file: Path): Uint8Array {
  const { kind } = stat(file);
  if (kind === "file" || kind === "directory") return readFile(file, MAX_FILE_BYTES + 1);
  const what = kind === "fifo" ? "pipe" : kind === "socket" ? kind : "device";
  throw new Failure(
    `Cannot read the config ${quote(file)}: it is a ${what}. Name a regular file with --config`,
    EXIT.usage,
  );
}

export function loadConfig({ configFile }: Pick<Locations, "configFile">): LoadedConfig {
  try {
    const file = configFile ?? findConfigFile();
    if (file === undefined) {
      return { config: defaultConfig(), file, warnings: [], notice: undefined };
    }
    return parseConfig(readConfigFile(file), file);
  } catch (error) {
    throw error instanceof SystemError ? new Failure(withNextStep(error), EXIT.usage) : error;
  }
}
