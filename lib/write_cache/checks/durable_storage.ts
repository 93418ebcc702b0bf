// A checkpoint is worth something only on storage that outlasts a power cut, and is still there when
// the pins are written back at shutdown.
import { quote } from "../../base/escape.ts";
import { isWithin, type Path, ROOT } from "../../base/path.ts";
import { SYSTEM_RAM_LOGS } from "../../config/other_tools/system_ram_logs.ts";
import { backingMounts, ramHolding, upperLayerOf } from "../../linux/mounts/backing.ts";
import { readNetdevPoints } from "../../linux/mounts/fstab.ts";
import { type Mount, mountHolding } from "../../linux/mounts/mount_table.ts";
import { Refusal } from "../store/refusal.ts";

const USE_A_DISK = "Move it to a local disk, and pin it there";

export function checkNoSystemRamLog(path: Path, holder: Mount, mounts: readonly Mount[]): void {
  for (const mount of [holder, ...mounts.filter(({ point }) => isWithin(point, path))]) {
    const log = SYSTEM_RAM_LOGS.find(({ hasMade }) => hasMade(mount, mounts));
    if (log === undefined) continue;
    throw new Refusal(
      `${log.name} already keeps ${mount.point === path ? "it" : quote(mount.point)} in RAM`,
      `To take over from it, run \`sudo ramcache migrate\`, then ${log.turnOff}`,
    );
  }
}

function checkOverlay(mount: Mount, mounts: readonly Mount[]): void {
  const upper = upperLayerOf(mount);
  if (upper === undefined) return;
  if (mount.filesystemOptions.some((option) => /^(fsync=)?volatile$/.test(option))) {
    throw new Refusal("it is on a volatile overlay, which never flushes to its disk", USE_A_DISK);
  }
  // An initramfs that makes the root read-only in this way may leave its tmpfs behind.
  if (mount.point === ROOT && mountHolding(upper, mounts) === mount) {
    throw new Refusal(
      `it is on an overlay whose upper layer ${quote(upper)} is out of sight, and may be in RAM`,
      USE_A_DISK,
    );
  }
}

/** Without its record, nothing would look for a pin's checkpoint after a power cut. */
export function checkRecordsLast(stateDirectory: Path, mounts: readonly Mount[]): void {
  const mount = mountHolding(stateDirectory, mounts);
  if (mount === undefined || !backingMounts(mount, mounts).some(ramHolding)) return;
  throw new Refusal(
    `ramcache would keep its record in ${quote(stateDirectory)}, which is in RAM`,
    "Mount a directory of a local disk there",
  );
}

export function checkDurable(mount: Mount, mounts: readonly Mount[]): void {
  const backing = backingMounts(mount, mounts);
  const ram = backing.map(ramHolding).find((name) => name !== undefined);
  if (ram !== undefined) {
    throw new Refusal(
      `its filesystem is itself in RAM (${ram}), so no checkpoint would outlast a power cut`,
      USE_A_DISK,
    );
  }
  checkOverlay(mount, mounts);
  // The root filesystem stays to the end, whatever its options say.
  const devices = backing.map(({ device }) => device)
    .filter((device) => device !== mountHolding(ROOT, mounts)?.device);
  const netdevPoints = readNetdevPoints();
  const remote = mounts.find(({ point, device }) =>
    devices.includes(device) && netdevPoints.includes(point)
  );
  if (remote !== undefined) {
    throw new Refusal(
      `${quote(remote.point)} is mounted with _netdev, so a shutdown would take its disk away ` +
        "before the pin is written back",
      USE_A_DISK,
    );
  }
}
