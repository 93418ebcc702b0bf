// Weighs the opens between two checks, so that a sweep counts for little. Nothing here does I/O.
import type { Path } from "../../base/path.ts";

/** A process has this much weight to share among the different files that it opens. */
const FULL_WEIGHT_FILES = 256;
/** A process that opens more files than this is plainly a sweep, and is not followed further. */
const MAX_FILES_PER_PROCESS = 4096;
/** A process that opens this many files, nearly all in directories it has listed, walks a tree. */
const WALK = { files: 48, listedRatio: 0.8, weight: 1 / 16, remembered: 1024 };
/** A process that brings up no more new files than this may be one step of `find -exec`. */
const SINGLETON_FILES = 2;
/** The history holds no more files than this either. */
const MAX_FILES = 16384;
/** This many opens in one check already put a file in the top band. */
const SATURATED_OPENS = 32;
/** A process's opens are forgotten this often, or a server would end up counting as a sweep. */
const MEMORY_MS = 3600_000;

/** One open. `directory` and `name` are only read when they are needed. */
export interface Open {
  readonly pid: number;
  /** The same for every open of one name. */
  readonly key: number | string;
  /** Any text that stands for the directory: its path, or its handle. */
  readonly directory: string;
  readonly name: Path;
  readonly kind: "read" | "execute" | "write" | "list";
}

/** One file, and what was done to it. */
export interface OpenedFile {
  directory: string;
  name: Path;
  /** Weighted, and at most once for each burst of a process. */
  opens: number;
  /** The part of `opens` that was for writing. */
  writeOpens: number;
  /** Whether the process that first opened the file opened hardly any other new file. */
  isSingleton: boolean;
}

class Reader {
  readonly sinceMs = performance.now();
  readonly keys = new Set<number | string>();
  readonly listed = new Set<string>();
  listedFiles = 0;
  /** What the process has opened since it last paused. */
  burst = new Map<OpenedFile, Open["kind"]>();
  /** The first few files of `burst` that no other process had opened since the last check. */
  introduced: OpenedFile[] = [];
  isActive = true;

  get weight(): number {
    const files = this.keys.size;
    if (files >= MAX_FILES_PER_PROCESS) return 0;
    const walks = files >= WALK.files && this.listedFiles >= files * WALK.listedRatio;
    return Math.min(walks ? WALK.weight : 1, FULL_WEIGHT_FILES / files);
  }
}

export class OpenCounter {
  #files = new Map<number | string, OpenedFile>();
  /** One copy of each directory's text. */
  readonly #directories = new Map<string, string>();
  readonly #readers = new Map<number, Reader>();

  /** `onSaturated` hears of each file that need not be counted any further until the next `take`. */
  constructor(
    readonly isAlive: (pid: number) => boolean,
    readonly onSaturated: (file: OpenedFile) => void = () => {},
  ) {}

  note(open: Open): void {
    let reader = this.#readers.get(open.pid);
    if (reader === undefined) this.#readers.set(open.pid, reader = new Reader());
    reader.isActive = true;
    if (reader.keys.size >= MAX_FILES_PER_PROCESS) return;
    if (open.kind === "list") {
      if (reader.listed.size >= WALK.remembered) reader.listed.clear();
      return void reader.listed.add(open.directory);
    }
    const { key, kind } = open;
    const file = this.#files.get(key) ?? this.#introduce(key, open, reader);
    if (file === undefined) return;
    if (kind !== "read" || !reader.burst.has(file)) reader.burst.set(file, kind);
    if (reader.keys.has(key)) return;
    reader.keys.add(key);
    if (reader.listed.has(file.directory)) reader.listedFiles++;
  }

  #introduce(key: number | string, open: Open, reader: Reader): OpenedFile | undefined {
    if (this.#files.size >= MAX_FILES) return undefined;
    const spelled = open.directory;
    const directory = this.#directories.get(spelled) ?? spelled;
    this.#directories.set(directory, directory);
    const file = { directory, name: open.name, opens: 0, writeOpens: 0, isSingleton: false };
    this.#files.set(key, file);
    if (reader.introduced.length <= SINGLETON_FILES) reader.introduced.push(file);
    return file;
  }

  #settle(reader: Reader): void {
    const { weight } = reader;
    for (const [file, kind] of reader.burst) {
      const wasSaturated = file.opens >= SATURATED_OPENS;
      file.opens += kind === "execute" ? 1 : weight;
      if (kind === "write") file.writeOpens += weight;
      // For a file that is also written, the proportion matters.
      if (!wasSaturated && file.opens >= SATURATED_OPENS && file.writeOpens === 0) {
        this.onSaturated(file);
      }
    }
    if (reader.introduced.length <= SINGLETON_FILES) {
      for (const file of reader.introduced) file.isSingleton = true;
    }
    reader.burst.clear();
    reader.introduced = [];
  }

  /**
   * After each batch of opens: weighs those of the processes that have paused or ended. Returns
   * whether others are left for the next batch to settle.
   */
  pause(): boolean {
    let unsettled = false;
    for (const [pid, reader] of this.#readers) {
      unsettled ||= reader.isActive;
      if (reader.isActive) reader.isActive = false;
      else if (reader.burst.size > 0) {
        this.#settle(reader);
        if (!this.isAlive(pid)) this.#readers.delete(pid);
      }
    }
    return unsettled;
  }

  /** The files opened since the last call. */
  take(): OpenedFile[] {
    for (const [pid, reader] of this.#readers) {
      this.#settle(reader);
      const isOld = performance.now() - reader.sinceMs > MEMORY_MS;
      if (isOld || !this.isAlive(pid)) this.#readers.delete(pid);
    }
    const files = [...this.#files.values()];
    this.#files = new Map();
    this.#directories.clear();
    // A crowd of processes that each open one file is weighed as the one sweep that it is.
    const singletons = files.filter(({ isSingleton, opens }) => isSingleton && opens <= 1);
    const weight = Math.min(1, FULL_WEIGHT_FILES / singletons.length);
    for (const singleton of singletons) {
      singleton.opens *= weight;
      singleton.writeOpens *= weight;
    }
    return files.filter(({ opens }) => opens > 0);
  }
}
