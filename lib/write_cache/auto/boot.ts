// The pins' start before the machine's services, and their end after them.
import { setTimeout as sleep } from "node:timers/promises";
import { Failure } from "../../base/errors.ts";
import { quote } from "../../base/escape.ts";
import { log } from "../../base/output/log.ts";
import { overlaps, type Path } from "../../base/path.ts";
import { loadConfig } from "../../config/load.ts";
import type { Locations } from "../../config/locations.ts";
import { sizeInBytes } from "../../config/size.ts";
import { readMemInfo } from "../../linux/memory/meminfo.ts";
import { readAwaitedMounts } from "../../linux/mounts/fstab.ts";
import { startForgottenContainers } from "../../systemd/restart_containers.ts";
import { performTask } from "../keeper/pin_task.ts";
import { askForMoreTime, runPinTask } from "../keeper/pin_task_process.ts";
import { writeBackAll } from "../keeper/save_everything.ts";
import { resolveSettings } from "../keeper/settings.ts";
import { logResult } from "../keeper/steps.ts";
import { listPins } from "../status.ts";
import { readRecords } from "../store/records.ts";
import { countingAsOurs } from "../wear/recorder.ts";
import { BusyDirectories } from "./busy_directories.ts";
import { Policy } from "./policy.ts";

/** For a disk that the boot itself does not wait for: one that fstab calls `nofail`. */
const DISK_WAIT_MS = 20_000;

async function waitForDisks(paths: readonly Path[]): Promise<void> {
  const deadline = performance.now() + DISK_WAIT_MS;
  const missing = () => readAwaitedMounts().filter((at) => paths.some((it) => overlaps(it, at)));
  while (paths.length > 0 && missing().length > 0) {
    if (performance.now() > deadline) return log.warn(`${quote(missing()[0]!)} is not mounted`);
    await sleep(200);
  }
}

async function recoverPins(locations: Locations): Promise<void> {
  const lost = listPins(locations).filter(({ mounted }) => !mounted).map(({ path }) => path);
  if (lost.length === 0) return;
  await waitForDisks(lost);
  await countingAsOurs(
    locations,
    () => runPinTask({ locations, step: { action: "recover" } }, askForMoreTime),
  );
}

async function makePins(locations: Locations): Promise<void> {
  const { config } = loadConfig(locations);
  const remembered = new BusyDirectories(locations).directories;
  await waitForDisks([...resolveSettings(config).pinned_paths, ...remembered]);
  const policy = new Policy(resolveSettings(config), remembered);
  const areaBytes = sizeInBytes(config.write_cache.tmpfs_size, readMemInfo().totalBytes);
  // The boot is waiting, and there is nothing to flush: a child for each would only cost time.
  for (const step of policy.bootPins()) {
    logResult(await performTask({ locations, step, areaBytes }, askForMoreTime));
  }
}

/** Never fails: systemd would then not ask us to unpin. The controller tries again what is left. */
export async function startPins(locations: Locations): Promise<void> {
  for (const stage of [recoverPins, makePins, startForgottenContainers]) {
    try {
      await stage(locations);
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      log.error(error.message);
    }
  }
}

/** Writes all pins back without reading the config. Returns whether nothing is left pinned. */
export async function stopPins(locations: Locations): Promise<boolean> {
  const { records, unreadable } = readRecords(locations);
  return records.length + unreadable.length === 0 ||
    await countingAsOurs(locations, () => writeBackAll(locations));
}
