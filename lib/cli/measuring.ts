// How a command gets the measurement of writes: from the controller, or by measuring for a while.
import { setTimeout as sleep } from "node:timers/promises";
import { EXIT, Failure } from "../base/errors.ts";
import { log } from "../base/output/log.ts";
import { ROOT } from "../base/path.ts";
import type { Locations } from "../config/locations.ts";
import { defaultConfig } from "../config/schema.ts";
import { effectiveUid } from "../linux/process/process.ts";
import { dieBy, SIGNAL } from "../linux/process/signals.ts";
import { ask, askBriefly } from "../protocol/client.ts";
import type { WearAnswer } from "../protocol/wear.ts";
import { resolveSettings } from "../write_cache/keeper/settings.ts";
import { listPins } from "../write_cache/status.ts";
import { Meter } from "../write_cache/wear/meter.ts";
import { countOption } from "./command.ts";

const BAR = { width: 30, redrawMs: 500 };
/** A first scan on a slow machine can keep the controller from answering for a while. */
const ANSWER_WAIT_MS = 30_000;
/** The figures are for a day, so a longer sample adds nothing. */
const LONGEST_SAMPLE_SECONDS = 86_400;
const ENDING_SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP"] as const;

export function secondsOption(value: string): number {
  const seconds = countOption("--seconds", value);
  if (seconds >= 1 && seconds <= LONGEST_SAMPLE_SECONDS) return seconds;
  throw new Failure(
    `--seconds: expected 1 to ${LONGEST_SAMPLE_SECONDS}, got ${seconds}`,
    EXIT.usage,
  );
}

async function waitWithBar(seconds: number): Promise<void> {
  const endMs = performance.now() + seconds * 1000;
  for (let leftMs; (leftMs = endMs - performance.now()) > 0;) {
    const done = Math.round(BAR.width * (1 - leftMs / 1000 / seconds));
    const bar = "█".repeat(done).padEnd(BAR.width, "·");
    log.progress(`Measuring writes  ${bar}  ${Math.ceil(leftMs / 1000)} s left`);
    await sleep(Math.min(leftMs, BAR.redrawMs));
  }
  log.endProgress();
}

/**
 * The controller's measurement of about the last `wantedSeconds`. Undefined unless we are root, and
 * a controller measures.
 */
export async function askController(
  locations: Locations,
  wantedSeconds: number,
): Promise<WearAnswer | undefined> {
  if (effectiveUid() !== 0) return undefined;
  return await askBriefly(locations, "wear", { seconds: wantedSeconds }, ANSWER_WAIT_MS) ??
    undefined;
}

/**
 * Like `askController`, but waits until the controller has measured for at least `leastSeconds`.
 */
export async function awaitController(
  locations: Locations,
  { leastSeconds, wantedSeconds }: { leastSeconds: number; wantedSeconds: number },
): Promise<WearAnswer | undefined> {
  const answer = await askController(locations, wantedSeconds);
  if (answer === undefined || answer.measurement.seconds >= leastSeconds) return answer;
  await waitWithBar(leastSeconds - answer.measurement.seconds);
  // To give up now would mean measuring all over again.
  const later = await ask(locations, "wear", { seconds: wantedSeconds }) ?? undefined;
  // A pin by rate may have begun the measurement anew meanwhile.
  return later && later.measurement.seconds < answer.measurement.seconds ? answer : later;
}

/** Measures for `seconds`. The meter has stopped when this returns, and keeps what it has found. */
export async function sample(locations: Locations, seconds: number): Promise<Meter> {
  Deno.chdir(ROOT); // The working directory would keep a pin or a disk busy.
  using meter = new Meter(locations, { onAdvance: () => {}, isController: false });
  using listening = new DisposableStack();
  for (const signal of ENDING_SIGNALS) {
    const end = () => {
      log.endProgress();
      meter[Symbol.dispose]();
      dieBy(SIGNAL[signal]);
    };
    Deno.addSignalListener(signal, end);
    listening.defer(() => Deno.removeSignalListener(signal, end));
  }
  meter.watch(resolveSettings(defaultConfig()), listPins(locations));
  await waitWithBar(seconds);
  meter.catchUp();
  return meter;
}
