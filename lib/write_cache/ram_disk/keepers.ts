// Each mounted disk that has pins has one keeper: a process that spills, checkpoints and empties
// them. This is how any other process finds a keeper, and starts one that is missing.
import { Failure, ignoring } from "../../base/errors.ts";
import { join, type Path, pathBytes, pathFromBytes, toText } from "../../base/path.ts";
import { sleepSync } from "../../base/sleep.ts";
import type { Locations } from "../../config/locations.ts";
import { open } from "../../linux/fd.ts";
import { listDirectory } from "../../linux/files/directory.ts";
import { readFile, readText, removeFile, replaceFile } from "../../linux/files/fs.ts";
import { PAGE_BYTES, unless } from "../../linux/libc.ts";
import { readMounts } from "../../linux/mounts/mount_table.ts";
import { EXT4_SETTINGS } from "../../linux/mounts/scratch_ext4.ts";
import { selfCommand, SYSTEM_PATH } from "../../linux/process/process.ts";
import { isAlive } from "../../linux/process/process_tree.ts";
import { sendSignal, SIGNAL } from "../../linux/process/signals.ts";
import { keeperProperties } from "../../systemd/pin_units.ts";
import { startSupervised } from "../../systemd/supervised.ts";
import { idsWith, ramPaths } from "../store/ram_area.ts";
import { areaPath } from "../store/ram_layout.ts";
import { thawAbandoned } from "./freeze.ts";
import LIMIT_AND_THAW from "./limit_and_thaw.sh" with { type: "text" };
import { applyLimits, emergencyBytes } from "./limits.ts";

export const KEEP_COMMAND = "internal-keep";
/** The runtime takes seconds to start on the slowest machines, and longer while they boot. */
const START_WAIT_MS = 60_000;

/** Makes a keeper look at its pins. A process that does not listen for it ignores it. */
export const LOOK_NOW = "SIGURG";
/** A keeper without pins ends at once, unless a child of it is waiting for a disk. */
const END_WAIT_MS = 5000;

/** By the mount id of each disk: the ids of its pins. */
export function pinsByDisk(locations: Locations): Map<string, string[]> {
  const diskOf = (id: string) => unless(["ENOENT"], () => readText(ramPaths(locations, id).keeper));
  const groups = Map.groupBy(idsWith(locations, "keeper"), (id) => diskOf(id) ?? "");
  groups.delete(""); // it is just coming or going
  return groups;
}

/** The keeper holds a lock on this file, and writes its process id there. */
export function keeperLockPath({ runtimeDirectory }: Locations, disk: string): Path {
  return join(runtimeDirectory, `keeper.${disk}.lock`);
}

export function keeperIsRunning(locations: Locations, disk: string): boolean {
  using lock = unless(["ENOENT"], () => open(keeperLockPath(locations, disk)));
  return lock !== undefined && !lock.tryLock("shared");
}

export function disksWithoutKeeper(locations: Locations): string[] {
  return [...pinsByDisk(locations).keys()].filter((disk) => !keeperIsRunning(locations, disk));
}

function configNote({ runtimeDirectory }: Locations): Path {
  return join(runtimeDirectory, "keepers-config");
}

/** Keepers follow the config of the last `pin` or controller. */
export function shareConfigFile(locations: Locations): void {
  const { configFile } = locations;
  if (sharedConfigFile(locations) === configFile) return;
  if (configFile === undefined) removeFile(configNote(locations));
  else replaceFile(configNote(locations), pathBytes(configFile), { mode: 0o600, durable: false });
}

export function sharedConfigFile(locations: Locations): Path | undefined {
  return unless(["ENOENT"], () => pathFromBytes(readFile(configNote(locations))));
}

/** Does not wait for the keeper. If two keepers start for one disk, the second ends by itself. */
export function startKeeper(locations: Locations, disk: string): void {
  const { runtimeDirectory, stateDirectory } = locations;
  const places = ["--runtime-dir", toText(runtimeDirectory), "--state-dir", toText(stateDirectory)];
  const script = join(runtimeDirectory, "limit-and-thaw.sh");
  replaceFile(script, LIMIT_AND_THAW, { mode: 0o600, durable: false });
  const paths = [script, areaPath(locations), keeperLockPath(locations, disk)].map(toText);
  const emergencyBlocks = Math.floor(emergencyBytes() / PAGE_BYTES);
  startSupervised({
    name: "ramcache-keeper",
    description: "ramcache: checkpoints and spills the pins of a disk",
    properties: keeperProperties(readMounts().find(({ id }) => `${id}` === disk)?.point),
    argv: selfCommand(KEEP_COMMAND, ...places, disk),
    afterwards: ["/bin/sh", ...paths, EXT4_SETTINGS, `${emergencyBlocks}`, disk, SYSTEM_PATH],
  });
}

/** Returns whether it has started. */
export function waitForKeeper(locations: Locations, disk: string): boolean {
  for (const deadline = performance.now() + START_WAIT_MS;; sleepSync(5)) {
    if (keeperIsRunning(locations, disk) || !pinsByDisk(locations).has(disk)) return true;
    if (performance.now() > deadline) return false;
  }
}

/** Until a keeper has ended, it keeps the runtime directory and the executable's disk busy. */
export function waitForNeedlessKeepers(locations: Locations): void {
  const deadline = performance.now() + END_WAIT_MS;
  for (const { name } of listDirectory(locations.runtimeDirectory)) {
    const disk = /^keeper\.(\d+)\.lock$/.exec(name)?.[1];
    if (disk === undefined || !keeperIsRunning(locations, disk)) continue;
    const pid = Number(readText(keeperLockPath(locations, disk)));
    while (pid > 0 && isAlive(pid) && !pinsByDisk(locations).has(disk)) {
      if (performance.now() > deadline) return;
      sendSignal(pid, SIGNAL[LOOK_NOW]);
      sleepSync(5);
    }
  }
}

/** What every operation on pins does first. It touches no disk whose keeper runs. */
export function tendArea(locations: Locations): void {
  ignoring(Failure, () => {
    thawAbandoned(locations);
    const missing = disksWithoutKeeper(locations);
    for (const disk of missing) startKeeper(locations, disk);
    const unkept = missing.filter((disk) => !waitForKeeper(locations, disk))
      .flatMap((disk) => pinsByDisk(locations).get(disk) ?? []);
    applyLimits(locations, new Map(unkept.map((id) => [id, false])));
  });
}
