// `spawn`, for children that must end with this process, however that ends.
import { failureOf } from "../../base/errors.ts";
import KILL_CHILDREN from "./kill_children.sh" with { type: "text" };
import { type Argv, requireProgram, runSync, spawn, type SpawnOptions } from "./process.ts";
import { shellCommand } from "./shell_script.ts";

const DEATH_SIGNAL = ["--pdeathsig", "KILL", "--"];

let isSetprivAble: boolean | undefined;

/** setpriv has the option only from util-linux 2.33, and BusyBox's lacks it. */
export function hasDeathSignal(): boolean {
  const trial = () => runSync(["setpriv", ...DEATH_SIGNAL, requireProgram("setpriv"), "--version"]);
  return isSetprivAble ??= failureOf(trial) === undefined;
}

/**
 * Has a shell kill our children once we have died, where setpriv cannot ask the kernel for that.
 */
class Killer {
  readonly #pids = new Set<number>();
  #input: WritableStreamDefaultWriter<Uint8Array> | undefined;

  add(child: Deno.ChildProcess): void {
    this.#pids.add(child.pid);
    this.#sendPids();
    child.status.then(() => {
      this.#pids.delete(child.pid);
      this.#sendPids();
    });
  }

  #sendPids(): void {
    const line = new TextEncoder().encode([...this.#pids].join(" ") + "\n");
    (this.#input ??= this.#start()).write(line).catch(() => {}); // a new shell is told all the pids
  }

  #start(): WritableStreamDefaultWriter<Uint8Array> {
    const options = { stdin: "piped", stdout: "null", stderr: "null", detached: true } as const;
    const shell = spawn(shellCommand(KILL_CHILDREN, "kill-children"), options);
    shell.status.then(() => {
      this.#input = undefined;
      if (this.#pids.size > 0) this.#sendPids();
    });
    shell.unref();
    return shell.stdin.getWriter();
  }
}

const killer = new Killer();

export function spawnTied([program, ...args]: Argv, options?: SpawnOptions): Deno.ChildProcess {
  const argv = [requireProgram(program), ...args] as const;
  if (hasDeathSignal()) return spawn(["setpriv", ...DEATH_SIGNAL, ...argv], options);
  const child = spawn(argv, options);
  killer.add(child);
  return child;
}
