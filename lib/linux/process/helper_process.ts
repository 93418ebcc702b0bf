// `posixSpawn`, for small programs that get descriptors of our choice, and none that our caller gave us.
import { toPath } from "../../base/path.ts";
import { Fd, O, open } from "../fd.ts";
import { bind, check, unless } from "../libc.ts";
import { inheritedDescriptors, ownEnvironment } from "./inheritance.ts";
import { isRunning, posixSpawn, reap } from "./posix_spawn.ts";
import { type Argv, requireProgram } from "./process.ts";
import { shellCommand } from "./shell_script.ts";
import { sendSignal, SIGNAL } from "./signals.ts";
import STANDBY from "./standby.sh" with { type: "text" };

const libc = bind({
  pipe2: { parameters: ["buffer", "i32"], result: "i32" },
  fcntl: { parameters: ["i32", "i32", "i32"], result: "i32" },
});
const F_DUPFD_CLOEXEC = 1030;

/** The descriptor at which a helper finds the first of the files that it is given. */
export const FIRST_GIVEN_FD = 3;

interface HelperOptions {
  give?: readonly Fd[];
  /** Stays in our process group, with every signal blocked. Otherwise it has its own session. */
  inOurGroup?: boolean;
}

/** A helper's standard input reaches its end when we detach the helper, or when we die. */
export class HelperProcess implements Disposable {
  static readonly pids = new Set<number>();
  readonly pid: number;
  readonly #stdinPipe: Fd;

  constructor(argv: Argv, { give = [], inOurGroup = false }: HelperOptions = {}) {
    const file = toPath(requireProgram(argv[0]));
    const ends = new Int32Array(2);
    check(libc.pipe2(ends, O.CLOEXEC), "make a pipe");
    using input = new Fd(ends[0]!);
    this.#stdinPipe = new Fd(ends[1]!);
    using nothing = open(toPath("/dev/null"), O.WRONLY);
    using copies = new DisposableStack();
    // Copies that lie above every target cannot be overwritten before they are used.
    const sources = [input, nothing, nothing, ...give].map(({ fd }, _, { length }) =>
      copies.use(new Fd(check(libc.fcntl(fd, F_DUPFD_CLOEXEC, length), "copy a descriptor")))
    );
    this.pid = posixSpawn({
      file,
      argv: argv.map(toPath),
      environment: ownEnvironment(),
      close: inheritedDescriptors(),
      copy: sources.map(({ fd }, target) => [fd, target]),
      newSession: !inOurGroup,
      blockSignals: inOurGroup,
    });
    HelperProcess.pids.add(this.pid);
  }

  get running(): boolean {
    return HelperProcess.pids.has(this.pid) && isRunning(this.pid);
  }

  /** Leaves the helper to go on without us, with `lastInput` to read. */
  detach(lastInput: string = ""): void {
    unless(["EPIPE"], () => this.#stdinPipe.writeAll(lastInput));
    HelperProcess.pids.delete(this.pid);
    this.#stdinPipe.close();
  }

  [Symbol.dispose](): void {
    if (this.running) {
      sendSignal(this.pid, SIGNAL.SIGKILL);
      reap(this.pid);
    }
    this.detach();
  }
}

interface StandbyOptions {
  give?: readonly Fd[];
  urgent?: { file: string; value: string };
  /** It ignores the signals with which systemd asks every process of a unit to end. */
  survivesStop?: boolean;
}

/**
 * A shell that waits, and runs `argv` if we die or detach it. Before that, and within a
 * millisecond, it writes `urgent.value` to `urgent.file`.
 */
export function startStandby(
  argv: Argv,
  { give, urgent, survivesStop }: StandbyOptions,
): HelperProcess {
  const { file, value } = urgent ?? { file: "/dev/null", value: "" };
  const atStop = survivesStop ? "survive-stop" : "stop";
  return new HelperProcess(shellCommand(STANDBY, "standby", atStop, value, file, ...argv), {
    give,
  });
}
