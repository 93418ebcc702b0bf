import { counter, CounterFile } from "../counters.ts";
import { unless } from "../libc.ts";
import { type Cgroup, MEMORY_FILES, parseLimit } from "./cgroup.ts";

const FIRST_LINE = [""];
/** What the kernel can drop. v1 does not say how much of its own memory that is. */
const RECLAIMABLE = {
  1: ["total_active_file ", "total_inactive_file "],
  2: ["active_file ", "inactive_file ", "slab_reclaimable "],
};
const TIMES_AT_LIMIT = {
  1: { file: "memory.failcnt", lines: FIRST_LINE },
  2: { file: "memory.events", lines: ["high ", "max "] },
};
const UNEVICTABLE = { 1: ["total_unevictable "], 2: ["unevictable "] };

/**
 * A memory cgroup's figures, from files that stay open. A file may come and go with its controller,
 * or with the cgroup once we have been moved out: then there is no limit, and nothing in use.
 */
export class CgroupMeter implements Disposable {
  readonly #files = new Map<string, CounterFile>();

  constructor(readonly cgroup: Cgroup) {}

  #read<T>(name: string, parse: (file: CounterFile) => T): T | undefined {
    const value = unless(["ENOENT", "ENODEV", "EACCES"], () => {
      const file = this.#files.get(name) ?? new CounterFile(`${this.cgroup.directory}/${name}`);
      this.#files.set(name, file);
      return parse(file);
    });
    if (value === undefined) this.#close(name);
    return value;
  }

  #close(name: string): void {
    this.#files.get(name)?.[Symbol.dispose]();
    this.#files.delete(name);
  }

  #sum(name: string, prefixes: readonly string[]): number {
    return this.#read(name, (file) => file.sum(prefixes)) ?? 0;
  }

  /** The lowest limit set on this very cgroup; Infinity if it has none. */
  limitBytes(): number {
    const limitIn = (name: string) => parseLimit(this.#read(name, (file) => file.read()) ?? "max");
    return Math.min(...MEMORY_FILES[this.cgroup.version].limits.map(limitIn));
  }

  usageBytes(): number {
    return this.#sum(MEMORY_FILES[this.cgroup.version].usage, FIRST_LINE);
  }

  /** A running total. Like the usage, and unlike memory.stat, it is always up to date. */
  timesAtLimit(): number {
    const { file, lines } = TIMES_AT_LIMIT[this.cgroup.version];
    return this.#sum(file, lines);
  }

  reclaimableBytes(): number {
    return this.#sum("memory.stat", RECLAIMABLE[this.cgroup.version]);
  }

  unevictableBytes(): number {
    return this.#sum("memory.stat", UNEVICTABLE[this.cgroup.version]);
  }

  /** In swap, with no copy in RAM. */
  swappedBytes(): number {
    if (this.cgroup.version === 1) return this.#sum("memory.stat", ["total_swap "]);
    const inRam = this.#sum("memory.stat", ["swapcached "]);
    return Math.max(this.#sum("memory.swap.current", FIRST_LINE) - inRam, 0);
  }

  /** A running total. Undefined where an older kernel keeps none. */
  refaultedPages(): number | undefined {
    const key = `${this.cgroup.version === 1 ? "total_" : ""}workingset_refault_file`;
    return counter(this.#read("memory.stat", (file) => file.read()) ?? "", key);
  }

  [Symbol.dispose](): void {
    for (const name of this.#files.keys()) this.#close(name);
  }
}
