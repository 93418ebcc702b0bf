// A straggler is a process that still uses a pin when a shutdown has stopped all services: a container
// that outlives its engine, or a job that cron has left behind. systemd would end it only after the
// last checkpoint, and what it wrote until then would be lost. So it is ended now, in the same way.
import { setTimeout as sleep } from "node:timers/promises";
import { printable } from "../../base/escape.ts";
import { log } from "../../base/output/log.ts";
import type { Path } from "../../base/path.ts";
import { containerOf } from "../../linux/process/containers.ts";
import { controlGroupOf } from "../../linux/process/membership.ts";
import { isAlive, readAbout } from "../../linux/process/process_tree.ts";
import { sendSignal, SIGNAL } from "../../linux/process/signals.ts";
import { unitOfGroup } from "../../systemd/restart_plan.ts";
import { isStopped, readUnitFacts } from "../../systemd/unit_facts.ts";
import { containersAt } from "../checks/busy_containers.ts";
import { nameProcess } from "../checks/busy_processes.ts";
import { usersOf } from "../checks/known_users.ts";

/** systemd's own last step waits this long between SIGTERM and SIGKILL. */
const GRACE_MS = 90_000;
const LOOK_MS = 200;

/** systemd leaves a storage daemon running to the very end if its first argument begins with "@". */
function survivesShutdown(pid: number): boolean {
  const commandLine = readAbout(pid, "cmdline");
  const isKernelThread = commandLine === "";
  return pid === 1 || isKernelThread || commandLine.startsWith("@");
}

/** A service or a mount that is still up was ordered after us on purpose, and may serve the disk. */
async function hasUnitThatIsUp(pid: number): Promise<boolean> {
  const unit = unitOfGroup(controlGroupOf(pid)) ?? "";
  if (!/\.(service|mount|swap)$/.test(unit) || containerOf(pid)) return false;
  // If systemd does not answer, the process is left alone, and the write-back goes on.
  return await readUnitFacts([unit]).then((facts) => !facts.every(isStopped), () => true);
}

async function findStragglers(pins: readonly Path[]): Promise<number[]> {
  const users = new Set(pins.flatMap((path) => [...usersOf(path), ...containersAt(path).flat()]));
  const stragglers: number[] = [];
  for (const pid of users) {
    if (!survivesShutdown(pid) && !await hasUnitThatIsUp(pid)) stragglers.push(pid);
  }
  return stragglers;
}

/**
 * Only for a shutdown. A container's engine is not asked: it may be gone, and it would not start at
 * the next boot what it has been told to stop.
 */
export async function endStragglers(pins: readonly Path[], onWait: () => void): Promise<void> {
  const stragglers = await findStragglers(pins);
  if (stragglers.length === 0) return;
  log.info(printable(`Ending what still uses a pin: ${stragglers.map(nameProcess).join(", ")}`));
  for (const pid of stragglers) {
    sendSignal(pid, SIGNAL.SIGTERM);
    sendSignal(pid, SIGNAL.SIGCONT);
  }
  const deadlineMs = performance.now() + GRACE_MS;
  while (stragglers.some(isAlive) && performance.now() < deadlineMs) {
    onWait();
    await sleep(LOOK_MS);
  }
  // They are looked for again, since a process may have started another on its way out.
  for (const pid of await findStragglers(pins)) sendSignal(pid, SIGNAL.SIGKILL);
}
