// The containers that would keep the wrong copy of a directory, whether or not they have a file open.
import { isWithin, type Path } from "../../base/path.ts";
import { isPinMount } from "../../config/pin_names.ts";
import { type Mount, mountHolding, readMounts } from "../../linux/mounts/mount_table.ts";
import { listMountNamespaces } from "../../linux/mounts/namespaces.ts";
import { containerOf } from "../../linux/process/containers.ts";
import { type Place, placeOf, remainingMounts, visiblePaths } from "./other_mounts.ts";

/** A new mount spreads only through a mount that follows ours, and shows all of the directory. */
function wouldMissPin(place: Place, mounts: readonly Mount[]): boolean {
  return visiblePaths(place, mounts).some((path) => {
    const { propagation, root } = mountHolding(path, mounts)!;
    return propagation.length === 0 || !isWithin(place.path, root);
  });
}

/** The processes of each container whose mounts are in the way of pinning or unpinning `path`. */
export function containersAt(path: Path): number[][] {
  const own = readMounts();
  const top = mountHolding(path, own);
  if (top === undefined) return [];
  const isInTheWay = (mounts: readonly Mount[]) =>
    isPinMount(top)
      ? remainingMounts(top, own, mounts).length > 0
      : wouldMissPin(placeOf(path, top), mounts);
  return listMountNamespaces().filter(({ ours, mounts }) => !ours && isInTheWay(mounts))
    .map(({ pids }) => pids.filter(containerOf)).filter((pids) => pids.length > 0);
}
