// The opens on the filesystems in scope, through whichever kind of fanotify each one allows.
import { ignoring } from "../../base/errors.ts";
import { basename, dirname, type Path } from "../../base/path.ts";
import { FAN, Fanotify, type FanotifyEvent } from "../../linux/files/fanotify.ts";
import {
  directoryPathOf,
  type FileHandle,
  filesystemIdAt,
  filesystemIdOf,
  openDirectoryOn,
} from "../../linux/files/file_handle.ts";
import { readLink } from "../../linux/files/fs.ts";
import { fstat } from "../../linux/files/stat.ts";
import { SystemError, unless } from "../../linux/libc.ts";
import { pollAsync } from "../../linux/poll.ts";
import { isEncrypted } from "../scan/left_out.ts";
import { isSnapPoint } from "../scan/revisions.ts";
import type { Open } from "./open_counter.ts";

const EVENTS = FAN.OPEN | FAN.CLOSE_WRITE | FAN.ON_DIRECTORY;
/** The kernel queues this many events. We read no more at once, or a flood would hold us for ever. */
const BATCH_EVENTS = 16384;
/** Keeps a handle from being mistaken for a path. */
const HANDLE_PREFIX = "#";
/** Each muted file takes one of the user's fanotify marks, of which old kernels allow a group 8,192. */
const MAX_MUTED = 2048;

function handleIn(directory: string): FileHandle | undefined {
  if (!directory.startsWith(HANDLE_PREFIX)) return undefined;
  return directory.slice(HANDLE_PREFIX.length) as FileHandle;
}

function kindOf(mask: number): Open["kind"] {
  if (mask & FAN.ON_DIRECTORY) return "list";
  return mask & FAN.OPEN_EXEC ? "execute" : mask & FAN.CLOSE_WRITE ? "write" : "read";
}

/** Spells out only what is asked for, which for most events is nothing. */
class NamedOpen implements Open {
  constructor(readonly event: FanotifyEvent) {}

  get pid(): number {
    return this.event.pid;
  }
  get key(): number {
    return this.event.nameHash;
  }
  get directory(): string {
    return HANDLE_PREFIX + this.event.directory;
  }
  get name(): Path {
    return this.event.name;
  }
  get kind(): Open["kind"] {
    return kindOf(this.event.mask);
  }
}

function describe({ file, pid, mask }: FanotifyEvent): Open | undefined {
  // The path may be too long to spell.
  return ignoring(SystemError, () => {
    const path = readLink(file!.procPath);
    return fstat(file!).kind === "directory"
      ? { pid, key: path, directory: path, name: "." as Path, kind: "list" }
      : { pid, key: path, directory: dirname(path), name: basename(path), kind: kindOf(mask) };
  });
}

export class OpenWatch implements Disposable {
  readonly #byDescriptor = new Fanotify("descriptors");
  readonly #byName = unless(["EINVAL"], () => new Fanotify("names"));
  /** The mount points through which each filesystem's handles become paths. */
  readonly #points = new Map<string, Path[]>();
  #muted = 0;
  /** False once a mount lacks a mark on its whole filesystem. */
  hearsSandboxes = true;

  /** Watches just the mounts at `points`. Returns why some cannot be. */
  watch(points: readonly Path[]): SystemError[] {
    this.#byName?.unmarkAll("filesystem");
    this.#byDescriptor.unmarkAll("mount");
    this.#points.clear();
    this.hearsSandboxes = true;
    return points.flatMap((point) => {
      try {
        if (this.#watchByName(point)) return [];
        this.hearsSandboxes = false;
        // A snap's mount is not watched: the descriptors in its events would keep snapd from
        // unmounting it, and its opens happen in another namespace anyway.
        if (!isSnapPoint(point)) this.#watchByDescriptor(point);
        return [];
      } catch (error) {
        if (error instanceof SystemError) return [error];
        throw error;
      }
    });
  }

  #watchByName(point: Path): boolean {
    return unless(["EXDEV", "EOPNOTSUPP", "ENODEV", "EINVAL", "EPERM"], () => {
      if (this.#byName === undefined) return false;
      this.#byName.mark("filesystem", point, EVENTS | FAN.OPEN_EXEC);
      const id = filesystemIdAt(point);
      this.#points.set(id, [...this.#points.get(id) ?? [], point]);
      return true;
    }) ?? false;
  }

  /**
   * Marks only this mount. A mark on the filesystem would keep all its other mounts busy as well.
   */
  #watchByDescriptor(point: Path): void {
    this.#byDescriptor.mark("mount", point, EVENTS);
    unless(["EINVAL"], () => this.#byDescriptor.mark("mount", point, FAN.OPEN_EXEC));
  }

  /** Settles once there is something to read. */
  async readable(): Promise<void> {
    await pollAsync([this.#byDescriptor, this.#byName].flatMap((group) => group?.file ?? []), -1);
  }

  /** Shows `note` the queued opens of the processes that count. Returns how many events came. */
  read(counts: (pid: number) => boolean, note: (open: Open) => void): number {
    const verdicts = new Map<number, boolean>();
    const wanted = ({ at, mask, pid }: FanotifyEvent) => {
      // A verdict holds only for what was read before it: the process may have become `nocache` since.
      if (at === 0) verdicts.clear();
      if (!verdicts.has(pid)) verdicts.set(pid, counts(pid));
      return !(mask & FAN.OVERFLOW) && verdicts.get(pid)!;
    };
    let named: NamedOpen | undefined;
    const byName = this.#byName?.read((event) => {
      if (wanted(event)) note(named ??= new NamedOpen(event));
    }, BATCH_EVENTS);
    return (byName ?? 0) + this.#byDescriptor.read((event) => {
      const open = wanted(event) && describe(event);
      if (open) note(open);
    }, BATCH_EVENTS + 1);
  }

  /** The paths that an Open's `directory` stands for: one for each watched mount that shows it. */
  pathsOf(directory: string): Path[] {
    const handle = handleIn(directory);
    if (handle === undefined) return [directory as Path];
    return this.#pointsOf(handle).flatMap((point) => directoryPathOf(handle, point) ?? []);
  }

  #pointsOf(handle: FileHandle): Path[] {
    return this.#points.get(filesystemIdOf(handle)) ?? [];
  }

  /** Stops the kernel from reporting a file's opens, where that is possible, until `unmuteAll`. */
  mute({ directory, name }: Pick<Open, "directory" | "name">): void {
    const handle = handleIn(directory);
    const point = handle && this.#pointsOf(handle)[0];
    if (!point || this.#muted >= MAX_MUTED) return;
    this.#muted++;
    // The file may be gone, or we may be out of marks.
    ignoring(SystemError, () => {
      using parent = openDirectoryOn(point, handle);
      if (isEncrypted(fstat(parent))) return; // the mark would keep its key in use
      this.#byName!.ignore(parent, name, FAN.OPEN | FAN.OPEN_EXEC);
    });
  }

  unmuteAll(): void {
    if (this.#muted > 0) this.#byName!.unmarkAll("inode");
    this.#muted = 0;
  }

  [Symbol.dispose](): void {
    this.#byDescriptor[Symbol.dispose]();
    this.#byName?.[Symbol.dispose]();
  }
}
