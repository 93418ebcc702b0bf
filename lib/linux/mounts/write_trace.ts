// A tracing instance that tells which thread sends each write to a disk, and for which file.
import { Failure, failureOf, ignoring } from "../../base/errors.ts";
import { join, type Path } from "../../base/path.ts";
import { KiB } from "../../base/units.ts";
import { type Fd, O, open } from "../fd.ts";
import { listDirectory } from "../files/directory.ts";
import { ensureDirectory, exists, removeDirectory, writeKernelFile } from "../files/fs.ts";
import { deviceName, deviceNumber } from "../files/stat.ts";
import { readTracePipe, sizeTraceBuffer, tracingInstances } from "./block_trace.ts";
import { SECTOR_BYTES } from "./disk_counters.ts";

const PREFIX = "ramcache-wear-";
/** This holds some 8,000 events. More than that between two reads are taken as a sample. */
const BUFFER_BYTES = 512 * KiB;

/** These say that a thread begins an fsync. Linux 7 has renamed the one of btrfs. */
const SYNCS = [
  "ext4/ext4_sync_file_enter",
  "xfs/xfs_file_fsync",
  "f2fs/f2fs_sync_file_enter",
  "btrfs/btrfs_sync_file",
  "btrfs/btrfs_sync_file_enter",
];
/** These say that a thread begins to send a file's data to the disk. */
const WRITE_OUTS = [
  "writeback/writeback_single_inode_start",
  "ext4/ext4_writepages",
  "btrfs/btrfs_ordered_extent_add",
  "iomap/iomap_dio_rw_begin",
];
const WRITTEN_OUT = "writeback/writeback_single_inode";
const REQUEST = "block/block_bio_queue";

/** `filesystem` is the device number of a mount, where the event has one. */
export interface FileEvent {
  kind: "sync" | "write-out";
  thread: number;
  inode: number;
  filesystem?: number;
}

export interface RequestEvent {
  kind: "request";
  thread: number;
  /** The whole device, never a partition. */
  device: number;
  bytes: number;
  flushesFirst: boolean;
  isForced: boolean;
  isMetadata: boolean;
  isByJournal: boolean;
}

type TraceEvent = FileEvent | RequestEvent | { kind: "written-out"; thread: number };

export interface TraceBatch {
  events: TraceEvent[];
  lost: number;
}

const LINE = /-(\d+) +\[\d+\] [^:]*: (\w+): (.*)$/;
const LOST = /^CPU:\d+ \[LOST (\d+) EVENTS\]/;
const REQUEST_FIELDS = /^(\d+),(\d+) (\w+) \d+ \+ (\d+) \[(jbd2\/)?/;
const FILESYSTEM_FIELD = /^dev (?:= \()?(\d+)[,:](\d+)/;
const INODE_FIELD = /\bino(?: = |[= ])(0x[0-9a-f]+|\d+)/;

const nameOf = (event: string) => event.split("/")[1];
const SYNC_NAMES = new Set(SYNCS.map(nameOf));

function parseRequest(thread: number, fields: string): RequestEvent | undefined {
  const [, major, minor, flags, sectors, journal] = REQUEST_FIELDS.exec(fields) ?? [];
  return flags === undefined ? undefined : {
    kind: "request",
    thread,
    device: deviceNumber(Number(major), Number(minor)),
    bytes: Number(sectors) * SECTOR_BYTES,
    flushesFirst: flags.startsWith("F"),
    isForced: flags.includes("WF"),
    isMetadata: flags.includes("M"),
    isByJournal: journal !== undefined,
  };
}

export function parseTraceLine(line: string): TraceEvent | undefined {
  const [, id, name, fields] = LINE.exec(line) ?? [];
  if (fields === undefined) return undefined;
  const thread = Number(id);
  if (name === nameOf(REQUEST)) return parseRequest(thread, fields);
  if (name === nameOf(WRITTEN_OUT)) return { kind: "written-out", thread };
  const inode = INODE_FIELD.exec(fields)?.[1];
  const [, major, minor] = FILESYSTEM_FIELD.exec(fields) ?? [];
  return inode === undefined ? undefined : {
    kind: SYNC_NAMES.has(name) ? "sync" : "write-out",
    thread,
    inode: Number(inode),
    filesystem: major === undefined ? undefined : deviceNumber(Number(major), Number(minor)),
  };
}

export interface TracedFilesystem {
  type: string;
  device: number;
  /** The whole devices that it lies on. */
  wholeDevices: readonly number[];
}

/** By event: its filter, which is "0" for none. An event that is left out is not wanted. */
function filtersFor(filesystems: readonly TracedFilesystem[]): Map<string, string> {
  const anyOf = (terms: string[]) => `(${[...new Set(terms)].join("||")})`;
  const whole = filesystems.flatMap(({ wholeDevices }) => wholeDevices);
  const hasBtrfs = filesystems.some(({ type }) => type === "btrfs");
  const onOurs = anyOf(filesystems.map(({ device }) => `dev==${device}`));
  const onOurQueues = anyOf([
    ...whole.map((device) => `name=="${deviceName(device)}"`),
    ...hasBtrfs ? ['name~"btrfs*"'] : [],
  ]);
  const bySystem: Record<string, string | undefined> = {
    block: `${anyOf(whole.map((device) => `dev==${device}`))}&&(rwbs~"W*"||rwbs~"F*")`,
    writeback: onOurQueues,
    iomap: onOurs,
    btrfs: hasBtrfs ? "0" : undefined, // Its events name no device.
    ext4: onOurs,
    xfs: onOurs,
    f2fs: onOurs,
  };
  const events = filesystems.length > 0 ? [REQUEST, WRITTEN_OUT, ...WRITE_OUTS, ...SYNCS] : [];
  return new Map(events.flatMap((event) => {
    const filter = bySystem[event.split("/")[0]!];
    return filter === undefined ? [] : [[event, filter]];
  }));
}

/**
 * The kernel refuses to remove an instance while one of its files is open, so only the instances of
 * processes that have ended are removed.
 */
function removeAbandoned(instances: Path): void {
  using lock = open(instances);
  if (!lock.tryLock("exclusive")) return;
  for (const { name } of listDirectory(instances)) {
    if (name.startsWith(PREFIX)) ignoring(Failure, () => removeDirectory(join(instances, name)));
  }
}

export class WriteTrace implements Disposable {
  readonly #path: Path;
  /** When this is closed, even by a kill, the kernel stops tracing and frees the buffer. */
  readonly #lifeline: Fd;
  readonly #pipe: Fd;
  #filters = new Map<string, string>();

  /** Throws where the kernel cannot trace. */
  constructor() {
    const instances = tracingInstances();
    removeAbandoned(instances);
    this.#path = join(instances, PREFIX + crypto.randomUUID());
    using lock = open(instances);
    lock.lock("shared"); // Until it is open, another process would take it for abandoned.
    ensureDirectory(this.#path, 0o700);
    this.#lifeline = open(join(this.#path, "free_buffer"), O.WRONLY);
    using cleanup = new DisposableStack();
    cleanup.defer(() => this.#remove());
    this.#write("options/disable_on_free", 1);
    sizeTraceBuffer(this.#path, BUFFER_BYTES);
    this.#pipe = open(join(this.#path, "trace_pipe"), O.RDONLY | O.NONBLOCK);
    cleanup.move();
  }

  #remove(): void {
    this.#lifeline.close();
    ignoring(Failure, () => removeDirectory(this.#path));
  }

  #write(file: string, value: string | number): void {
    writeKernelFile(join(this.#path, file), value);
  }

  /**
   * Changes only the filters that differ from before. An event that the kernel lacks, because it
   * lacks that filesystem, is left out.
   */
  follow(filesystems: readonly TracedFilesystem[]): void {
    const filters = filtersFor(filesystems);
    for (const event of new Set([...this.#filters.keys(), ...filters.keys()])) {
      const filter = filters.get(event);
      if (filter === this.#filters.get(event)) continue;
      const isOn = exists(join(this.#path, "events", event)) && !failureOf(() => {
        if (filter !== undefined) this.#write(`events/${event}/filter`, filter);
        this.#write(`events/${event}/enable`, filter === undefined ? 0 : 1);
      });
      if (!isOn) filters.delete(event);
    }
    this.#filters = filters;
  }

  get seesRequests(): boolean {
    return this.#filters.has(REQUEST);
  }

  /** Takes the events out of the buffer, oldest first. */
  read(): TraceBatch {
    const batch: TraceBatch = { events: [], lost: 0 };
    let bytesRead = 0;
    for (const text of readTracePipe(this.#pipe)) {
      for (const line of text.split("\n")) {
        const event = parseTraceLine(line);
        if (event) batch.events.push(event);
        else batch.lost += Number(LOST.exec(line)?.[1] ?? 0);
      }
      // A line is about twice its event. A fast writer must not keep us here.
      if ((bytesRead += text.length) > 4 * BUFFER_BYTES) break;
    }
    return batch;
  }

  [Symbol.dispose](): void {
    this.#pipe.close();
    this.#remove();
  }
}
