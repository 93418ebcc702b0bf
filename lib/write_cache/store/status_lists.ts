// Lists with one entry for each path, which `status` shows. They only inform, so failing to read or
// write one stops nothing, and each is empty for anyone but root.
import * as v from "valibot";
import { Failure, ignoring } from "../../base/errors.ts";
import { join, type Path } from "../../base/path.ts";
import { pathSchema } from "../../base/stored.ts";
import type { Locations } from "../../config/locations.ts";
import { lockArea } from "./ram_area.ts";
import { readStored, writeStored } from "./stored_files.ts";

/** This is far more than a machine has pins, and only bounds the file. The oldest entries go first. */
const MAX_ENTRIES = 256;

class StatusList<Entry extends { path: Path }> {
  constructor(
    readonly fileName: string,
    readonly lasts: "until the next boot" | "for good",
    readonly entry: v.GenericSchema<unknown, Entry>,
  ) {}

  #file({ stateDirectory, runtimeDirectory }: Locations): Path {
    return join(this.lasts === "for good" ? stateDirectory : runtimeDirectory, this.fileName);
  }

  read(locations: Locations): Entry[] {
    const format = { versions: [1], schema: v.object({ entries: v.array(this.entry) }) };
    return ignoring(Failure, () => readStored(this.#file(locations), format))?.entries ?? [];
  }

  has(locations: Locations, path: Path): boolean {
    return this.read(locations).some((entry) => entry.path === path);
  }

  put(locations: Locations, entry: Entry): void {
    this.#replace(locations, entry.path, [entry]);
  }

  remove(locations: Locations, path: Path): void {
    if (this.has(locations, path)) this.#replace(locations, path, []);
  }

  #replace(locations: Locations, path: Path, replacements: Entry[]): void {
    ignoring(Failure, () => {
      using _lock = lockArea(locations);
      const others = this.read(locations).filter((entry) => entry.path !== path);
      const entries = [...others, ...replacements].slice(-MAX_ENTRIES);
      writeStored(this.#file(locations), { entries }, { durable: this.lasts === "for good" });
    });
  }
}

/** The directories in which merges have kept files. Most merges run where nobody reads a warning. */
export const KEPT_DIRECTORIES = new StatusList(
  "kept-directories.json",
  "for good",
  v.object({ pin: pathSchema, path: pathSchema, parts: v.array(pathSchema) }),
);

/** The directories that a keeper has emptied and not pinned again. A boot pins the configured ones. */
export const LEFT_UNPINNED = new StatusList(
  "left-unpinned.json",
  "until the next boot",
  v.object({ path: pathSchema, warning: v.string() }),
);

/**
 * The pins whose RAM was lost, and the times that they went back to. The checkpoints of earlier
 * releases do not say when they were taken.
 */
const ROLLBACK = v.object({ path: pathSchema, toEpoch: v.optional(v.number()) });
export type Rollback = v.InferOutput<typeof ROLLBACK>;
export const ROLLBACKS = new StatusList("rollbacks.json", "until the next boot", ROLLBACK);
