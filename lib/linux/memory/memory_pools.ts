// The memory that this process draws on: the machine's, and that of each limited cgroup above it.
import { MiB } from "../../base/units.ts";
import { CounterFile } from "../counters.ts";
import { unless } from "../libc.ts";
import { findMemoryCgroup, lineage } from "./cgroup.ts";
import { CgroupMeter } from "./cgroup_meter.ts";
import { kibField, parseSwappedBytes } from "./meminfo.ts";
import { type Pressure, PressureGauge } from "./pressure.ts";
import { RefaultMeter } from "./refaults.ts";
import { resumeCountsBelow } from "./stalled_counts.ts";

export interface Pool {
  totalBytes: number;
  availableBytes: number;
  /** The part of what is available that holds nothing, not even cache. */
  freeBytes: number;
  /** What programs would take, beyond their present use, if none of them were in swap. */
  swappedBytes: number;
  /** Our locks account for at most this much of the pool: a page is charged to its first reader. */
  unevictableBytes: number;
}

/** A cheap reading of one pool, for the guard, which asks many times a second. */
export interface Gauge {
  readonly totalBytes: number;
  /** Once `enoughBytes` are known to be available, the answer may leave out the rest. */
  availableBytes(enoughBytes: number): number;
}

const MEM_TOTAL = ["MemTotal:"];
const MEM_AVAILABLE = ["MemAvailable:"];
/** The usage of a cgroup at rest moves by less. */
const AT_REST_BYTES = 4 * MiB;

class LimitedCgroup implements Gauge {
  #lastResumed = { freeBytes: Infinity, timesAtLimit: 0 };

  constructor(readonly meter: CgroupMeter, readonly totalBytes: number) {}

  freeBytes(): number {
    return this.totalBytes - this.meter.usageBytes();
  }

  availableBytes(enoughBytes: number = Infinity): number {
    const freeBytes = this.freeBytes();
    if (freeBytes >= enoughBytes) return freeBytes; // spares the dearer of the two files
    this.#resumeCountsIfBusy(freeBytes);
    return Math.min(Math.max(freeBytes + this.meter.reclaimableBytes(), 0), this.totalBytes);
  }

  #resumeCountsIfBusy(freeBytes: number): void {
    const last = this.#lastResumed;
    const timesAtLimit = this.isFull(freeBytes) ? this.meter.timesAtLimit() : last.timesAtLimit;
    const hasMoved = Math.abs(freeBytes - last.freeBytes) > AT_REST_BYTES;
    if (!hasMoved && timesAtLimit === last.timesAtLimit) return;
    this.#lastResumed = { freeBytes, timesAtLimit };
    resumeCountsBelow(this.meter.cgroup.directory);
  }

  /** Whether its limit makes the kernel reclaim. */
  isFull(freeBytes: number = this.freeBytes()): boolean {
    return freeBytes < this.totalBytes / 16;
  }

  read(): Pool {
    return {
      totalBytes: this.totalBytes,
      availableBytes: this.availableBytes(),
      freeBytes: this.freeBytes(),
      swappedBytes: this.meter.swappedBytes(),
      unevictableBytes: this.meter.unevictableBytes(),
    };
  }
}

/** Cheap to read often. Limits are as they were at the last `refresh`. */
export class MemoryPools {
  /** One for each pool, the machine's last. A change of limits replaces the list. */
  gauges: readonly Gauge[] = [];

  readonly #meminfo = new CounterFile("/proc/meminfo");
  readonly #membership = unless(["ENOENT"], () => new CounterFile("/proc/self/cgroup"));
  readonly #refaults = new RefaultMeter();
  #place: string | undefined;
  #lineage: CgroupMeter[] = [];
  #layout = "";
  #limited: LimitedCgroup[] = [];
  #pressure = new PressureGauge(undefined);

  constructor() {
    this.refresh();
  }

  /** Notices a changed limit, or a move to another cgroup. */
  refresh(): void {
    const place = this.#membership?.read();
    if (place !== this.#place) {
      const own = findMemoryCgroup();
      for (const old of this.#lineage) old[Symbol.dispose]();
      this.#lineage = (own ? lineage(own) : []).map((cgroup) => new CgroupMeter(cgroup));
      this.#place = place;
    }
    const machineBytes = this.#meminfo.sum(MEM_TOTAL) * 1024;
    const limits = this.#lineage.map((meter) => meter.limitBytes());
    const layout = [place, machineBytes, ...limits].join();
    if (layout !== this.#layout) this.#arrange(machineBytes, limits);
    this.#layout = layout;
  }

  #arrange(machineBytes: number, limits: readonly number[]): void {
    this.#limited = this.#lineage.map((meter, i) => new LimitedCgroup(meter, limits[i]!))
      .filter(({ totalBytes }) => totalBytes < machineBytes)
      .sort((a, b) => a.totalBytes - b.totalBytes);
    const availableBytes = () => this.#meminfo.sum(MEM_AVAILABLE) * 1024;
    this.gauges = [...this.#limited, { totalBytes: machineBytes, availableBytes }];
    // Only v2 keeps pressure figures for each cgroup.
    const cgroups = this.#limited.map(({ meter }) => meter.cgroup);
    this.#pressure[Symbol.dispose]();
    this.#pressure = new PressureGauge(cgroups.find(({ version }) => version === 2));
  }

  #machine(): Pool {
    const text = this.#meminfo.read();
    return {
      totalBytes: kibField(text, "MemTotal"),
      availableBytes: kibField(text, "MemAvailable"),
      freeBytes: kibField(text, "MemFree"),
      swappedBytes: parseSwappedBytes(text),
      unevictableBytes: Infinity,
    };
  }

  /** The tightest pool comes first. */
  read(): [Pool, ...Pool[]] {
    const pools = [...this.#limited.map((one) => one.read()), this.#machine()];
    return pools as [Pool, ...Pool[]];
  }

  /** What had to be read again, since the last call, for want of room in one of these pools. */
  takeRefaultedBytes(): number {
    return this.#refaults.takeBytes(this.#limited);
  }

  /** The pressure on the tightest pool for which the kernel reports any. */
  pressure(): Pressure | undefined {
    return this.#pressure.read();
  }
}
