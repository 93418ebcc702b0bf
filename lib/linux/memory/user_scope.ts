// The one way for an ordinary user to get a cgroup: a delegated scope from their systemd manager.
import { Failure } from "../../base/errors.ts";
import { join, type Path, toPath, toText } from "../../base/path.ts";
import { exists, writeKernelFile } from "../files/fs.ts";
import { hasErrno } from "../libc.ts";
import { effectiveUid, run, spawn } from "../process/process.ts";
import { type Cgroup, findMemoryCgroup } from "./cgroup.ts";

/** A manager that hangs must not hold up the command. */
const TIMEOUT_MS = 15_000;

/** Lasts for as long as a process is in it: at first a placeholder, which disposal ends. */
export class UserScope implements AsyncDisposable {
  private constructor(
    readonly cgroup: Cgroup,
    readonly placeholderPid: number,
    readonly endPlaceholder: () => Promise<void>,
  ) {}

  static async create(name: string): Promise<UserScope> {
    // cron sets no XDG_RUNTIME_DIR.
    const runtime = Deno.env.get("XDG_RUNTIME_DIR") || `/run/user/${effectiveUid()}`;
    if (!exists(join(toPath(runtime), "systemd", "private"))) {
      throw new Failure("Cannot make a cgroup: that takes root, or a systemd user manager");
    }
    const options = ["--user", "--scope", "--quiet", "--collect", "--property=Delegate=yes"];
    const placeholder = spawn(
      ["systemd-run", ...options, `--unit=${name}`, "cat"],
      { stdin: "piped", stdout: "piped", stderr: "null", env: { XDG_RUNTIME_DIR: runtime } },
    );
    const timer = setTimeout(() => placeholder.kill("SIGKILL"), TIMEOUT_MS);
    // The line comes back once `cat` runs, and so is in the scope.
    const input = placeholder.stdin.getWriter();
    await input.write(new TextEncoder().encode("\n")).catch(() => {}); // systemd-run has failed
    const { done } = await placeholder.stdout.getReader().read();
    clearTimeout(timer);
    const end = async () => {
      await input.close().catch(() => {}); // it has ended already
      await placeholder.status;
    };
    const cgroup = done ? undefined : findMemoryCgroup(placeholder.pid);
    if (cgroup?.directory.endsWith(`/${name}.scope`)) {
      return new UserScope(cgroup, placeholder.pid, end);
    }
    await end();
    throw new Failure("Cannot make a cgroup: the systemd user manager gave no scope");
  }

  /** Moves this process to a cgroup in the scope. From a login session only PID 1 may do that. */
  async moveInto(directory: Path): Promise<void> {
    try {
      writeKernelFile(`${directory}/cgroup.procs`, Deno.pid);
    } catch (error) {
      if (!hasErrno(error, "EACCES")) throw error;
      const manager = `user@${effectiveUid()}.service`;
      const below = toText(directory).split(`/${manager}`).at(-1)!;
      await run([
        "busctl",
        ...["call", `--timeout=${TIMEOUT_MS}ms`, "--allow-interactive-authorization=no"],
        ...["org.freedesktop.systemd1", "/org/freedesktop/systemd1"],
        ...["org.freedesktop.systemd1.Manager", "AttachProcessesToUnit"],
        ...["ssau", manager, below, "1", String(Deno.pid)],
      ]);
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.endPlaceholder();
  }
}
