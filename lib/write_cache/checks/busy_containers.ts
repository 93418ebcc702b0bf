// The containers that would keep the wrong copy of a directory, whether or not they have a file open.
import { isWithin, type Path } from "../../base/path.ts";
import { isPinMount } from "../../config/pin_names.ts";
import { type Mount, mountHolding, readMounts } from "../../linux/mounts/mount_table.ts";
import { listMountNamespaces } from "../../linux/mounts/namespaces.ts";
import { containerOf } from "../../linux/process/containers.ts";
import { controlGroupOf } from "../../linux/process/membership.ts";
import { attempt } from "../../linux/process/process.ts";
import { usersOf } from "./known_users.ts";
import { type Place, placeOf, remainingMounts, visiblePaths } from "./other_mounts.ts";

/** A new mount spreads only through a mount that follows ours, and shows all of the directory. */
function wouldMissPin(place: Place, mounts: readonly Mount[]): boolean {
  return visiblePaths(place, mounts).some((path) => {
    const { propagation, root } = mountHolding(path, mounts)!;
    return propagation.length === 0 || !isWithin(place.path, root);
  });
}

/** One process of each container whose mounts are in the way of pinning or unpinning `path`. */
export function containerProcessesAt(path: Path): number[] {
  const own = readMounts();
  const top = mountHolding(path, own);
  if (top === undefined) return [];
  const isInTheWay = (mounts: readonly Mount[]) =>
    isPinMount(top)
      ? remainingMounts(top, own, mounts).length > 0
      : wouldMissPin(placeOf(path, top), mounts);
  return listMountNamespaces().filter(({ ours, mounts }) => !ours && isInTheWay(mounts))
    .flatMap(({ pids }) => pids.find(containerOf) ?? []);
}

/**
 * Podman's containers, and Docker's with `live-restore`, outlive every service of a shutdown, so they
 * would go on writing after the last checkpoint. Their scopes are stopped, since the engine may be
 * gone, and since it would not start at the next boot what it has been told to stop.
 */
export async function endContainersForShutdown(pins: readonly Path[]): Promise<void> {
  const pids = pins.flatMap((path) => [...usersOf(path), ...containerProcessesAt(path)]);
  const scopes = pids.flatMap((pid) =>
    /\/((?:docker|libpod)-[0-9a-f]{64}\.scope)/.exec(controlGroupOf(pid) ?? "")?.[1] ?? []
  );
  if (scopes.length > 0) await attempt(["systemctl", "--no-ask-password", "stop", ...scopes]);
}
