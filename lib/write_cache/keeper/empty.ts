// Emptying a pin. An upper layer only grows, so the one way is to write it back and pin it anew.
import { EXIT, Failure, failureOf } from "../../base/errors.ts";
import { quote, shellWord } from "../../base/escape.ts";
import { sleepSync } from "../../base/sleep.ts";
import { withPathsFreed } from "../checks/busy_services.ts";
import { canBeExcepted } from "../checks/exceptions.ts";
import { filesBeingWritten } from "../checks/known_users.ts";
import type { Results } from "../operations.ts";
import { ended, type Outcome } from "../outcome.ts";
import { pin } from "../pin.ts";
import { findPinState } from "../pin_state.ts";
import { recoverPin } from "../recover.ts";
import { type Context, lockPin } from "../store/context.ts";
import { readAreaSpace } from "../store/ram_area.ts";
import { readRecord, recordFile } from "../store/records.ts";
import { LEFT_UNPINNED } from "../store/status_lists.ts";
import { unpinMounted } from "../unpin.ts";
import { locateExceptions } from "../view/exceptions.ts";
import type { EmptyStep } from "./steps.ts";

export interface Emptied extends Results {
  isPinnedAgain: boolean;
  hasRestarted: boolean;
  warnings: string[];
}

/**
 * Programs that waited for the write-back enter the directory as it ends, and most leave within
 * seconds.
 */
const BUSY = { tries: 4, pauseMs: 1000 };
const TOO_SOON = "it filled again so soon that a pin would only keep restarting its services";

export async function emptyPin(context: Context, step: EmptyStep): Promise<Emptied> {
  const { locations } = context;
  const result: Emptied = {
    ...{ outcomes: [], failures: [], warnings: [] },
    ...{ isPinnedAgain: false, hasRestarted: false },
  };
  // Held to the end, so that whoever waits for this pin finds the new one in its place.
  using _lock = lockPin(context, step.id);
  const record = readRecord(recordFile(locations, step.id));
  if (record === undefined) return result;
  const areaBytes = readAreaSpace(locations)!.totalBytes;

  const reopened = filesBeingWritten(record.path);
  // An exception whose parent was renamed stays one, and so does a new directory at its old path.
  const exceptions = [...record.except ?? []];

  const writeBack = (): Outcome => {
    const state = findPinState(locations, record);
    if (state !== "mounted") return recoverPin(context, record, state);
    exceptions.push(...locateExceptions(locations, record));
    return ended(record, unpinMounted(context, record));
  };
  const pinAgain = () => {
    if (result.hasRestarted && step.wasRestartedLately) throw new Failure(TOO_SOON);
    const { path, origin, copy, intervalSeconds, scratch } = record;
    const except = exceptions.filter((exception) => canBeExcepted(path, exception));
    for (let tries = 1; !result.isPinnedAgain; tries++) {
      const failure = failureOf(() =>
        pin(context, {
          path,
          origin,
          areaBytes,
          copy: Boolean(copy),
          intervalSeconds,
          scratch,
          except,
          reopened,
        })
      );
      if (failure === undefined) result.isPinnedAgain = true;
      else if (failure.exitCode !== EXIT.busy || tries === BUSY.tries) throw failure;
      else sleepSync(BUSY.pauseMs);
    }
  };
  let lastFailure: Failure | undefined;
  const word = shellWord(record.path);
  const ways = {
    restart: step.mayRestart,
    withRestart: `sudo ramcache unpin --restart ${word} && sudo ramcache pin --restart ${word}`,
    withReboot: "Or end the programs that use it: it is emptied as soon as it is free.",
  };
  result.failures = await withPathsFreed(locations, [record.path], ways, () => {
    result.hasRestarted = lastFailure?.exitCode === EXIT.busy; // or there would be no second try
    lastFailure = failureOf(() => {
      if (result.outcomes.length === 0) result.outcomes.push(writeBack());
      pinAgain();
    });
    return Promise.resolve(lastFailure ? [lastFailure] : []);
  });
  if (result.outcomes.length > 0 && lastFailure) {
    result.failures.shift();
    const ending = record.scratch ? "dropped" : "written back";
    const warning = `${quote(record.path)} was ${ending} because ${step.why}, and is left on ` +
      `the disk: ${lastFailure.clause}. To pin it again, run: sudo ramcache pin --restart ${word}`;
    LEFT_UNPINNED.put(locations, { path: record.path, warning });
    result.warnings.push(warning);
  }
  return result;
}
