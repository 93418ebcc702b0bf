// Which files programs write, by fanotify, and which directory an inode number belongs to.
import { failureOf } from "../../base/errors.ts";
import { dirname, type Path } from "../../base/path.ts";
import { FAN, Fanotify, type FanotifyEvent } from "../../linux/files/fanotify.ts";
import {
  directoryPathOf,
  type FileHandle,
  filesystemIdAt,
  filesystemIdOf,
  handleOfBtrfsTop,
  handleOfInode,
  inodeOf,
  openDirectoryOn,
} from "../../linux/files/file_handle.ts";
import type { Filesystem } from "./filesystems.ts";

/** Beyond this many between two calls of `forgetPaths`, new directories are not looked up. */
const MAX_LOOKUPS = 512;
/** Handling so many events takes a few milliseconds. */
const MAX_EVENTS_PER_READ = 4096;
/** A file's pages reach the disk within 35 s of the write, so only the latest inodes matter. */
const MAX_INODES = 8192;
/** A close is the only sign of a file that is written through mmap. */
const EVENTS = FAN.MODIFY | FAN.CLOSE_WRITE | FAN.MOVED_TO;
const OPENS_BY_INODE = ["ext2", "ext3", "ext4", "f2fs"];

export interface Place {
  directory: Path;
  filesystem: Filesystem;
}

export interface WriteListener {
  onWrite(place: Place, name: Path, pid: number): void;
  /** A file that was open for writing has been closed. */
  onClose(place: Place, name: Path, pid: number): void;
  /** A file has been given this name. */
  onRename(directory: Path, name: Path): void;
  onPinWrite(pin: Path, pid: number): void;
}

export class WrittenFiles implements Disposable {
  /** Why some writes cannot be heard. */
  problem: string | undefined;
  #diskGroup: Fanotify | undefined;
  /** An overlay has no file handles. With a group for each pin, no event has to be looked into. */
  readonly #pinGroups = new Map<Path, Fanotify>();
  #filesystems: readonly Filesystem[] = [];
  /** By the id that events have. */
  #byId = new Map<string, Filesystem>();
  readonly #paths = new Map<string, Path | undefined>();
  /**
   * By inode number, least recently written first. The trace does not always say which partition or
   * subvolume it means, so of two files with one number, the one that was written last counts.
   */
  readonly #inodes = new Map<number, Place>();

  watch(filesystems: readonly Filesystem[], pins: readonly Path[]): void {
    this.#filesystems = filesystems;
    this.#byId = new Map();
    this.problem = failureOf(() => this.#diskGroup ??= new Fanotify("handles"))?.message;
    // What cannot be marked, such as a disk that has failed, is left unexplained.
    for (const filesystem of filesystems) failureOf(() => this.#mark(filesystem));
    for (const [path, group] of this.#pinGroups) {
      if (pins.includes(path)) continue;
      group[Symbol.dispose]();
      this.#pinGroups.delete(path);
    }
    for (const path of pins) {
      failureOf(() => {
        if (!this.#pinGroups.has(path)) this.#pinGroups.set(path, new Fanotify("descriptors"));
        this.#pinGroups.get(path)!.mark("filesystem", path, FAN.MODIFY);
      });
    }
  }

  /** fanotify refuses a subvolume, but hears all of a btrfs through its top. */
  #mark(filesystem: Filesystem): void {
    const { point } = filesystem.mounts[0]!;
    using top = filesystem.type === "btrfs"
      ? openDirectoryOn(point, handleOfBtrfsTop())
      : undefined;
    this.#diskGroup?.mark("filesystem", top?.procPath ?? point, EVENTS);
    this.#byId.set(filesystemIdAt(top?.procPath ?? point), filesystem);
  }

  /** Returns whether it had to leave events unread. Without a listener, they are thrown away. */
  read(listener?: WriteListener): boolean {
    const count = this.#diskGroup?.read(
      (event) => listener && this.#hear(event, listener),
      listener ? MAX_EVENTS_PER_READ : Infinity,
    );
    for (const [pin, group] of this.#pinGroups) {
      group.read(({ pid }) => listener?.onPinWrite(pin, pid), MAX_EVENTS_PER_READ);
    }
    return (count ?? 0) >= MAX_EVENTS_PER_READ;
  }

  #hear(event: FanotifyEvent, listener: WriteListener): void {
    if (!(event.mask & EVENTS)) return;
    const handle = event.directory;
    const filesystem = this.#byId.get(filesystemIdOf(handle));
    const directory = filesystem && this.#pathOf(handle, filesystem);
    if (filesystem === undefined || directory === undefined) return;
    const place = { directory, filesystem };
    const { fileHandle } = event;
    this.#remember(inodeOf(handle), place); // Databases sync their directories too.
    if (fileHandle) this.#remember(inodeOf(fileHandle), place);
    if (event.mask & FAN.MODIFY) listener.onWrite(place, event.name, event.pid);
    else if (event.mask & FAN.MOVED_TO) listener.onRename(directory, event.name);
    else listener.onClose(place, event.name, event.pid);
  }

  #remember(inode: number, place: Place): void {
    this.#inodes.delete(inode);
    this.#inodes.set(inode, place);
    if (this.#inodes.size > MAX_INODES) this.#inodes.delete(this.#inodes.keys().next().value!);
  }

  #pathOf(handle: FileHandle, { mounts }: Filesystem, key: string = handle): Path | undefined {
    if (!this.#paths.has(key) && this.#paths.size < MAX_LOOKUPS) {
      const path = mounts.values().map(({ point }) => directoryPathOf(handle, point)).find(Boolean);
      this.#paths.set(key, path);
    }
    return this.#paths.get(key);
  }

  /** Where an inode of one of the filesystems that `isMeant` lies. */
  locate(inode: number, isMeant: (filesystem: Filesystem) => boolean): Place | undefined {
    const known = this.#inodes.get(inode);
    if (known && isMeant(known.filesystem)) return known;
    // No event tells of a file that stays mapped, or that was written before we listened.
    const [filesystem, other] = this.#filesystems.filter((filesystem) =>
      isMeant(filesystem) && OPENS_BY_INODE.includes(filesystem.type)
    );
    if (filesystem === undefined || other !== undefined) return undefined;
    const path = this.#pathOf(handleOfInode(inode), filesystem, `${filesystem.device}:${inode}`);
    return path && { directory: dirname(path), filesystem };
  }

  /** Called once a period, since a directory may have been renamed. */
  forgetPaths(): void {
    this.#paths.clear();
  }

  /**
   * Stops listening to the pins until the next `watch`, since an unread event would keep its pin
   * busy.
   */
  leavePins(): void {
    for (const group of this.#pinGroups.values()) {
      group.unmarkAll("filesystem");
      group.read(() => {});
    }
  }

  [Symbol.dispose](): void {
    for (const group of [this.#diskGroup, ...this.#pinGroups.values()]) group?.[Symbol.dispose]();
    this.#pinGroups.clear();
  }
}
