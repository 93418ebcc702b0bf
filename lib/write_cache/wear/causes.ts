// The wear that no pin helps, each with the change that would. Nothing here makes that change.
import { display, shellWord } from "../../base/escape.ts";
import type { Path } from "../../base/path.ts";
import { exists } from "../../linux/files/fs.ts";
import type { Mount } from "../../linux/mounts/mount_table.ts";
import { disksOfSwap, hasExt4Journal, readSwapAreas } from "../../linux/mounts/storage.ts";
import { containerKeptIn } from "../../linux/process/containers.ts";
import type { Cause } from "../../protocol/wear_report.ts";
import { listFilesystems } from "./filesystems.ts";
import type { PlaceWear } from "./places.ts";

/** Twelve times ext4's own. A power cut then costs less than it does in a pin. */
const ADVISED_COMMIT_SECONDS = 60;
const DEFAULT_COMMIT_SECONDS = 5;
/** The firmware's partition is hardly ever read. */
const WITH_ACCESS_TIMES = ["ext2", "ext3", "ext4", "xfs", "btrfs", "f2fs"];
/** Raspberry Pi OS makes this file again at every boot. */
const DPHYS_SWAPFILE = "/var/swap";
const CONTAINER_LOG = /(-json|^container|^ctr)\.log$/;

function remount({ point }: Mount, option: string): string {
  return `sudo mount -o remount,${option} ${
    shellWord(point)
  }, and add ${option} to its line in /etc/fstab`;
}

export function causesOfMount(mount: Mount, hasJournal: boolean): Cause[] {
  const options = [...mount.options, ...mount.filesystemOptions];
  const point = display(mount.point);
  const causes: Cause[] = [];
  if (
    WITH_ACCESS_TIMES.includes(mount.type) && !options.some((it) => /^(noa|lazy)time$/.test(it))
  ) {
    const when = options.includes("relatime") ? "once a day, and after each change" : "every time";
    causes.push({
      cause: "access_times",
      problem: `Reading a file on ${point} writes its access time, ${when}.`,
      change: remount(mount, "noatime"),
    });
  }
  const seconds = Number(options.find((it) => it.startsWith("commit="))?.split("=")[1]) ||
    DEFAULT_COMMIT_SECONDS;
  if (hasJournal && seconds < ADVISED_COMMIT_SECONDS) {
    causes.push({
      cause: "commit_interval",
      problem: `${point} commits its journal every ${seconds} s. At ${ADVISED_COMMIT_SECONDS} s, ` +
        "a power cut loses up to a minute of unsynced writes.",
      change: remount(mount, `commit=${ADVISED_COMMIT_SECONDS}`),
    });
  }
  return causes;
}

export function causeOfSwap(path: Path, isByDphys: boolean): Cause {
  const forGood = isByDphys ? "sudo systemctl disable dphys-swapfile" : "take it out of /etc/fstab";
  return {
    cause: "swap",
    problem: `${display(path)} is swap on this disk. Swap on zram (zram-generator) writes nothing.`,
    change: `sudo swapoff ${shellWord(path)}, and ${forGood}`,
  };
}

/** A limit on the log's size saves no write, and a new default applies only to new containers. */
function causesOfContainer({ path, parts }: PlaceWear): Cause[] {
  const isLog = parts.some(({ files }) => files.some((name) => CONTAINER_LOG.test(name)));
  const container = isLog ? containerKeptIn(path.replace(/\/userdata$/, "") as Path) : undefined;
  return container === undefined ? [] : [{
    cause: "container_log",
    problem: `The container ${container.name} has a log of its own. In the journal, a pin on ` +
      "/var/log would cover it.",
    change: `create it again with \`${container.engine} run --log-driver journald\`, or in ` +
      "Compose with `logging: {driver: journald}`",
  }];
}

export function causesOn(
  disk: Path,
  places: readonly PlaceWear[],
  mounts: readonly Mount[],
): Cause[] {
  const filesystems = listFilesystems(mounts).filter(({ disks }) => disks.includes(disk));
  // fstab has the line of a filesystem or a subvolume, and a bind mount only repeats that.
  const topMounts = filesystems.flatMap(({ mounts }) =>
    mounts.filter(({ root, type }) => root === "/" || type === "btrfs")
      .sort((a, b) => a.point.length - b.point.length).slice(0, 1)
  );
  const swap = readSwapAreas().filter((area) => disksOfSwap(area, mounts).includes(disk));
  const hasDphys = exists("/etc/dphys-swapfile" as Path);
  return [
    ...places.flatMap(causesOfContainer),
    ...swap.map(({ path }) => causeOfSwap(path, hasDphys && path === DPHYS_SWAPFILE)),
    ...topMounts.flatMap((mount) => causesOfMount(mount, hasExt4Journal(mount))),
  ];
}
