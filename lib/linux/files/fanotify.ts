// Hearing what every process does to the files of a mount or a filesystem. Takes CAP_SYS_ADMIN.
import { type Path, pathFromBytes } from "../../base/path.ts";
import { AT_FDCWD, Fd, O } from "../fd.ts";
import { bind, check, cString, ERRNO, errno } from "../libc.ts";
import { poll } from "../poll.ts";
import type { FileHandle } from "./file_handle.ts";

const libc = bind({
  fanotify_init: { parameters: ["u32", "u32"], result: "i32" },
  fanotify_mark: { parameters: ["i32", "u32", "u64", "i32", "buffer"], result: "i32" },
  read: { parameters: ["i32", "buffer", "usize"], result: "i32" },
});

export const FAN = {
  MODIFY: 0x2,
  CLOSE_WRITE: 0x8,
  CLOSE_NOWRITE: 0x10,
  OPEN: 0x20,
  MOVED_TO: 0x80,
  /** Linux 5.0. */
  OPEN_EXEC: 0x1000,
  /** The queue was full, and events were lost. It comes unasked, and names no file. */
  OVERFLOW: 0x4000,
  ON_DIRECTORY: 0x4000_0000,
} as const;

const INIT = { CLOEXEC: 0x1, NONBLOCK: 0x2, REPORT_FID: 0x200, REPORT_DFID_NAME: 0xc00 };
const MARK = {
  ADD: 0x1,
  DONT_FOLLOW: 0x4,
  IGNORED: 0x20,
  SURVIVES_MODIFY: 0x40,
  FLUSH: 0x80,
};
const MARK_SCOPE = { inode: 0, mount: 0x10, filesystem: 0x100 };
const METADATA_BYTES = 24;
/** Each event read in one call is a descriptor open at the same time. */
const BUFFER_BYTES = { descriptors: 128 * METADATA_BYTES, names: 32 * 1024, handles: 32 * 1024 };

/** A mount mark hears nothing from other mount namespaces; a filesystem mark does. */
type MarkScope = keyof typeof MARK_SCOPE;

/**
 * How events say which file they mean.
 * - "descriptors" works on every filesystem, but an event keeps its mount busy until it is read.
 * - "names" (Linux 5.9) gives a directory's handle and a name. It is cheaper and holds nothing, but
 *   marking fails on an overlay (EOPNOTSUPP) and on a btrfs subvolume (EXDEV).
 * - "handles" adds the file's own handle to that.
 */
type Reporting = keyof typeof BUFFER_BYTES;

/** One event, decoded on demand, and good only during its visit. */
export class FanotifyEvent {
  /** With "descriptors". It is closed after the visit. */
  file: Fd | undefined;
  /** Where the event starts in the buffer, in words. */
  at = 0;
  readonly #words: Int32Array;

  constructor(readonly bytes: Uint8Array<ArrayBuffer>) {
    this.#words = new Int32Array(bytes.buffer);
  }

  get byteLength(): number {
    return this.#words[this.at]!;
  }
  /** Of `FAN`. The kernel merges what one process does to one file while the event is queued. */
  get mask(): number {
    return this.#words[this.at + 2]!;
  }
  get descriptor(): number {
    return this.#words[this.at + 4]!;
  }
  /** 0 for a process outside our pid namespace. It may have ended by now. */
  get pid(): number {
    return this.#words[this.at + 5]!;
  }

  // With "names", the metadata is followed by a 4-byte header, the filesystem's id, a
  // `struct file_handle` and a C string.
  get #handleStart(): number {
    return this.at * 4 + METADATA_BYTES + 4;
  }
  get #nameStart(): number {
    return this.#handleStart + 16 + this.#words[this.#handleStart / 4 + 2]!;
  }

  get directory(): FileHandle {
    const bytes = this.bytes.subarray(this.#handleStart, this.#nameStart);
    return pathFromBytes(bytes) as string as FileHandle;
  }
  /** With "handles". It follows in a record of its own, whose layout is the same. */
  get fileHandle(): FileHandle | undefined {
    const record = this.#handleStart - 4;
    const start = record + (this.#words[record / 4]! >>> 16) + 4;
    if (start >= this.at * 4 + this.byteLength) return undefined;
    const end = start + 16 + this.#words[start / 4 + 2]!;
    return pathFromBytes(this.bytes.subarray(start, end)) as string as FileHandle;
  }
  get name(): Path {
    const start = this.#nameStart;
    return pathFromBytes(this.bytes.subarray(start, this.bytes.indexOf(0, start)));
  }
  /**
   * A number that is the same for every event on one name in one directory. It is quicker to get
   * than `directory` and `name`.
   */
  get nameHash(): number {
    const { bytes } = this;
    const nameStart = this.#nameStart;
    let low = 0x811c9dc5, high = 0;
    for (let at = this.#handleStart; at < nameStart || bytes[at] !== 0; at++) {
      low = Math.imul(low ^ bytes[at]!, 0x01000193);
      high = Math.imul(high + bytes[at]! + (high >>> 15), 0x9e3779b1);
    }
    return (high >>> 11) * 2 ** 32 + (low >>> 0);
  }
}

/** A set of marks, and the queue of their events. Marks keep nothing from being unmounted. */
export class Fanotify implements Disposable {
  /** Readable when there are events. */
  readonly file: Fd;
  readonly #event: FanotifyEvent;

  /** EPERM without the privilege; EINVAL or ENOSYS on a kernel that cannot report in this way. */
  constructor(readonly reporting: Reporting) {
    const flags = INIT.CLOEXEC | INIT.NONBLOCK |
      (reporting === "descriptors" ? 0 : INIT.REPORT_DFID_NAME) |
      (reporting === "handles" ? INIT.REPORT_FID : 0);
    const group = libc.fanotify_init(flags, O.RDONLY | O.NONBLOCK | O.CLOEXEC);
    this.file = new Fd(check(group, "use fanotify"));
    this.#event = new FanotifyEvent(new Uint8Array(BUFFER_BYTES[reporting]));
  }

  #change(flags: number, mask: number, path: Path, directory: number = AT_FDCWD): void {
    const result = libc.fanotify_mark(this.file.fd, flags, BigInt(mask), directory, cString(path));
    check(result, "watch", path);
  }

  mark(scope: MarkScope, path: Path, mask: number): void {
    this.#change(MARK.ADD | MARK_SCOPE[scope], mask, path);
  }

  /** Silences these events on one file, whatever a wider mark asks for. */
  ignore(directory: Fd, name: Path, mask: number): void {
    const flags = MARK.ADD | MARK.DONT_FOLLOW | MARK.IGNORED | MARK.SURVIVES_MODIFY;
    this.#change(flags, mask, name, directory.fd);
  }

  /** Removes every mark of one scope, ignore marks too. Queued events stay. */
  unmarkAll(scope: MarkScope): void {
    this.#change(MARK.FLUSH | MARK_SCOPE[scope], 0, "/" as Path);
  }

  /** Visits queued events until none is left or about `limit` are seen. Never waits. */
  read(visit: (event: FanotifyEvent) => void, limit: number = Infinity): number {
    const { bytes } = this.#event;
    let count = 0;
    while (count < limit) {
      const length = libc.read(this.file.fd, bytes, BigInt(bytes.length));
      if (length > 0) count += this.#visitAll(length, visit);
      else if (this.reporting !== "descriptors" && errno() === ERRNO.EAGAIN) break;
      else if (errno() === ERRNO.EINVAL || poll(this.file, 0) !== "readable") break;
      else count++; // the kernel could not open one event's file, and has dropped that event
    }
    return count;
  }

  #visitAll(length: number, visit: (event: FanotifyEvent) => void): number {
    const event = this.#event;
    let count = 0;
    const errors: unknown[] = [];
    for (event.at = 0; event.at * 4 < length; event.at += event.byteLength / 4, count++) {
      event.file = event.descriptor < 0 ? undefined : new Fd(event.descriptor);
      try {
        visit(event);
      } catch (error) {
        errors.push(error); // the remaining descriptors still have to be closed
      }
      event.file?.close();
    }
    if (errors.length > 0) throw errors[0];
    return count;
  }

  [Symbol.dispose](): void {
    this.file.close();
  }
}
