// The kernel's limit on locked memory, raised where we are allowed to.
import { formatBytes } from "../../base/units.ts";
import type { Config } from "../../config/schema.ts";
import { sizeInBytes } from "../../config/size.ts";
import { childrenMayLockFreely, raiseLimit } from "../../linux/limits.ts";

/**
 * How much may be locked. The kernel applies the limit to each process; we apply it to all workers
 * together, which is what whoever set it meant.
 */
export function lockableBytes(config: Config, totalRamBytes: number): number {
  if (childrenMayLockFreely()) return Infinity;
  const wanted = totalRamBytes + sizeInBytes(config.memlock_limit_reserve, totalRamBytes);
  return raiseLimit(
    "lockedBytes",
    Math.max(wanted, sizeInBytes(config.memlock_limit_min, totalRamBytes)),
  );
}

export function memlockWarning(limitBytes: number): string {
  return `The memlock limit (ulimit -l) allows only ${
    formatBytes(limitBytes)
  }. To lock more, run as ` +
    "root, or raise memlock in /etc/security/limits.conf (LimitMEMLOCK= in a systemd unit)";
}
