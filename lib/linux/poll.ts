import type { Fd } from "./fd.ts";
import { bind } from "./libc.ts";

const libc = bind({
  poll: { parameters: ["buffer", "usize", "i32"], result: "i32" },
  pollAsync: {
    name: "poll",
    parameters: ["buffer", "usize", "i32"],
    result: "i32",
    nonblocking: true,
  },
});

const POLLIN = 1;
const POLLPRI = 2;
const reusedPollfd = new Int32Array(2);

/** "nothing" means that the time ran out, or that a signal arrived. */
type Readiness = "readable" | "hungUp" | "nothing";

function readiness(pollfd: Int32Array): Readiness {
  const events = pollfd[1]! >>> 16;
  return events & POLLIN ? "readable" : events !== 0 ? "hungUp" : "nothing";
}

/** Blocks this thread. A negative timeout is none. */
export function poll(file: Fd, timeoutMs: number): Readiness {
  reusedPollfd[0] = file.fd;
  reusedPollfd[1] = POLLIN;
  libc.poll(reusedPollfd, 1n, timeoutMs);
  return readiness(reusedPollfd);
}

/**
 * Whether a table in /proc has changed, which the kernel signals with POLLPRI. This never waits.
 */
export function hasUrgentNews(file: Fd): boolean {
  reusedPollfd[0] = file.fd;
  reusedPollfd[1] = POLLPRI;
  return libc.poll(reusedPollfd, 1n, 0) > 0;
}

/** Waits on another thread for a table in /proc to change. Returns false if the time runs out. */
export async function awaitUrgentNews(file: Fd, timeoutMs: number): Promise<boolean> {
  return await libc.pollAsync(Int32Array.of(file.fd, POLLPRI), 1n, timeoutMs) > 0;
}

/**
 * `poll` on another thread, so that timers and signals go on. Returns the state of the first file
 * that is readable or hung up.
 */
export async function pollAsync(files: readonly Fd[], timeoutMs: number): Promise<Readiness> {
  const pollfds = Int32Array.from(files.flatMap(({ fd }) => [fd, POLLIN]));
  await libc.pollAsync(pollfds, BigInt(files.length), timeoutMs);
  const states = files.map((_, i) => readiness(pollfds.subarray(2 * i)));
  return states.find((state) => state !== "nothing") ?? "nothing";
}
