import { isWithin, type Path, ROOT } from "../../base/path.ts";

/** The paths that the read cache has been told to let go of. */
export class ReleasedPaths {
  /** Released by `ramcache release`, until `resume`. */
  readonly #byUser = new Set<Path>();
  /** Released by another ramcache command, while it mounts or unmounts there. */
  readonly #suspended = new Set<{ path: Path }>();

  /** Everything is released, until the machine has woken. */
  isHibernating = false;
  /** Places that are under a newer mount, or on a server that does not answer. */
  unreachable: readonly Path[] = [];

  get byUser(): Path[] {
    return [...this.#byUser];
  }

  get all(): Path[] {
    const suspended = [...this.#suspended].map(({ path }) => path);
    return [...this.#byUser, ...suspended, ...this.isHibernating ? [ROOT] : []];
  }

  /** Where no file may be opened. */
  get untouchable(): Path[] {
    return [...this.all, ...this.unreachable];
  }

  get isSuspending(): boolean {
    return this.#suspended.size > 0;
  }

  get everything(): boolean {
    return this.isHibernating || this.#byUser.has(ROOT);
  }

  /** A scan would keep directories open, or miss what is mounted meanwhile. */
  get blocksScanning(): boolean {
    return this.everything || this.isSuspending;
  }

  covering(path: Path): Path | undefined {
    return this.all.find((one) => isWithin(path, one));
  }

  release(path: Path): void {
    this.#byUser.add(path);
  }

  resume(): void {
    this.#byUser.clear();
    this.isHibernating = false;
  }

  /** Returns the way to end the suspension. */
  suspend(path: Path): () => void {
    const entry = { path };
    this.#suspended.add(entry);
    return () => this.#suspended.delete(entry);
  }
}
