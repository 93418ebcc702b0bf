// A barrier is a FUSE mount that answers nothing: whoever looks into it waits. When it has been taken
// away, each waiting call is sent back to look its path up again, or else forwarded (see ../fuse).
import { log } from "../../base/output/log.ts";
import type { Path } from "../../base/path.ts";
import { sleepSync } from "../../base/sleep.ts";
import { type Fd, O, open } from "../fd.ts";
import { statCached } from "../files/stat.ts";
import { acceptConnection, receive, type Request } from "../fuse/connection.ts";
import { startForwarder } from "../fuse/forwarder.ts";
import { LiftedBarrier } from "../fuse/lifted_barrier.ts";
import { SystemError, unless } from "../libc.ts";
import { finishRestarts } from "../process/restart_call.ts";
import { canAttachBeneath, createMount, reconfigure } from "./mounting.ts";

/** How long a silent barrier is served on, for callers that are still waiting for a processor. */
const LINGER_MS = 250;
const ROOT_MODE = { directory: "40000", file: "100000", pipe: "10000" };
const SIGNALS = ["SIGHUP", "SIGINT", "SIGTERM"] as const;

/**
 * Leaves the barrier to a forwarder. If that fails, only the programs that hold the barrier suffer:
 * the pin or unpin has been made, so this merely warns.
 */
function handOver(barrier: LiftedBarrier, held: readonly Request[]): void {
  try {
    startForwarder(barrier, held);
  } catch (error) {
    if (!(error instanceof SystemError)) throw error;
    log.warn(`${error.message}. A program that has just opened the directory may fail`);
  }
}

/**
 * Sends back the callers that wait at a barrier. The kernel retries a call only once, so they are
 * sent now, well before the next barrier is up. "done" means that the connection has ended, or is a
 * forwarder's from now on.
 */
function answerWaiting(barrier: LiftedBarrier): "answered" | "silent" | "done" {
  const held: Request[] = [];
  for (let count = 0;; count++) {
    const request = receive(barrier.connection);
    if (request === "ended") return "done";
    if (request !== "silent") {
      if (request.wantsReply && !barrier.sendBack(request)) held.push(request);
    } else if (held.length === 0) return count > 0 ? "answered" : "silent";
    else break;
  }
  handOver(barrier, held);
  return "done";
}

function releaseCallers(barriers: readonly LiftedBarrier[]): void {
  // The kernel ends a connection when the last caller has left its unmounted filesystem.
  let open = barriers;
  for (let heardAt = performance.now(); performance.now() - heardAt < LINGER_MS;) {
    const answers = open.map(answerWaiting);
    open = open.filter((_, index) => answers[index] !== "done");
    if (open.length === 0) return;
    if (answers.includes("answered")) heardAt = performance.now();
    else sleepSync(1);
  }
  for (const barrier of open) if (barrier.isHeld()) handOver(barrier, []);
}

/** Makes barrier mounts. Disposing of it lets go of everyone who waits at any of them. */
export class Barrier implements Disposable {
  readonly #barriers: LiftedBarrier[] = [];
  readonly #readOnlyRoots: Fd[] = [];
  readonly #cleanup = new DisposableStack();

  /** `source` is the mounts' name in mountinfo, and `path` what they will cover. */
  constructor(readonly source: string, readonly path: Path, readonly isFile: boolean = false) {
    this.#cleanup.defer(finishRestarts); // last, when no caller can be waiting for our answer
    // A barrier whose server has died fails every call, so only SIGKILL may end us meanwhile.
    const ignore = () => {};
    for (const signal of SIGNALS) {
      Deno.addSignalListener(signal, ignore);
      this.#cleanup.defer(() => Deno.removeSignalListener(signal, ignore));
    }
  }

  /** A mount to attach. Without FUSE it is an empty, read-only directory: callers get errors. */
  newMount(): Fd {
    if (this.isFile) return this.#newFuseMount();
    const fuse = unless(["ENOENT", "ENODEV", "ENXIO", "EPERM"], () => this.#newFuseMount());
    return fuse ?? createMount("tmpfs", { source: this.source, mode: "0", size: "4k" }, ["ro"]);
  }

  #newFuseMount(): Fd {
    const connection = this.#cleanup.use(open("/dev/fuse" as Path, O.RDWR | O.NONBLOCK));
    // Mounting on a barrier takes the lock of its root, so no caller may wait while holding that.
    // A permission check comes before the lock of a lookup. A chmod of the root has none, and
    // must fail instead where overlays are mounted on barriers rather than beneath them.
    const readOnly = !canAttachBeneath();
    // Whoever opened a read-only file for writing would fail at once. At a pipe, they wait.
    const rootmode = ROOT_MODE[!this.isFile ? "directory" : readOnly ? "pipe" : "file"];
    const owner = { rootmode, user_id: 0, group_id: 0, allow_other: true } as const;
    const options = {
      source: this.source,
      fd: connection.fd,
      ...owner,
      default_permissions: true,
      ...readOnly && { ro: true } as const,
    } as const;
    const mount = createMount("fuse", options, ["nosuid", "nodev", "noexec"]);
    acceptConnection(connection);
    const { device } = statCached(mount.procPath, { follow: true });
    this.#barriers.push(new LiftedBarrier(connection, device, this.path));
    if (readOnly) this.#readOnlyRoots.push(open(mount.procPath, O.PATH));
    return mount;
  }

  [Symbol.dispose](): void {
    using _cleanup = this.#cleanup;
    for (using root of this.#readOnlyRoots.splice(0)) reconfigure(root, { rw: true });
    releaseCallers(this.#barriers.splice(0));
  }
}
