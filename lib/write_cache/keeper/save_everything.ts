// What a keeper does when it is told to end, and what the boot-time unit does as it stops.
import { setTimeout as sleep } from "node:timers/promises";
import type { Locations } from "../../config/locations.ts";
import { sharesMountsWithInit } from "../../linux/mounts/namespaces.ts";
import { machineIsStopping, systemdIsRunning } from "../../systemd/service.ts";
import { listPins } from "../status.ts";
import { askForMoreTime, runPinTask } from "./pin_task_process.ts";
import { endStragglers } from "./stragglers.ts";

/** A process that is only just ending may still hold a file. */
const UNPIN_TRIES = 3;

/** Only systemd can tell whether the machine is shutting down. */
async function askIfShuttingDown(): Promise<"yes" | "no" | "unknown"> {
  if (!systemdIsRunning() || !sharesMountsWithInit()) return "unknown";
  return await machineIsStopping() ? "yes" : "no";
}

/**
 * Unpins the pins in `ids`, or else all, without reading the config. Returns whether none is left.
 */
export async function writeBackAll(locations: Locations, ids?: string[]): Promise<boolean> {
  const shuttingDown = await askIfShuttingDown();
  if (shuttingDown === "yes") {
    const pins = listPins(locations).filter(({ id, mounted }) =>
      mounted && (ids?.includes(id) ?? true)
    );
    await endStragglers(pins.map(({ path }) => path), askForMoreTime);
  }
  const isShutdown = shuttingDown !== "no";
  const step = { action: "unpin", ids, why: "the write cache is stopping", isShutdown } as const;
  for (let tries = 1;; tries++) {
    if ((await runPinTask({ locations, step }, askForMoreTime)).failure === undefined) return true;
    if (tries === UNPIN_TRIES) return false;
    await sleep(1000);
  }
}

/**
 * The checkpoints come first, since the time may not be enough for the merges. Those are for a
 * shutdown, after which nothing may run `recover`.
 */
export async function saveEverything(
  locations: Locations,
  idleIds: string[],
  idsAfterOtherWork: Promise<string[]>,
): Promise<void> {
  const checkpoint = (ids: string[]) =>
    ids.length > 0 && runPinTask({ locations, step: { action: "sync", ids } }, askForMoreTime);
  await checkpoint(idleIds);
  const ids = await idsAfterOtherWork;
  await checkpoint(ids.filter((id) => !idleIds.includes(id)));
  if (ids.length > 0 && await askIfShuttingDown() !== "no") await writeBackAll(locations, ids);
}
