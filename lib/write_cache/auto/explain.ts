import { quote } from "../../base/escape.ts";
import { isWithin, type Path } from "../../base/path.ts";
import { formatBytes } from "../../base/units.ts";
import type { Locations } from "../../config/locations.ts";
import { isPinMount } from "../../config/pin_names.ts";
import { mountHolding, readMounts } from "../../linux/mounts/mount_table.ts";
import type { Explanation } from "../../protocol/messages.ts";
import type { Measurement, Wear } from "../../protocol/wear.ts";
import { listPins, type PinInfo } from "../status.ts";
import { checkpointAge } from "../warnings.ts";
import { LEAST_SECONDS, perDay, plus } from "../wear/amounts.ts";

const ORIGINS = {
  manual: "by `ramcache pin`",
  configured: "by pinned_paths",
  automatic: "for its rate of writes",
};

function describe(pin: PinInfo): string {
  const size = formatBytes(pin.ram?.ramBytes ?? 0);
  const saving = pin.isScratch ? "never saved" : `on disk as of ${checkpointAge(pin)} ago`;
  return ` ${ORIGINS[pin.origin]}, with ${size} in RAM, ${saving}`;
}

/** What the writes at and below `path` cost their disks a day. Undefined if none was measured. */
export function dailyWearOf(path: Path, { disks, seconds }: Measurement): Wear | undefined {
  const inside = disks.flatMap(({ directories }) => directories)
    .filter((directory) => isWithin(directory.path, path));
  const wear = plus(...inside);
  return wear.bytes > 0 && seconds >= LEAST_SECONDS ? perDay(wear, seconds) : undefined;
}

/** Adds to what the read cache says of `path`, if it is in a pin. Only root learns the details. */
export function explainPinned(path: Path, asRead: Explanation, locations: Locations): Explanation {
  const mount = mountHolding(path, readMounts());
  if (mount === undefined || !isPinMount(mount)) return asRead;
  const pin = listPins(locations).find((pin) => pin.path === mount.point);
  const subject = path === mount.point ? "it" : quote(mount.point);
  const verdict = asRead.verdict === "directory" ? "" : `${asRead.verdict}: `;
  const state = `${subject} is pinned${pin ? describe(pin) : ""}`;
  return { verdict: "pinned", reason: `${state}. Read cache: ${verdict}${asRead.reason}` };
}
