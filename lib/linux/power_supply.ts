import { ignoring } from "../base/errors.ts";
import { type Path, toPath } from "../base/path.ts";
import { listDirectory } from "./files/directory.ts";
import { readKernelFile } from "./files/fs.ts";
import { SystemError, unless } from "./libc.ts";

/** A driver may fail with any error, as when its battery has been taken out. */
function attribute(supply: string, name: string): string | undefined {
  return ignoring(SystemError, () => readKernelFile(`${supply}/${name}`).trim());
}

/** Whether the machine runs on a battery of its own. A mouse's battery has the scope "Device". */
export function isOnBattery(directory: Path = toPath("/sys/class/power_supply")): boolean {
  const supplies = (unless(["ENOENT", "EACCES"], () => listDirectory(directory)) ?? [])
    .map(({ name }) => `${directory}/${name}`)
    .filter((supply) => attribute(supply, "scope") !== "Device");
  const isBattery = (supply: string) => /^(Battery|UPS)$/.test(attribute(supply, "type") ?? "");
  const isPluggedIn = supplies.some((one) => !isBattery(one) && Number(attribute(one, "online")));
  return !isPluggedIn &&
    supplies.some((one) => isBattery(one) && attribute(one, "status") === "Discharging");
}
