// Keeping the read cache and journald off directories while what is mounted on them changes.
import { setTimeout as sleep } from "node:timers/promises";
import { Failure } from "../base/errors.ts";
import { log } from "../base/output/log.ts";
import type { Path } from "../base/path.ts";
import type { Locations } from "../config/locations.ts";
import { relinquishJournal } from "../systemd/journal.ts";
import { askAndStay } from "./client.ts";

/**
 * The controller may have to wait for a slow disk before it lets go, but a shutdown cannot wait for
 * long.
 */
const ANSWER_WAIT_MS = 30_000;

/**
 * Keeps the read cache away from the canonical `paths` until the result is disposed of, or we end.
 * A controller in trouble must not keep data from the disk, so its failure is only a warning.
 */
export async function suspendPaths(
  locations: Locations,
  paths: readonly Path[],
): Promise<AsyncDisposable> {
  const suspensions = new AsyncDisposableStack();
  const timeout = sleep(ANSWER_WAIT_MS, "timeout" as const, { ref: false });
  try {
    for (const path of paths) {
      const suspension = await Promise.race([askAndStay(locations, "suspend", { path }), timeout]);
      if (suspension === "timeout") throw new Failure("The controller does not answer");
      suspensions.use(suspension);
    }
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    log.warn(
      `${error.message}. Going on, though its read cache may keep the directory busy. ` +
        "If it does, restart the controller and try again",
    );
  }
  suspensions.use(await relinquishJournal(paths));
  return suspensions;
}
