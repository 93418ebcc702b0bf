// `pin --save` and `unpin --save`.
import { ActionFailure, failureOf } from "../base/errors.ts";
import type { Path } from "../base/path.ts";
import type { Draft } from "../config/draft.ts";
import type { Locations } from "../config/locations.ts";
import { checkEditable, previewConfig } from "../config/save.ts";
import type { PinnedPath } from "../config/schema.ts";
import { checkNotNested } from "../write_cache/checks/eligibility.ts";
import { entryOf, resolveEntry, resolveSettings } from "../write_cache/keeper/settings.ts";
import { saveConfig } from "./saving.ts";

function savedPins({ config }: Draft): Path[] {
  return resolveSettings(config).pinned_paths;
}

/**
 * Fails if the entries could not be saved. Call it before anything is pinned, with paths that have
 * no links in them.
 */
export function checkSavable(locations: Locations, entries: readonly PinnedPath[]): void {
  checkEditable(locations);
  const draft = previewConfig(locations);
  for (const entry of entries) {
    const others = savedPins(draft).filter((other) => other !== entry.path);
    const refusal = failureOf(() => checkNotNested(entry.path, others));
    if (refusal) throw new ActionFailure("pin", entry.path, refusal.message);
    putEntry(draft, entry);
  }
}

/** An entry that is already there keeps the settings that the new one does not give. */
function putEntry(draft: Draft, entry: PinnedPath): void {
  const saved = entryOf(resolveSettings(draft.config), entry.path);
  const given = Object.entries(entry).filter(([, value]) => value !== undefined);
  const merged = { ...saved, ...Object.fromEntries(given), path: entry.path };
  // Whoever asks for an interval wants checkpoints.
  if (entry.sync_interval_seconds !== undefined) delete merged.scratch;
  if (JSON.stringify(merged) === JSON.stringify(saved)) return;
  draft.removePaths("write_cache.pinned_paths", (other) => resolveEntry(other) === entry.path);
  draft.addPin(merged);
}

export async function savePins(
  locations: Locations,
  entries: readonly PinnedPath[],
): Promise<void> {
  await saveConfig(locations, (draft) => entries.forEach((entry) => putEntry(draft, entry)));
}

/**
 * Removes the entries with these `spellings`, or else all of them. Returns whether there was one.
 */
export async function forgetPins(
  locations: Locations,
  spellings?: readonly Path[],
): Promise<boolean> {
  const matches = (entry: Path) =>
    spellings?.some((path) => [entry, resolveEntry(entry)].includes(path)) ?? true;
  const { changes } = await saveConfig(
    locations,
    (draft) => draft.removePaths("write_cache.pinned_paths", matches),
  );
  return changes.length > 0;
}
