import { Failure, failureOf } from "../base/errors.ts";
import { display } from "../base/escape.ts";
import { log } from "../base/output/log.ts";
import type { Path } from "../base/path.ts";
import { loadConfig, type LoadedConfig } from "../config/load.ts";
import type { Locations } from "../config/locations.ts";
import type { Config } from "../config/schema.ts";
import { type Warning, warningFrom } from "../protocol/warning.ts";

/** The config of a running controller: the last good one, and what is wrong with the file now. */
export class LiveConfig {
  #loaded: LoadedConfig;
  #error: Failure | undefined;

  /** At the start there is no last good config, so a bad one throws. */
  constructor(readonly locations: Locations) {
    this.#loaded = loadConfig(locations);
    if (this.#loaded.notice !== undefined) log.info(this.#loaded.notice);
  }

  get config(): Config {
    return this.#loaded.config;
  }

  get file(): Path | undefined {
    return this.#loaded.file;
  }

  get warnings(): Warning[] {
    if (this.#error === undefined) return this.#loaded.warnings.map((text) => ({ text }));
    return [warningFrom(this.#error, (cause) => `Keeping the last good config: ${cause}`)];
  }

  /** Returns whether the settings have changed. */
  reload(): boolean {
    const before = this.#loaded;
    this.#error = failureOf(() => {
      this.#loaded = this.#load();
    });
    const { config, notice } = this.#loaded;
    if (notice !== undefined && notice !== before.notice) log.info(notice);
    return JSON.stringify(config) !== JSON.stringify(before.config);
  }

  /**
   * An editor that is saving leaves the file empty or missing for a moment. That counts as an
   * error, and not as a wish for the defaults.
   */
  #load(): LoadedConfig {
    const loaded = loadConfig(this.locations);
    const previous = this.#loaded.file;
    if (previous !== undefined && loaded.file === undefined) {
      throw new Failure(`${display(previous)} is gone`);
    }
    if (loaded.file !== undefined && loaded.isEmpty && !this.#loaded.isEmpty) {
      throw new Failure(`${display(loaded.file)} is empty`);
    }
    return loaded;
  }
}
