// What needs the service manager's help, where there is one.
import { Failure, ignoring } from "../base/errors.ts";
import { sharesMountsWithInit } from "../linux/mounts/namespaces.ts";
import { HelperProcess } from "../linux/process/helper_process.ts";
import { reap } from "../linux/process/posix_spawn.ts";
import { type Argv, runSync } from "../linux/process/process.ts";
import { shellCommand } from "../linux/process/shell_script.ts";
import { systemdIsRunning } from "./service.ts";
import SUPERVISE from "./supervise.sh" with { type: "text" };
import { transientUnitCommand } from "./transient_unit.ts";

const PROPERTIES = [
  "Restart=on-failure",
  "RestartForceExitStatus=SIGTERM SIGINT SIGHUP",
  "RestartPreventExitStatus=126 127 203", // the program is gone
  "RestartSec=250ms", // soon, because a pin may fill while it has no keeper
  "StartLimitIntervalSec=0",
  "IgnoreOnIsolate=yes",
  "OOMScoreAdjust=-1000",
  "MemorySwapMax=0",
];

/** After a `daemon-reload`, systemd 252 runs a transient unit with a backslash before `$` or `;`. */
const PLAIN_ARGUMENT = /^[\w ./:=,+@%-]*$/;

/**
 * Under SELinux, systemd may not run what a launcher has unpacked in /var/cache. A program with the
 * label bin_t takes the service to unconfined_service_t, which may.
 */
const ENV = "/usr/bin/env";

interface Supervised {
  name: string;
  description: string;
  /** Further properties for the program's unit, where it gets one. */
  properties?: readonly string[];
  argv: Argv;
  /** Runs each time that the program has failed or was killed. */
  afterwards: Argv;
}

function startAsUnit(program: Supervised): boolean {
  const { name, description, properties = [], argv, afterwards } = program;
  if (!systemdIsRunning() || !sharesMountsWithInit()) return false;
  if (![...argv, ...afterwards].every((argument) => PLAIN_ARGUMENT.test(argument))) return false;
  if (argv[0].includes("=")) return false; // env would take it for a variable
  const stopPost = `ExecStopPost=-${afterwards.map((argument) => `"${argument}"`).join(" ")}`;
  const command = transientUnitCommand({
    name: `${name}-${crypto.randomUUID().slice(0, 8)}`,
    description,
    properties: [...PROPERTIES, ...properties, stopPost],
    argv: [ENV, ...argv],
    runsRamcache: true,
  });
  return ignoring(Failure, () => runSync(command)) !== undefined;
}

function startUnderShell({ argv, afterwards }: Supervised): void {
  const variables = [...argv, ...afterwards].map((argument, i) => `ARG${i}=${argument}`);
  const command = shellCommand(SUPERVISE, "supervise", `${argv.length}`, `${variables.length}`);
  const shell = new HelperProcess(["env", ...variables, ...command]);
  reap(shell.pid);
  shell.detach();
}

/**
 * Starts a program that outlives us and our cgroup, and is started again unless it exits 0.
 * Where systemd is absent, or would not see our mounts or keep the arguments, a shell does that.
 */
export function startSupervised(program: Supervised): void {
  if (!startAsUnit(program)) startUnderShell(program);
}

/** Does nothing if there is no such module. Our own units may not load one, but systemd may. */
export function loadModule(name: string): void {
  if (ignoring(Failure, () => runSync(["modprobe", name])) !== undefined || !systemdIsRunning()) {
    return;
  }
  ignoring(Failure, () => runSync(["systemctl", "start", `modprobe@${name}.service`]));
}
