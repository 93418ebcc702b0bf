// Slowing the writers of a pin that is being emptied, so that its room lasts until they have stopped.

/** The writers may fill what is free no faster than in this time. A slow card takes about as long to save it. */
const HORIZON_MS = 60_000;
/** A service that is told to stop must get its turn long before systemd gives up on it. */
const LONGEST_WAIT_MS = 5000;

export class WriterPace {
  #dataBytes: number | undefined;
  #waitsUntilMs = 0;

  /** Takes a measurement, and tells whether the writers must wait now. */
  mustWait(nowMs: number, dataBytes: number, freeBytes: number): boolean {
    const growth = Math.max(dataBytes - (this.#dataBytes ?? dataBytes), 0);
    this.#dataBytes = dataBytes;
    const owedMs = growth / Math.max(freeBytes, 1) * HORIZON_MS;
    // Writers get credit for time in which they wrote less than allowed, up to the longest wait.
    const fromMs = Math.max(this.#waitsUntilMs, nowMs - LONGEST_WAIT_MS);
    this.#waitsUntilMs = Math.min(fromMs + owedMs, nowMs + LONGEST_WAIT_MS);
    return nowMs < this.#waitsUntilMs;
  }
}
