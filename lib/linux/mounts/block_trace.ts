// A tracing instance that lists the sectors which are written on some block devices.
import type { Span } from "../../base/bit_set.ts";
import { join, type Path } from "../../base/path.ts";
import { KiB, MiB } from "../../base/units.ts";
import { type Fd, O, open } from "../fd.ts";
import { listDirectory } from "../files/directory.ts";
import { ensureDirectory, readKernelFile, removeDirectory, writeKernelFile } from "../files/fs.ts";
import { deviceNumber } from "../files/stat.ts";
import { unless } from "../libc.ts";
import { createMount } from "./mounting.ts";

const EVENT = "events/block/block_bio_queue";
const LINE = /^block_bio_queue: (\d+),(\d+) \S* (\d+) \+ (\d+) /gm;
/** The processors share the total. An event takes 60 bytes. */
const BUFFER_BYTES = { total: MiB, leastEach: 64 * KiB };
/** The kernel hands out whole lines, if they all fit into what is offered. */
const PIPE_BYTES = 128 * KiB;

interface TracedDevice {
  device: number;
  /** Writes that begin in these sectors are of no interest. */
  ignored?: Span;
}

/** Running totals of events. */
interface TraceCounts {
  read: number;
  lost: number;
}

let tracefs: Fd | undefined;
let pipeBuffer: Uint8Array<ArrayBuffer> | undefined;

/** Throws where the kernel cannot trace. It needs no tracefs to be mounted anywhere. */
export function tracingInstances(): Path {
  return join((tracefs ??= createMount("tracefs", {})).procPath, "instances");
}

/** The processors share `totalBytes`. */
export function sizeTraceBuffer(instance: Path, totalBytes: number): void {
  const processors = listDirectory(join(instance, "per_cpu")).length;
  const bytes = Math.max(totalBytes / processors, BUFFER_BYTES.leastEach);
  writeKernelFile(join(instance, "buffer_size_kb"), Math.floor(bytes / KiB));
}

/** Gives whole lines, until the pipe is empty. */
export function* readTracePipe(pipe: Fd): Generator<string> {
  const buffer = pipeBuffer ??= new Uint8Array(PIPE_BYTES);
  const decoder = new TextDecoder();
  for (let length; (length = unless(["EAGAIN"], () => pipe.read(buffer)));) {
    yield decoder.decode(buffer.subarray(0, length));
  }
}

/**
 * Zeroing a range changes it too, and kernels name that differently. So only reads are left out, and
 * by the first letter: a pattern that begins with * also searches the stale bytes after the text.
 */
function filterFor(devices: readonly TracedDevice[]): string {
  const terms = devices.map(({ device, ignored }) =>
    `dev==${device}${ignored ? `&&(sector<${ignored[0]}||sector>=${ignored[1]})` : ""}`
  );
  return `(${terms.join("||")})&&!(rwbs~"R*")`;
}

/** The instance outlives this object and its process, until `remove`. */
export class BlockTrace {
  readonly #path: Path;

  /** Throws where the kernel cannot trace. */
  constructor(name: string) {
    this.#path = join(tracingInstances(), name);
  }

  #read(file: string): string | undefined {
    return unless(["ENOENT"], () => readKernelFile(join(this.#path, file)).trim());
  }

  #write(file: string, value: string | number): void {
    writeKernelFile(join(this.#path, file), value);
  }

  #processors(): Path[] {
    return listDirectory(join(this.#path, "per_cpu")).map(({ name }) => name);
  }

  isTracing(devices: readonly TracedDevice[]): boolean {
    return this.#read(`${EVENT}/filter`) === filterFor(devices) &&
      this.#read(`${EVENT}/enable`) === "1" && this.#read("tracing_on") === "1";
  }

  /** Makes the instance if there is none. A device that it traces already loses no event. */
  trace(devices: readonly TracedDevice[]): void {
    ensureDirectory(this.#path, 0o700);
    if (this.#read(`${EVENT}/enable`) !== "1") {
      sizeTraceBuffer(this.#path, BUFFER_BYTES.total);
      this.#write("options/context-info", 0);
    }
    this.#write(`${EVENT}/filter`, filterFor(devices));
    this.#write(`${EVENT}/enable`, 1);
    this.#write("tracing_on", 1);
  }

  counts(): TraceCounts {
    const counts = { read: 0, lost: 0 };
    for (const processor of this.#processors()) {
      // A processor that has never been online has no buffer.
      const text = unless(["ENODEV"], () => this.#read(`per_cpu/${processor}/stats`)) ?? "";
      for (const [, name, count] of text.matchAll(/^(.*overrun|\w+ events): (\d+)$/gm)) {
        counts[name === "read events" ? "read" : "lost"] += Number(count);
      }
    }
    return counts;
  }

  /** Takes every event out of the buffer. Returns how many there were. */
  consume(onWrite: (device: number, sector: number, sectors: number) => void): number {
    using pipe = open(join(this.#path, "trace_pipe"), O.RDONLY | O.NONBLOCK);
    let events = 0;
    for (const text of readTracePipe(pipe)) {
      for (const [, major, minor, sector, sectors] of text.matchAll(LINE)) {
        onWrite(deviceNumber(Number(major), Number(minor)), Number(sector), Number(sectors));
        events++;
      }
    }
    return events;
  }

  /** The kernel refuses while someone else has one of its files open. */
  remove(): void {
    unless(["EBUSY", "ENODEV"], () => removeDirectory(this.#path));
  }
}
