/** setTimeout fires at once for anything longer. */
const LONGEST_MS = 2 ** 31 - 1;

/** A sleep that something else can cut short. A `wake` while nobody sleeps ends the next one. */
export class Wakeup {
  #isPending = false;
  #endSleep: (() => void) | undefined;

  wake(): void {
    this.#isPending = true;
    this.#endSleep?.();
  }

  /** Always lets other events run first, even for 0. */
  async sleep(milliseconds: number): Promise<void> {
    const { promise, resolve } = Promise.withResolvers<void>();
    const timer = setTimeout(resolve, this.#isPending ? 0 : Math.min(milliseconds, LONGEST_MS));
    this.#endSleep = resolve;
    await promise;
    clearTimeout(timer);
    this.#isPending = false;
  }
}
