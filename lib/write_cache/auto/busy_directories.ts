import * as v from "valibot";
import { normalize, type Path } from "../../base/path.ts";
import { pathSchema } from "../../base/stored.ts";
import type { Locations } from "../../config/locations.ts";
import { StateFile } from "../store/state_file.ts";

const SCHEMA = v.object({
  directories: v.array(v.pipe(pathSchema, v.check((path) => path === normalize(path)))),
});

/** The hot directories that were busy, kept for the next start and the next boot. */
export class BusyDirectories extends StateFile<{ directories: Path[] }> {
  constructor(locations: Locations) {
    super(locations, "busy-directories.json", { versions: [1], schema: SCHEMA }, {
      directories: [],
    });
  }

  get directories(): Path[] {
    return this.value.directories;
  }

  /** Touches the disk only for a change. */
  replace(directories: Path[]): void {
    if (directories.join("\0") === this.directories.join("\0")) return;
    this.value = { directories };
    if (directories.length > 0) this.save();
    else this.remove();
  }
}
