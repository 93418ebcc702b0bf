// What `pin` would say, asked without the lock and without changing anything.
import { failureOf } from "../../base/errors.ts";
import { quote } from "../../base/escape.ts";
import { isWithin, type Path } from "../../base/path.ts";
import type { Locations } from "../../config/locations.ts";
import { isPinMount } from "../../config/pin_names.ts";
import type { PinnedPath } from "../../config/schema.ts";
import { mountHolding, readMounts } from "../../linux/mounts/mount_table.ts";
import { openTarget } from "../store/disk.ts";
import { FOR_OVERLAYS } from "../store/filesystems.ts";
import { Refusal } from "../store/refusal.ts";
import { checkContents, checkTarget, resolveTarget } from "./eligibility.ts";
import { whySystemTree } from "./system_directories.ts";

/**
 * Says why `pin` would refuse an entry of pinned_paths, once the `others` are pinned. A directory
 * that we may not look into counts as fine.
 */
export function predictRefusal(
  entry: PinnedPath,
  locations: Locations,
  others: readonly Path[],
): Refusal | undefined {
  const failure = failureOf(() => {
    const path = resolveTarget(entry.path, "configured");
    if (readMounts().some((mount) => isPinMount(mount) && mount.point === path)) return;
    checkTarget(path, locations, others, entry.except);
    using target = openTarget(path);
    checkContents(target, () => {}, undefined, entry.except);
  });
  return failure instanceof Refusal ? failure : undefined;
}

/** Says why an entry of auto_pin_roots can have no effect, if that is so. */
export function whyNothingToPinIn(root: Path): string | undefined {
  const mounts = readMounts().filter((mount) => !isPinMount(mount));
  const types = [mountHolding(root, mounts), ...mounts.filter(({ point }) => isWithin(point, root))]
    .flatMap((mount) => mount?.type ?? []);
  const reason = whySystemTree(root) ??
    (types.some((type) => FOR_OVERLAYS.includes(type)) ? undefined : `it is on ${types[0]}`);
  return reason && `nothing in ${quote(root)} can be pinned: ${reason}. Remove the entry`;
}
