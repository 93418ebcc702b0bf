// A memory cgroup that holds one command, and so owns exactly the pages that it brings in.
import { join, type Path } from "../../base/path.ts";
import { counter, CounterFile } from "../counters.ts";
import { type Fd, O, open } from "../fd.ts";
import { ensureDirectory, readKernelFile, removeDirectory, writeKernelFile } from "../files/fs.ts";
import { unless } from "../libc.ts";
import { type Cgroup, MEMORY_FILES, parseCacheBytes, walkCgroups } from "./cgroup.ts";

/** v1 has only a hard limit. v2's makes the kernel reclaim and then slow down, but never kill. */
const LIMIT = {
  1: { file: "memory.limit_in_bytes", none: "-1" },
  2: { file: "memory.high", none: "max" },
} as const;
const INNER = "command";
const MORE_THAN_IS_LEFT = "1G";
/** A process may fork while it is being moved. */
const EVACUATION_ROUNDS = 100;

export interface CgroupUse {
  totalBytes: number;
  /** Page cache, which includes the next two. */
  cacheBytes: number;
  dirtyBytes: number;
  writebackBytes: number;
  /** On v1: a process is waiting for the limit to rise. */
  starved: boolean;
}

export class CommandCgroup implements Disposable {
  readonly version: Cgroup["version"];
  readonly directory: Path;
  /** Locked by whoever is in charge of the cgroup, so a dead one's shows as unlocked. */
  readonly handle: Fd;
  readonly #counters = new Map<string, CounterFile>();
  /**
   * The memory.stat of the lowest cgroup that we know. On Linux 6.18, a parent's can stand still
   * for 2 s.
   */
  #statFile = "memory.stat";
  #limitFile: Fd | undefined;

  constructor({ version, directory }: Pick<Cgroup, "version" | "directory">) {
    this.version = version;
    this.directory = directory;
    this.handle = open(directory, O.RDONLY | O.DIRECTORY);
  }

  /** The write that lifts the limit. */
  get unlimited(): { file: Path; value: string } {
    const { file, none } = LIMIT[this.version];
    return { file: join(this.directory, file), value: none };
  }

  /** Whether any process is in the cgroup or below it. Only v2 tells. */
  get populated(): boolean {
    return counter(this.#read("cgroup.events"), "populated") === 1;
  }

  /**
   * Makes the cgroup that the command runs in, below ours. Runtimes size their heaps by the limit of
   * their own cgroup, and ours bounds only the cache. On v2 it has no memory files of its own. On v1
   * it gets `apparentLimitBytes`.
   */
  makeInner(apparentLimitBytes: number): Path {
    const inner = join(this.directory, INNER);
    ensureDirectory(inner);
    if (this.version === 1) {
      this.#write(`${INNER}/memory.swappiness`, 0);
      this.#write(`${INNER}/memory.oom_control`, 0);
      this.#write(`${INNER}/${LIMIT[1].file}`, apparentLimitBytes);
      this.#statFile = `${INNER}/memory.stat`;
    }
    return inner;
  }

  /** Reclaim is to take cache only, and at v1's hard limit a process is to wait, not die. */
  protectHeap(): void {
    if (this.version === 2) return;
    this.#write("memory.swappiness", 0);
    this.#write("memory.oom_control", 1);
  }

  /** Moves the calling thread, and on v2 its whole process. */
  moveSelfTo(directory: Path): void {
    writeKernelFile(`${directory}/${this.version === 1 ? "tasks" : "cgroup.procs"}`, 0);
  }

  use(): CgroupUse {
    const v1 = this.version === 1;
    const stat = this.#read(this.#statFile);
    return {
      totalBytes: Number(this.#read(MEMORY_FILES[this.version].usage)),
      cacheBytes: parseCacheBytes(stat, this.version),
      dirtyBytes: counter(stat, v1 ? "total_dirty" : "file_dirty") ?? 0,
      writebackBytes: counter(stat, v1 ? "total_writeback" : "file_writeback") ?? 0,
      starved: v1 && counter(this.#read("memory.oom_control"), "under_oom") === 1,
    };
  }

  /** False if the old limit stays, because v1 could not reclaim that far. */
  setLimit(bytes: number): boolean {
    const value = bytes === Infinity ? LIMIT[this.version].none : String(Math.ceil(bytes));
    return unless(["EBUSY"], () => (this.#openLimit().writeAll(value), true)) ?? false;
  }

  /** Moves every process out. Their memory stays charged here, and is theirs all the same. */
  evacuate(destination: Path): void {
    walkCgroups(this.directory, (directory) => {
      for (let round = 0; round < EVACUATION_ROUNDS; round++) {
        const pids = readKernelFile(`${directory}/cgroup.procs`).match(/^[1-9]\d*/gm) ?? [];
        if (pids.length === 0) break;
        for (const pid of pids) {
          unless(["ESRCH"], () => writeKernelFile(`${destination}/cgroup.procs`, pid));
        }
      }
    });
  }

  /** Drops every clean page that is not locked or mapped. For a cgroup with no processes. */
  reclaim(): void {
    if (this.version === 1) return this.#write("memory.force_empty", 0);
    unless(["ENOENT"], () => this.#write("memory.swap.max", 0));
    this.setLimit(0);
    this.setLimit(Infinity);
    // Only this, from Linux 5.19, finds the newest pages, which wait in a list on each CPU.
    unless(["ENOENT", "EAGAIN", "EINTR"], () => this.#write("memory.reclaim", MORE_THAN_IS_LEFT));
  }

  remove(): void {
    const childrenFirst: Path[] = [];
    walkCgroups(this.directory, (directory) => void childrenFirst.unshift(directory));
    for (const directory of childrenFirst) removeDirectory(directory);
  }

  #openLimit(): Fd {
    return this.#limitFile ??= open(this.unlimited.file, O.WRONLY);
  }

  #open(name: string): CounterFile {
    let file = this.#counters.get(name);
    if (file === undefined) {
      this.#counters.set(name, file = new CounterFile(join(this.directory, name)));
    }
    return file;
  }

  #read(name: string): string {
    return this.#open(name).read();
  }

  #write(name: string, value: string | number): void {
    writeKernelFile(join(this.directory, name), value);
  }

  [Symbol.dispose](): void {
    this.#limitFile?.close();
    for (const file of [this.handle, ...this.#counters.values()]) file[Symbol.dispose]();
  }
}
