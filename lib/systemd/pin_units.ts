// The units that bring pinned directories through boot, shutdown and suspend.
import { type Path, ROOT, toText } from "../base/path.ts";
import { STATE_DIRECTORY } from "../config/locations.ts";
import type { Unit } from "./unit_file.ts";

// A running unit outlives upgrades, so these names can never change.
export const START_PINS_COMMAND = "internal-start-pins";
export const STOP_PINS_COMMAND = "internal-stop-pins";

export const HARDENING =
  `# As for the controller: nothing that makes a private mount namespace, and no RuntimeDirectory=.
RestrictAddressFamilies=AF_UNIX
NoNewPrivileges=yes
LockPersonality=yes
RestrictRealtime=yes
`;

/**
 * The units of Armbian and OpenMediaVault mount over /var/log early in a boot, and Armbian's takes
 * any zram device that has no size yet. So our units come after them. DietPi needs no entry: its
 * tmpfs is part of local-fs.target, and its service comes after sysinit.target, and so after us.
 */
const SYSTEM_RAM_LOG_UNITS =
  "armbian-zram-config.service armbian-ramlog.service omv-writecache-setup.service";

export const PINS_UNIT: Unit = {
  name: "ramcache-pins.service",
  wantedBy: ["sysinit.target"],
  // A restart would unpin everything.
  activation: "start",
  text: (executable) =>
    `[Unit]
Description=ramcache: pinned directories
Documentation=man:ramcache(1)
# Started when the disks are mounted and before anything uses them, and so stopped in between too.
DefaultDependencies=no
After=local-fs.target systemd-remount-fs.service systemd-journald.service
After=${SYSTEM_RAM_LOG_UNITS}
RequiresMountsFor=${executable} ${STATE_DIRECTORY}
Before=sysinit.target systemd-journal-flush.service systemd-tmpfiles-setup.service
Before=systemd-update-utmp.service shutdown.target
# These write to /var/log as early as they can, which would conflict with a checkpoint of it.
Before=cloud-init-local.service cloud-init-main.service plymouth-read-write.service
Conflicts=shutdown.target

[Service]
Type=oneshot
RemainAfterExit=yes
# Whatever becomes of the start, the unit has to be active, or it would not be stopped.
ExecStart=-${executable} ${START_PINS_COMMAND}
ExecStop=${executable} ${STOP_PINS_COMMAND}
# Each sign of progress extends this, so it only ends a hang.
TimeoutSec=3min
NotifyAccess=exec
# Until it has finished, RAM holds the only copy of some data.
OOMScoreAdjust=-900
${HARDENING}`,
};

/**
 * For the transient unit of a keeper. A shutdown stops it after all that may write to its pins, and
 * before it unmounts their disk, which is mounted at `point`.
 */
export function keeperProperties(point: Path | undefined): string[] {
  const quoted = point && point !== ROOT && `"${toText(point).replace(/["\\]/g, "\\$&")}"`;
  return [
    "DefaultDependencies=no",
    `After=local-fs.target systemd-journald.service ${SYSTEM_RAM_LOG_UNITS}`,
    `Before=sysinit.target systemd-journal-flush.service shutdown.target ${PINS_UNIT.name}`,
    "Conflicts=shutdown.target",
    // A disk that fstab calls `nofail` is no part of local-fs.target.
    ...quoted ? [`RequiresMountsFor=${quoted}`] : [],
    "KillMode=process", // a merge must not end with the keeper that began it
    "TimeoutStopSec=3min", // each sign of progress extends this
    "NotifyAccess=main",
  ];
}

export const SLEEP_UNIT: Unit = {
  name: "ramcache-sleep.service",
  wantedBy: ["sleep.target"],
  activation: "none",
  text: (executable) =>
    `[Unit]
Description=ramcache: checkpoint before sleep
Documentation=man:ramcache(1)
# The battery may run out before the machine wakes.
Before=sleep.target

[Service]
Type=oneshot
ExecStart=${executable} sync
# A failing disk must not keep a closed laptop awake for ever.
TimeoutStartSec=5min
${HARDENING}`,
};
