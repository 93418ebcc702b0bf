// What to say about keys that are not settings.
import { distance as editDistance } from "fastest-levenshtein";

/**
 * Keys of the Python RamCache Controller that mean nothing here. It has had over a hundred, in
 * families that grow with its releases. No family is near one of our keys, so a typo still shows.
 */
const RETIRED_KEYS: readonly RegExp[] = [
  // Its budget.
  /^(base_target_ratio|reduce_thresholds|adaptive_memory_reserve)$/,
  /^(target_(grow|shrink|initial|max)|max_selection_budget|low_ram)_/,
  /^((fast|rapid|psi)_memory|memory_(monitor|pressure))_/,
  // Its ranking, with an allowance for each application.
  /^(small_files_share_percent|selection_small_update_threshold|persistence_interval_seconds)$/,
  /^(learn|learning|process_learning)_/,
  /_(budget_bytes|max_files)$/,
  // Its scan.
  /^(auto_include_common_app_paths|cross_filesystem_include_roots|max_pending_fs_events)$/,
  /^(incremental_rescan_interval_seconds|prefer_fanotify_filesystem_watch|watch_attribute_events)$/,
  // Its workers and its installer.
  /(^|_)worker_/,
  /^(vmtouch_(start|stop)_stagger_seconds|vmtouch_binary|config_version)$/,
];

export function isRetiredKey(key: string): boolean {
  return /^\w{1,64}$/.test(key) && RETIRED_KEYS.some((family) => family.test(key));
}

/** Compares last parts only, so that a key at the wrong level finds its home. */
export function nearestKey(key: string, keys: readonly string[]): string {
  const lastPart = (dotted: string) => dotted.slice(dotted.lastIndexOf(".") + 1).slice(0, 64);
  const distances = keys.map((valid) => editDistance(lastPart(key).toLowerCase(), lastPart(valid)));
  return keys[distances.indexOf(Math.min(...distances))]!;
}
