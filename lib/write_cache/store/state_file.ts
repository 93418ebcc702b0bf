// A value that a long-running process keeps in the state directory. A file that could not be read may
// be a newer release's, so it is never replaced. The value then lasts only as long as the process.
import { failureOf } from "../../base/errors.ts";
import { dirname, join, type Path } from "../../base/path.ts";
import type { Format } from "../../base/stored.ts";
import type { Locations } from "../../config/locations.ts";
import { ensureDirectory, removeFile } from "../../linux/files/fs.ts";
import { readStored, writeStored } from "./stored_files.ts";

export class StateFile<T extends object> {
  /** Why the file could not be read, or why its last change failed. */
  problem: string | undefined;
  readonly #file: Path;
  readonly #wasReadable: boolean;

  /** `value` holds until the file has been read, and if there is none. */
  constructor({ stateDirectory }: Locations, name: string, format: Format<T>, public value: T) {
    this.#file = join(stateDirectory, name);
    this.problem = failureOf(() => this.value = readStored(this.#file, format) ?? value)?.message;
    this.#wasReadable = this.problem === undefined;
  }

  save(): void {
    this.#change(() => {
      ensureDirectory(dirname(this.#file), 0o700);
      writeStored(this.#file, this.value);
    });
  }

  remove(): void {
    this.#change(() => removeFile(this.#file));
  }

  #change(action: () => unknown): void {
    if (this.#wasReadable) this.problem = failureOf(action)?.message;
  }
}
