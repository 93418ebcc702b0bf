import { bind, check } from "./libc.ts";

const libc = bind({ clock_gettime: { parameters: ["i32", "buffer"], result: "i32" } });
const CLOCK = { monotonic: 1, realtimeCoarse: 5, boottime: 7 };
/** Stored times are whole seconds, so a smaller difference may be only their rounding. */
const LEAST_CHANGE_SECONDS = 2;

/** File times come from a clock that ticks as seldom as every 10 ms. This outlasts two ticks. */
export const CLOCK_TICK_MS = 25;

function readMs(clock: number): number {
  const time = new BigInt64Array(2);
  check(libc.clock_gettime(clock, time), "read the clock");
  return Number(time[0]! * 1000n + time[1]! / 1_000_000n);
}

/** No file that changes from now on gets an earlier time. It lags the exact clock by a tick or more. */
export function fileClockMs(): number {
  return readMs(CLOCK.realtimeCoarse);
}

/** The clock that timers run by. All processes share it, nobody sets it, and suspend stops it. */
export function monotonicSeconds(): number {
  return readMs(CLOCK.monotonic) / 1000;
}

/** Like `monotonicSeconds`, but this clock goes on through a suspend. */
export function bootClockSeconds(): number {
  return readMs(CLOCK.boottime) / 1000;
}

/** How far the clock has been set forward since it showed `epoch`, `elapsedSeconds` ago. */
export function clockChangeSeconds(epoch: number, elapsedSeconds: number): number {
  const change = Date.now() / 1000 - elapsedSeconds - epoch;
  return Math.abs(change) < LEAST_CHANGE_SECONDS ? 0 : Math.round(change);
}

/** A time in this boot, whose age stays true when the clock is set. */
export class Moment {
  readonly #epoch = Date.now() / 1000;
  readonly #bootSeconds = bootClockSeconds();

  get clockChangeSeconds(): number {
    return clockChangeSeconds(this.#epoch, bootClockSeconds() - this.#bootSeconds);
  }

  /** By the clock as it is set now. */
  get epoch(): number {
    return this.#epoch + this.clockChangeSeconds;
  }
}
