// A config that is being changed: its text, and what that text means after each change.
import { EXIT, Failure } from "../base/errors.ts";
import { quote } from "../base/escape.ts";
import { type Path, toPath, toText } from "../base/path.ts";
import type { KeyPath } from "./document.ts";
import { ConfigText, formatValue } from "./edit.ts";
import { type LoadedConfig, parseConfig } from "./load.ts";
import type { Config, PinnedPath } from "./schema.ts";
import { serializePinnedPath } from "./serialize.ts";

const PATH_LISTS = {
  "include_paths": (config: Config) => config.include_paths ?? [],
  "priority_paths": (config: Config) => config.priority_paths,
  "directory_cache_paths": (config: Config) => config.directory_cache_paths,
  "write_cache.auto_pin_roots": (config: Config) => config.write_cache.auto_pin_roots,
  "write_cache.pinned_paths": (config: Config) =>
    config.write_cache.pinned_paths.map(({ path }) => path),
};
type PathList = keyof typeof PATH_LISTS;

function requireText(path: Path): void {
  if (toPath(toText(path)) === path) return;
  throw new Failure(`Cannot put ${quote(path)} in the config, since it is not UTF-8. Rename it`);
}

export class Draft {
  /** One line for each change so far: `priority_paths: added "/srv/model"`. */
  readonly changes: string[] = [];
  readonly #text: ConfigText;
  #loaded: LoadedConfig;

  /** Throws if the config has a mistake, or could not be written back whole. */
  constructor(bytes: Uint8Array, readonly file: Path) {
    this.#loaded = parseConfig(bytes, file);
    const { source, undecodableLine } = this.#loaded.document!;
    if (undecodableLine !== undefined) {
      throw new Failure(
        `Cannot change ${quote(file)}: the comment on line ${undecodableLine} is not UTF-8, and ` +
          "would be damaged. Save the file as UTF-8, or delete that comment",
        EXIT.usage,
      );
    }
    this.#text = new ConfigText(source);
  }

  get config(): Config {
    return this.#loaded.config;
  }

  get bytes(): Uint8Array<ArrayBuffer> {
    return this.#text.bytes;
  }

  /** Whether the file itself has this dotted key. */
  has(key: string): boolean {
    const at = key.split(".");
    return this.#loaded.document!.keys(at.slice(0, -1)).some(({ name }) => name === at.at(-1));
  }

  paths(list: PathList): Path[] {
    return PATH_LISTS[list](this.config);
  }

  set(key: string, value: string | number): void {
    this.#change(key, `set to ${formatValue(value)}`, (at) => this.#text.set(at, value));
  }

  /**
   * Does nothing if the list has the path. `implied` is what the list stands for while the file has
   * none.
   */
  addPath(list: PathList, path: Path, implied: readonly Path[] = []): void {
    this.#add(list, path, toText(path), implied);
  }

  addPin(entry: PinnedPath): void {
    entry.except?.forEach(requireText);
    this.#add("write_cache.pinned_paths", entry.path, serializePinnedPath(entry), []);
  }

  /** Returns whether any entry matched. */
  removePaths(list: PathList, matches: (path: Path) => boolean): boolean {
    const found = [...this.paths(list).entries()].filter(([, path]) => matches(path));
    for (const [index, path] of found.reverse()) {
      this.#change(list, `removed ${quote(path)}`, (at) => this.#text.remove(at, index));
    }
    return found.length > 0;
  }

  #add(list: PathList, path: Path, item: unknown, implied: readonly Path[]): void {
    if (this.paths(list).includes(path)) return;
    requireText(path);
    this.#change(
      list,
      `added ${formatValue(item)}`,
      (at) => this.#text.append(at, item, implied.map(toText)),
    );
  }

  #change(key: string, description: string, edit: (at: KeyPath) => void): void {
    edit(key.split("."));
    this.#loaded = parseConfig(this.bytes, this.file);
    this.changes.push(`${key}: ${description}`);
  }
}
