// Freezing a pin's RAM disk. Its keeper and a checkpoint may both want that at once, so each holds a
// shared lock on the filesystem's root meanwhile, and whoever is the last to let go thaws it. If
// that process dies, the kernel frees its lock, and `thawAbandoned` does the rest.
import { Failure } from "../../base/errors.ts";
import type { Locations } from "../../config/locations.ts";
import { type Fd, O, open } from "../../linux/fd.ts";
import { AS_DIRECTORY } from "../../linux/files/beneath.ts";
import { exists, removeFile } from "../../linux/files/fs.ts";
import { unless } from "../../linux/libc.ts";
import { freeze, freezeOnThread, thaw } from "../../linux/mounts/freeze.ts";
import { idsWith, isMountPoint, type RamPaths, ramPaths } from "../store/ram_area.ts";
import { flushRamDisk } from "./write_errors.ts";

/** A claim on a freeze. */
class Claim implements Disposable {
  readonly layers: Fd;

  constructor(readonly paths: RamPaths) {
    this.layers = open(paths.layers, AS_DIRECTORY);
  }

  /**
   * Leaves the note for `thawAbandoned`. It is locked while a freeze takes hold, because older
   * kernels would tell a second caller too early that the filesystem is frozen.
   */
  openNote(): Fd {
    return open(this.paths.frozen, O.WRONLY | O.CREAT);
  }

  [Symbol.dispose](): void {
    using layers = this.layers;
    if (!layers.tryLock("exclusive")) return;
    unless(["EOPNOTSUPP"], () => thaw(layers));
    removeFile(this.paths.frozen);
  }
}

/** For a checkpoint. `read` must not write to the pin, and our own output may lead there. */
export function whileFrozen(paths: RamPaths, read: () => void): void {
  using claim = new Claim(paths);
  // The freeze writes out all that is dirty, so do most of that while nobody waits.
  for (let pass = 0; pass < 2; pass++) flushRamDisk(paths, claim.layers);
  claim.layers.lock("shared");
  {
    using note = claim.openNote();
    note.lock("exclusive");
    freeze(claim.layers);
  }
  read();
  if (freeze(claim.layers)) {
    throw new Failure("another program thawed it while it was being read");
  }
}

/** For the keeper, which makes a pin's writers wait, and must never wait itself. */
export class Brake {
  #claim: Claim | undefined;
  #isWanted = false;
  /** Set while a freeze waits for the writes that are under way. */
  freezing: Promise<void> | undefined;

  constructor(readonly paths: RamPaths) {}

  get isOn(): boolean {
    return this.#claim !== undefined;
  }

  /**
   * The keeper repeats this while it wants the brake, since it does nothing while another process
   * is freezing.
   */
  set(isWanted: boolean): void {
    // Whoever is the last to let go of a filesystem unmounts it, and so writes to it. That could be us.
    this.#isWanted = isWanted && ![this.paths.leaving, this.paths.directLoop].some(exists);
    if (this.freezing) return;
    if (!this.#isWanted) this.#release();
    else if (!this.isOn && isMountPoint(this.paths.layers)) unless(["ENOENT"], () => this.#apply());
  }

  #apply(): void {
    using cleanup = new DisposableStack();
    const claim = cleanup.use(new Claim(this.paths));
    if (!claim.layers.tryLock("shared")) return;
    const note = cleanup.use(claim.openNote());
    if (!note.tryLock("exclusive")) return;
    cleanup.move();
    this.#claim = claim;
    this.freezing = freezeOnThread(claim.layers).then(() => {
      note.close();
      this.freezing = undefined;
      this.set(this.#isWanted);
    });
  }

  #release(): void {
    using _claim = this.#claim;
    this.#claim = undefined;
  }
}

/** Thaws a RAM disk, whichever process has frozen it. */
export function thawRamDisk({ layers }: RamPaths): void {
  using root = isMountPoint(layers) ? open(layers, AS_DIRECTORY) : undefined;
  if (root) thaw(root);
}

/** Ends each freeze whose makers have all died. Returns the pins that are still frozen. */
export function thawAbandoned(locations: Locations): string[] {
  return idsWith(locations, "frozen").filter((id) => {
    const paths = ramPaths(locations, id);
    unless(["ENOENT"], () => new Claim(paths)[Symbol.dispose]());
    return exists(paths.frozen);
  });
}
