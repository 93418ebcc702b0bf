// Every few seconds, the disks' counters, the trace and the written files become one account.
import { Failure, ignoring } from "../../base/errors.ts";
import type { Path } from "../../base/path.ts";
import { hasForcedWrites, takesFlushes } from "../../linux/mounts/disk_counters.ts";
import type { Mount } from "../../linux/mounts/mount_table.ts";
import { type FileEvent, WriteTrace } from "../../linux/mounts/write_trace.ts";
import type { DirectoryWear, DiskWear } from "../../protocol/wear.ts";
import { combineAll, MOST_NAMES, NO_WEAR, plus, TURN_SECONDS } from "./amounts.ts";
import { Attribution, type Charge, type Location } from "./attribution.ts";
import { DiskReadings } from "./disk_readings.ts";
import type { Filesystem } from "./filesystems.ts";
import { Writers } from "./writers.ts";
import type { Place, WrittenFiles } from "./written_files.ts";

interface Activity {
  filesystem: Filesystem;
  pids: Set<number>;
  files: Set<Path>;
  newBytes: number;
  /** A file that is only closed may have been written through mmap, or not at all. */
  isWritten: boolean;
}

function locationOf({ directory, filesystem }: Place): Location {
  return { directory, devices: filesystem.wholeDevices };
}

export class Turns implements Disposable {
  readonly #readings = new DiskReadings();
  readonly #writers = new Writers();
  readonly #attribution = new Attribution({
    locate: (file, device) => this.#locate(file, device),
    flushesAfterForced: (device) => this.#lackingForcedWrites.has(device),
  });
  readonly #activity = new Map<Path, Activity>();
  /** Null where the kernel cannot trace, or we may not. */
  #trace: WriteTrace | null | undefined;
  #filesystems: readonly Filesystem[] = [];
  #lackingForcedWrites = new Set<number>();
  #takingFlushes = new Set<Path>();
  #synced = new Set<Path>();

  constructor(readonly files: WrittenFiles, readonly isOurs: (directory: Path) => boolean) {}

  get isTraced(): boolean {
    return this.#trace?.seesRequests ?? false;
  }

  /**
   * False unless the last turn had an fsync in `directory`, or the kernel cannot tell. Even a trace
   * that has lost events holds thousands, so a frequent fsync shows in it.
   */
  mayHaveSynced(directory: Path): boolean {
    return !this.isTraced || this.#synced.has(directory);
  }

  get disks(): Path[] {
    return this.#readings.disks;
  }

  follow(filesystems: readonly Filesystem[], mounts: readonly Mount[]): void {
    this.#filesystems = filesystems;
    if (this.#trace === undefined) this.#trace = ignoring(Failure, () => new WriteTrace()) ?? null;
    this.#trace?.follow(filesystems);
    this.#readings.follow(filesystems, mounts);
    this.#takingFlushes = new Set(this.#readings.disks.filter(takesFlushes));
    const lacking = filesystems.filter(({ disks }) => !disks.every(hasForcedWrites));
    this.#lackingForcedWrites = new Set(lacking.flatMap(({ wholeDevices }) => wholeDevices));
  }

  noteUse({ directory, filesystem }: Place, name: Path, pid: number, isWrite: boolean): void {
    const activity = this.#activity.get(directory) ??
      { filesystem, pids: new Set(), files: new Set(), newBytes: 0, isWritten: false };
    this.#activity.set(directory, activity);
    activity.isWritten ||= isWrite;
    const { pids, files } = activity;
    if (pids.size < MOST_NAMES) pids.add(pid);
    if (files.size < MOST_NAMES) files.add(name);
  }

  noteGrowth(directory: Path, bytes: number): void {
    const activity = this.#activity.get(directory);
    if (activity) activity.newBytes += bytes;
  }

  #locate({ inode, filesystem }: FileEvent, device?: number): Location | undefined {
    const place = this.files.locate(inode, (candidate) => {
      if (filesystem !== undefined) return candidate.device === filesystem;
      // Only btrfs does not say on which filesystem an fsync is.
      return device === undefined
        ? candidate.type === "btrfs"
        : candidate.wholeDevices.includes(device);
    });
    return place && locationOf(place);
  }

  /** Ends a turn that began `seconds` before `endSecond`. */
  take(seconds: number, endSecond: number): DiskWear[] {
    const disks = this.#readings.take();
    const batch = this.#trace?.read() ?? { events: [], lost: 0 };
    const written = [...this.#activity].filter(([, { isWritten }]) => isWritten).map((
      [directory, { filesystem }],
    ) => locationOf({ directory, filesystem }));
    const charges = this.#attribution.takeTurn(seconds, written, batch);
    this.#writers.beginTurn();
    const accounts = disks.map((disk) => this.#explain(disk, charges, seconds, endSecond));
    const directories = accounts.flatMap(({ directories }) => directories);
    this.#synced = new Set(directories.filter(({ syncs }) => syncs > 0).map(({ path }) => path));
    this.#activity.clear();
    return accounts;
  }

  /** Ends a turn without looking up any path. */
  takeTotals(): DiskWear[] {
    this.#trace?.read();
    this.#attribution.forgetClaims();
    this.#activity.clear();
    return this.#readings.take();
  }

  #explain(
    account: DiskWear,
    charges: Map<number, Map<Path, Charge>>,
    seconds: number,
    endSecond: number,
  ): DiskWear {
    const isOnDisk = ({ disks }: Filesystem) => disks.includes(account.disk);
    const blank = {
      ...{ ...NO_WEAR, newBytes: 0, syncs: 0, turns: 0, writers: [], files: [] },
      ...{ firstSecond: endSecond - seconds, lastSecond: 0 },
    };
    const countsFlushes = this.#takingFlushes.has(account.disk);
    const devices = new Set(this.#filesystems.filter(isOnDisk).flatMap((it) => it.wholeDevices));
    const turn = { turns: Math.min(seconds / TURN_SECONDS, 1), lastSecond: endSecond };
    const charged = [...devices].flatMap((device) => [...charges.get(device) ?? []])
      .map(([path, { bytes, flushes, syncs, isDirect }]): DirectoryWear => ({
        ...blank,
        // Data that reaches the disk is the only sign of a write through mmap.
        ...isDirect && !this.#activity.get(path)?.isWritten && turn,
        path,
        bytes,
        // A disk without a write cache is sent no flush, but each fsync costs it just the same.
        flushes: countsFlushes ? flushes : syncs,
        syncs,
      }));
    const chargedPaths = new Set(charged.map(({ path }) => path));
    const written = [...this.#activity]
      .filter(([path, it]) => isOnDisk(it.filesystem) && (it.isWritten || chargedPaths.has(path)))
      .map(([path, { pids, files, newBytes, isWritten }]): DirectoryWear => ({
        ...blank,
        ...isWritten && turn,
        path,
        bytes: this.isTraced ? 0 : newBytes,
        newBytes,
        writers: [...pids].flatMap((pid) => this.#writers.of(pid) ?? []),
        files: [...files],
      }));
    const all = combineAll([...written, ...charged]);
    const { ours = [], theirs = [] } = Object.groupBy(
      all,
      ({ path }) => this.isOurs(path) ? "ours" : "theirs",
    );
    const flushes = countsFlushes ? account.total.flushes : plus(...all).flushes;
    const total = { ...account.total, flushes };
    return { ...account, total, own: plus(...ours), directories: theirs };
  }

  [Symbol.dispose](): void {
    this.#trace?.[Symbol.dispose]();
  }
}
