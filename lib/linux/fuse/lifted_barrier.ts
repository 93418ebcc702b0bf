// A barrier that has been taken off its directory, and the callers that are still in it. A caller
// that came by path is sent back to look the path up again. A caller that holds a descriptor on the
// barrier, which open(O_PATH) gives without waiting, would only come back, so its calls must be
// forwarded.
import type { Path } from "../../base/path.ts";
import { AT_FDCWD, type Fd } from "../fd.ts";
import { AT, Stat } from "../files/stat.ts";
import { cString, ERRNO } from "../libc.ts";
import { findFileUses } from "../process/file_users.ts";
import { descriptorsOf } from "../process/process_files.ts";
import { callNotRetried, restartCall } from "../process/restart_call.ts";
import { OPCODE, type Request, ROOT_NODE, send } from "./connection.ts";

export class LiftedBarrier {
  /** Threads that have been here before: sending them back did not help, or was not tried. */
  readonly #seen = new Set<number>();

  /** `connection` is its /dev/fuse, `device` its st_dev, and `path` the directory that it covered. */
  constructor(readonly connection: Fd, readonly device: number, readonly path: Path) {}

  /** Returns false, with no reply sent, for a request that must be forwarded. */
  sendBack(request: Request): boolean {
    const { node, opcode, thread } = request;
    if (node !== ROOT_NODE || opcode === OPCODE.releasedir || !request.wantsReply) return false;
    const fail = () => send(this.connection, request, ERRNO.ESTALE);
    if (this.#seen.has(thread)) return false;
    if (thread !== 0) this.#seen.add(thread);
    if (this.#isHeldBy(thread)) return false;
    const call = callNotRetried(thread);
    if (call) return restartCall(call, fail);
    fail();
    return true;
  }

  #isHeldBy(thread: number): boolean {
    const stat = new Stat();
    return [`/proc/${thread}/cwd` as Path, ...descriptorsOf(thread)].some((link) =>
      stat.load(AT_FDCWD, cString(link), AT.DONT_SYNC) === 0 && stat.device === this.device
    );
  }

  isHeld(): boolean {
    return findFileUses({ device: this.device, mayBeMapped: () => false }).length > 0;
  }
}
