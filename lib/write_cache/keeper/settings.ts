import { Failure, ignoring } from "../../base/errors.ts";
import type { Path } from "../../base/path.ts";
import { isPinMount } from "../../config/pin_names.ts";
import type { Config, PinnedPath } from "../../config/schema.ts";
import { readMounts } from "../../linux/mounts/mount_table.ts";
import { isRemote } from "../../linux/mounts/remote.ts";
import { resolveTrusted } from "../checks/eligibility.ts";

/** The write cache's settings, with canonical paths. */
export interface Settings extends Omit<Config["write_cache"], "pinned_paths"> {
  pinned_paths: Path[];
  /** The entries of `pinned_paths`, each with its own settings. */
  pinEntries: PinnedPath[];
}

export function entryOf(settings: Settings, pin: Path): PinnedPath | undefined {
  return settings.pinEntries.findLast(({ path }) => path === pin);
}

export function syncIntervalOf(settings: Settings, pin: Path): number {
  return entryOf(settings, pin)?.sync_interval_seconds ?? settings.sync_interval_seconds;
}

/** A path that cannot be resolved is returned as it is spelled, and `pin` then tells why. */
export function resolveEntry(path: Path): Path {
  // A server may be gone, and the next checkpoint must not wait for it.
  const mounts = readMounts().filter((mount) => !isPinMount(mount));
  return ignoring(Failure, () => resolveTrusted(path, (place) => isRemote(place, mounts))) ?? path;
}

/** The write cache's settings, with the paths as the kernel would name them now. */
export function resolveSettings({ write_cache: settings }: Config): Settings {
  const pinEntries = settings.pinned_paths.map((entry) => ({
    ...entry,
    path: resolveEntry(entry.path),
  }));
  return {
    ...settings,
    pinEntries,
    pinned_paths: [...new Set(pinEntries.map(({ path }) => path))],
    auto_pin_roots: [...new Set(settings.auto_pin_roots.map(resolveEntry))],
  };
}
