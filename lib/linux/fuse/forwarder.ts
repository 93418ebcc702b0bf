// The process that serves a lifted barrier for as long as some program holds it, so that the command
// which made the barrier can end. If it is killed, that program gets ENOTCONN.
import { type Path, pathBytes, pathFromBytes } from "../../base/path.ts";
import { Fd, fileInMemory } from "../fd.ts";
import { readText } from "../files/fs.ts";
import { SystemError } from "../libc.ts";
import { pollAsync } from "../poll.ts";
import { FIRST_GIVEN_FD, startStandby } from "../process/helper_process.ts";
import { childCommand } from "../process/process.ts";
import { receive, Request, send } from "./connection.ts";
import { LiftedBarrier } from "./lifted_barrier.ts";
import { Passthrough } from "./passthrough.ts";
import { Covered, openRealDirectory, waitAtBarrier } from "./real_directory.ts";

/**
 * After this long without a request, the forwarder looks whether anyone still holds the barrier.
 * Each look searches all processes, so the pause doubles from `first` to `longest`.
 */
const IDLE_MS = { first: 500, longest: 60_000 };

interface Handover {
  path: Path;
  device: number;
  /**
   * The requests that have been read from the connection and not answered, one character per byte.
   */
  requests: Path[];
}

export function startForwarder(
  { connection, device, path }: LiftedBarrier,
  held: readonly Request[],
): void {
  const handover: Handover = {
    path,
    device,
    requests: held.map(({ bytes }) => pathFromBytes(bytes)),
  };
  using file = fileInMemory("handover");
  file.writeAll(JSON.stringify(handover));
  startStandby(childCommand("forward-calls"), { give: [connection, file] }).detach();
}

/**
 * A request that has to wait at a later barrier must not hold up other requests, because that
 * barrier waits for our open files to be closed.
 */
async function forward(
  { connection, path, device }: LiftedBarrier,
  passthrough: Passthrough,
  request: Request,
): Promise<void> {
  for (let isCovered = false;; isCovered = true) {
    try {
      if (isCovered) await waitAtBarrier(path, device);
      return send(connection, request, 0, passthrough.answer(request) ?? []);
    } catch (error) {
      if (error instanceof SystemError) return send(connection, request, error.errno);
      if (!(error instanceof Covered)) throw error;
    }
  }
}

export async function serveForwarder(): Promise<void> {
  const connection = new Fd(FIRST_GIVEN_FD);
  const { path, device, requests }: Handover = JSON.parse(
    readText(new Fd(FIRST_GIVEN_FD + 1).procPath),
  );
  const barrier = new LiftedBarrier(connection, device, path);
  const passthrough = new Passthrough(() => openRealDirectory(path));
  let unanswered = 0;
  const start = (request: Request) => {
    unanswered++;
    forward(barrier, passthrough, request).then(() => unanswered--);
  };

  for (const bytes of requests) start(new Request(pathBytes(bytes)));
  for (let idleMs = IDLE_MS.first;;) {
    const request = receive(connection);
    if (request === "ended") return;
    if (request !== "silent") {
      idleMs = IDLE_MS.first;
      if (!barrier.sendBack(request)) start(request);
    } else if (await pollAsync([connection], idleMs) === "nothing") {
      // A barrier that lies under an overlay is still mounted, so its connection does not end.
      if (unanswered + passthrough.openFiles.count === 0 && !barrier.isHeld()) return;
      idleMs = Math.min(2 * idleMs, IDLE_MS.longest);
    }
  }
}
