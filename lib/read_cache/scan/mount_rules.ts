// Which of the mounts below a root a walk enters. A locked file keeps its mount busy.
import { quote } from "../../base/escape.ts";
import { dirname, isWithin, join, type Path, ROOT } from "../../base/path.ts";
import { type Mount, mountHolding } from "../../linux/mounts/mount_table.ts";
import type { Storage } from "../../linux/mounts/storage.ts";
import { isSnapMount } from "./revisions.ts";
import type { Exclusion } from "./scope.ts";

function visibleMounts(mounts: readonly Mount[]): Mount[] {
  return mounts.filter((mount) =>
    mount.point !== ROOT && mountHolding(mount.point, mounts) === mount
  );
}

/** btrfs subvolumes and bind mounts have the device number of the filesystem that they are of. */
function isOtherFilesystem(mount: Mount, mounts: readonly Mount[]): boolean {
  return mount.device !== mountHolding(dirname(mount.point), mounts)?.device;
}

/** The mount points at which another filesystem begins. */
export function otherFilesystems(mounts: readonly Mount[]): Path[] {
  return visibleMounts(mounts).filter((mount) => isOtherFilesystem(mount, mounts))
    .map(({ point }) => point);
}

/**
 * The kernel does not mark bind mounts. One is recognised by showing only a part of a filesystem,
 * or by repeating an earlier mount.
 */
function isBindMount(mount: Mount, mounts: readonly Mount[]): boolean {
  const option = mount.filesystemOptions.find((one) => one.startsWith("subvol="));
  const whole = mount.type === "btrfs" ? option?.slice("subvol=".length) ?? mount.root : ROOT;
  if (mount.root !== whole) return true;
  // The top level of a btrfs holds subvolumes that have mounts of their own.
  const repeats = ({ root }: Mount) =>
    mount.type === "btrfs" ? isWithin(root, mount.root) : root === mount.root;
  return mounts.slice(0, mounts.indexOf(mount))
    .some((earlier) => earlier.device === mount.device && repeats(earlier));
}

function isChroot({ point }: Mount, mounts: readonly Mount[]): boolean {
  return mounts.some((other) => other.type === "proc" && other.point === join(point, "proc"));
}

/** The mounts that a walk must not enter. */
export function mountExclusions(
  mounts: readonly Mount[],
  storage: (mount: Mount) => Storage,
  stayOnFilesystem: boolean,
): Exclusion[] {
  const describe = (mount: Mount) => {
    if (isSnapMount(mount)) return "a snap";
    if (isOtherFilesystem(mount, mounts)) {
      const kind = storage(mount);
      if (kind !== "fixed") return `a ${kind} filesystem`;
      if (stayOnFilesystem) return "another filesystem";
    }
    if (mount.type === "zfs" && mount.source.includes("@")) return "a snapshot";
    if (isChroot(mount, mounts)) return "a chroot";
    return isBindMount(mount, mounts) ? "a bind mount" : undefined;
  };
  return visibleMounts(mounts).flatMap((mount) => {
    const [path, what] = [mount.point, describe(mount)];
    return what
      ? { path, reason: `${quote(path)} is ${what} that include_paths does not name` }
      : [];
  });
}
