// The memory cgroups of other services and containers.
import { dirname, isWithin, type Path } from "../../base/path.ts";
import { stat } from "../files/stat.ts";
import { unless } from "../libc.ts";
import { type Cgroup, findMemoryCgroup, GONE_OR_CLOSED, walkCgroups } from "./cgroup.ts";
import { CgroupMeter } from "./cgroup_meter.ts";
import { readMemInfo } from "./meminfo.ts";

/** A memory limit that we are not under, and so cannot see coming. */
export interface ForeignLimit {
  directory: Path;
  limitBytes: number;
  /** Locked by anyone, its own programs included. */
  unevictableBytes: number;
}

/** Every cgroup that we can see, by its inode number, as it was when this was made. */
export class OtherCgroups {
  readonly limits: ForeignLimit[] = [];
  /** Ours and its ancestors. */
  readonly #shared = new Set<number>();
  readonly #nearestLimits = new Map<number, ForeignLimit | undefined>();
  readonly #machineBytes = readMemInfo().totalBytes;

  constructor(own: Cgroup | undefined = findMemoryCgroup()) {
    if (own === undefined) return;
    const limitsByPath = new Map<Path, ForeignLimit | undefined>();
    const visit = (directory: Path) => {
      const id = stat(directory).inodeLow;
      const isShared = isWithin(own.directory, directory);
      const above = limitsByPath.get(dirname(directory));
      const limit = isShared ? undefined : this.#limitOf({ ...own, directory }) ?? above;
      if (isShared) this.#shared.add(id);
      this.#nearestLimits.set(id, limit);
      limitsByPath.set(directory, limit);
      return true;
    };
    walkCgroups(own.mountPoint, (one) => unless(GONE_OR_CLOSED, () => visit(one)) ?? false);
  }

  #limitOf(cgroup: Cgroup): ForeignLimit | undefined {
    using meter = new CgroupMeter(cgroup);
    const limitBytes = meter.limitBytes();
    if (limitBytes >= this.#machineBytes) return undefined;
    const { directory } = cgroup;
    this.limits.push({ directory, limitBytes, unevictableBytes: meter.unevictableBytes() });
    return this.limits.at(-1);
  }

  knows(id: number): boolean {
    return this.#nearestLimits.has(id);
  }

  /** Whether what is charged there counts against a cgroup that our own budget does not follow. */
  isForeign(id: number): boolean {
    return this.knows(id) && !this.#shared.has(id);
  }

  limitOver(id: number): ForeignLimit | undefined {
    return this.#nearestLimits.get(id);
  }
}
