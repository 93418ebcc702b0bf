// The mounts on a pinned directory: its view, and barriers above or below that. At no moment does the
// stack show the disk copy while that is not the truth.
import { basename, dirname, type Path } from "../../base/path.ts";
import { barrierSource, viewedPin } from "../../config/pin_names.ts";
import { type Fd, O, openAt } from "../../linux/fd.ts";
import { NOT_THERE } from "../../linux/files/beneath.ts";
import { openExactly } from "../../linux/files/resolve.ts";
import { statCached } from "../../linux/files/stat.ts";
import { unless } from "../../linux/libc.ts";
import { Barrier } from "../../linux/mounts/fuse_barrier.ts";
import { type Mount, mountHolding, readMounts } from "../../linux/mounts/mount_table.ts";
import {
  attach,
  attachBeneath,
  attachOn,
  detach,
  detachMount,
  type MountPoint,
} from "../../linux/mounts/mounting.ts";
import { Busy } from "../checks/busy_processes.ts";
import type { PinRecord } from "../store/records.ts";
import { Sandboxes } from "./sandboxes.ts";

export function isMountOf({ id }: PinRecord, mount: Mount): boolean {
  return viewedPin(mount) === id || mount.source === barrierSource(id);
}

/** The pin's own mounts at its path, top first. */
export function mountsOf(record: PinRecord, mounts: readonly Mount[] = readMounts()): Mount[] {
  const { path } = record;
  const stack: Mount[] = [];
  for (let mount = mountHolding(path, mounts); mount?.point === path;) {
    stack.push(mount);
    const { parentId } = mount;
    mount = mounts.find((below) => below.id === parentId && !stack.includes(below));
  }
  return stack.filter((mount) => isMountOf(record, mount));
}

/** The overlay or the bind mount through which programs see the pin. */
export function viewOf(record: PinRecord, mounts?: readonly Mount[]): Mount | undefined {
  return mountsOf(record, mounts).find(viewedPin);
}

export class MountStack implements MountPoint, Disposable {
  readonly parent: Fd;
  readonly name: Path;
  readonly path: Path;
  readonly sandboxes: Sandboxes;

  constructor(readonly record: PinRecord) {
    this.path = record.path;
    this.sandboxes = new Sandboxes(this.path);
    this.name = basename(this.path);
    this.parent = openExactly(dirname(this.path), O.PATH | O.DIRECTORY);
  }

  newBarrier(): Barrier {
    return new Barrier(barrierSource(this.record.id), this.path, this.record.copy?.isFile);
  }

  /** How many barriers lie on top, above the view if there is one. */
  #barriersOnTop(): number {
    const mounts = readMounts();
    const own = mountsOf(this.record, mounts);
    if (own.length > 0 && own[0] !== mountHolding(this.path, mounts)) {
      throw new Busy("something else is mounted on it", true, [], "Unmount that, and try again");
    }
    const viewAt = own.findIndex(viewedPin);
    return viewAt < 0 ? own.length : viewAt;
  }

  /** Puts a barrier on top, at which every program that looks the path up has to wait. */
  cover(barrier: Barrier): void {
    using mount = barrier.newMount();
    // A dead barrier left below ours would show for an instant when ours goes.
    if (this.#barriersOnTop() > 0 && attachBeneath(mount, this)) detach(this);
    else attach(mount, this);
    this.sandboxes.restore();
  }

  /** `cover`, for a directory that is no mount point yet, and that its owner can still move. */
  coverDirectory(barrier: Barrier, directory: Fd): void {
    using mount = barrier.newMount();
    this.sandboxes.remember();
    attachOn(mount, directory);
    this.sandboxes.restore();
    // A mount point cannot be renamed, so if the barrier is here now it stays here.
    using found = unless(NOT_THERE, () => openAt(this.parent, this.name, O.PATH | O.NOFOLLOW));
    const idOf = (file: Fd) => statCached(file.procPath, { follow: true }).mountId;
    if (found && idOf(found) === idOf(mount) && this.#barriersOnTop() > 0) return;
    detachMount(mount);
    throw new Busy("it has just been moved", true, [], "Try again by its new name");
  }

  /** Removes the barriers on top. */
  uncover(): void {
    for (let barriers = this.#barriersOnTop(); barriers > 0; barriers--) detach(this);
    this.sandboxes.restore();
  }

  /**
   * Where the kernel can slide no mount under another, the barrier stays below as a floor.
   * `complete` adds the mounts below the view, if possible before any program can see it.
   */
  replaceBarrier(view: Fd, complete: () => void): void {
    this.sandboxes.remember();
    if (attachBeneath(view, this)) {
      complete();
      detach(this);
    } else {
      for (let barriers = this.#barriersOnTop(); barriers > 1; barriers--) detach(this);
      attach(view, this);
      complete();
    }
    this.sandboxes.restore();
  }

  [Symbol.dispose](): void {
    this.parent.close();
  }
}
