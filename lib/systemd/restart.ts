// Stopping services for as long as this process needs them stopped, and no longer.
//
// Each service is given a restart job. A transient unit, the holder, is ordered before the services,
// and so holds each job up between its stop and its start. The holder runs until we stop it, or until
// our lock goes with our process. So systemd owes the start before anything has stopped, and whatever
// else asks for a start, such as a socket, only joins the job that waits.
import { setTimeout as sleep } from "node:timers/promises";
import { Failure } from "../base/errors.ts";
import { join, toText } from "../base/path.ts";
import type { Locations } from "../config/locations.ts";
import { type Fd, O, open } from "../linux/fd.ts";
import type { ContainerFacts } from "../linux/process/container_engines.ts";
import {
  attempt,
  findProgram,
  requireProgram,
  run,
  selfCommand,
} from "../linux/process/process.ts";
import { StoppedContainers } from "./restart_containers.ts";
import { escapeArgument, transientUnitCommand } from "./transient_unit.ts";
import { isStopped, readUnitFacts } from "./unit_facts.ts";

/** Each look at the units runs `systemctl`, and a service takes longer than this to stop. */
const POLL_MS = 100;
/** Otherwise a restart spreads to every target and mount that requires a unit. */
const ONLY_THESE = "--job-mode=ignore-requirements";

function systemctl(...args: readonly string[]): readonly [string, ...string[]] {
  return ["systemctl", "--no-ask-password", ...args];
}

/** The units and containers that one operation has stopped. */
export class StoppedUnits {
  readonly names: string[] = [];
  readonly containers: ContainerFacts[] = [];
  readonly #batches: StoppedContainers[] = [];
  readonly #holders: string[] = [];
  #lock: Fd | undefined;

  constructor(readonly locations: Locations) {}

  /** Returns once the units and containers have stopped. */
  async stop(units: readonly string[], containers: readonly ContainerFacts[]): Promise<void> {
    await this.#holdUp(units);
    if (units.length > 0) await this.#stopUnits(units);
    for (const [engine, own] of Map.groupBy(containers, ({ engine }) => engine)) {
      const batch = new StoppedContainers(this.locations, engine, own);
      batch.queueStart(this.#holders);
      this.#batches.push(batch);
      this.containers.push(...own);
      await batch.stop();
    }
  }

  async #stopUnits(units: readonly string[]): Promise<void> {
    this.names.push(...units);
    await run(systemctl("restart", "--no-block", ONLY_THESE, "--", ...units));
    const isStopping = async () =>
      (await readUnitFacts(units)).some((unit) => unit.Job !== "" && !isStopped(unit));
    while (await isStopping()) await sleep(POLL_MS);
  }

  /** Starts all that was stopped, and waits. Returns a failure for each that did not start. */
  async start(): Promise<Failure[]> {
    if (this.#holders.length > 0) await attempt(systemctl("stop", ...this.#holders));
    this.#lock?.close();
    const failures = await this.#startUnits();
    for (const batch of this.#batches) failures.push(...await batch.waitForStart());
    return failures;
  }

  async #startUnits(): Promise<Failure[]> {
    if (this.names.length === 0) return [];
    if ((await attempt(systemctl("start", ONLY_THESE, "--", ...this.names))).code === 0) return [];
    return (await readUnitFacts(this.names)).filter(({ ActiveState }) => ActiveState !== "active")
      .map(({ Id }) =>
        new Failure(`${Id} did not start again. See: sudo journalctl -e -u '${Id}'`)
      );
  }

  async #holdUp(units: readonly string[]): Promise<void> {
    const { runtimeDirectory, stateDirectory } = this.locations;
    this.#lock ??= open(join(runtimeDirectory, "restart.lock"), O.RDWR | O.CREAT);
    this.#lock.lock("shared");
    // If we die halfway, the directory has to be mended, and journald let back in.
    const recover = selfCommand(
      "recover",
      "--runtime-dir",
      toText(runtimeDirectory),
      "--state-dir",
      toText(stateDirectory),
    );
    const journalctl = findProgram("journalctl");
    // Some releases of systemd-run take a backslash as an escape, so each name is given both plain
    // and escaped. The spelling that no unit has does no harm.
    const spellings = new Set(units.flatMap((name) => [name, name.replaceAll("\\", "\\\\")]));
    const properties = [
      "Type=oneshot",
      "DefaultDependencies=no",
      ...units.length > 0 ? [`Before=${[...spellings].join(" ")}`] : [],
      "SuccessExitStatus=1 75 SIGTERM",
      "KillMode=process",
      ...journalctl ? [`ExecStartPost=-${journalctl} --flush`] : [],
    ];
    const holder = `ramcache-restart-${crypto.randomUUID().slice(0, 8)}.service`;
    await run(transientUnitCommand({
      name: holder,
      description: "ramcache: services wait for a pin or unpin",
      properties,
      argv: [
        requireProgram("flock"),
        ...[toText(this.#lock.path!), ...recover].map(escapeArgument),
      ],
      runsRamcache: true,
    }));
    this.#holders.push(holder);
  }
}
