// Getting the users of a directory out of the way of a pin or unpin, or telling the user how to.
import { EXIT, Failure } from "../../base/errors.ts";
import { printable } from "../../base/escape.ts";
import { log } from "../../base/output/log.ts";
import type { Path } from "../../base/path.ts";
import { sleepSync } from "../../base/sleep.ts";
import type { Locations } from "../../config/locations.ts";
import { SystemError } from "../../linux/libc.ts";
import { sharesMountsWithInit } from "../../linux/mounts/namespaces.ts";
import { withNextStep } from "../../linux/next_step.ts";
import type { ContainerFacts } from "../../linux/process/container_engines.ts";
import { type Container, containerOf, nameContainer } from "../../linux/process/containers.ts";
import { processExists } from "../../linux/process/process_tree.ts";
import { suspendPaths } from "../../protocol/suspend_path.ts";
import { inStartOrder, planContainerRestart } from "../../systemd/container_plan.ts";
import { StoppedUnits } from "../../systemd/restart.ts";
import {
  planRestart,
  type RestartPlan,
  serviceOf,
  serviceOfContainer,
  unitsListeningIn,
  unitsWithLogins,
} from "../../systemd/restart_plan.ts";
import { systemdIsRunning } from "../../systemd/service.ts";
import { containersAt } from "./busy_containers.ts";
import { DirectoryBusy, nameProcess } from "./busy_processes.ts";
import { usersOf } from "./known_users.ts";

/**
 * A process that lets go of the directory within this time is not stopped: the barrier can wait for
 * it.
 */
export const PASSING_MS = 300;

export interface WaysOn {
  /** Whether the user has given --restart. */
  restart: boolean;
  /** The command, with --restart. */
  withRestart: string;
  /** A sentence that starts with "Or". */
  withReboot?: string;
}

interface Users {
  services: Set<string>;
  /** By id. */
  containers: Map<string, Container>;
  strangers: string[];
}

interface FreeingPlan extends RestartPlan {
  containers: ContainerFacts[];
}

function listed(names: readonly string[]): string {
  return printable(names.join(", ").replace(/, (?!.*, )/, " and "));
}

function lastingUsers({ path, busy }: DirectoryBusy): number[] {
  const earlier = usersOf(path);
  sleepSync(PASSING_MS);
  return [
    ...new Set([
      ...busy.pids.filter(processExists),
      ...usersOf(path).filter((pid) => earlier.includes(pid)),
    ]),
  ];
}

/** The services and containers that `pids` belong to, and a clause for each that has neither. */
async function sortUsers(pids: readonly number[], directory: Path): Promise<Users> {
  const users: Users = { services: new Set(), containers: new Map(), strangers: [] };
  for (const pid of pids) {
    const container = containerOf(pid);
    const units = pid === 1
      ? await unitsListeningIn(directory)
      : [(container ? await serviceOfContainer(pid) : serviceOf(pid)) ?? []].flat();
    for (const unit of units) users.services.add(unit);
    if (units.length > 0 || !processExists(pid)) continue;
    if (container) users.containers.set(container.id, container);
    else users.strangers.push(`${nameProcess(pid)} is no part of a service`);
  }
  return users;
}

async function planFreeing(failure: DirectoryBusy): Promise<FreeingPlan> {
  const refusal = (why: string) => ({ units: [], triggers: [], containers: [], objections: [why] });
  if (!systemdIsRunning() || !sharesMountsWithInit()) return refusal("systemd does not run here");
  if (failure.busy.lasting && failure.busy.pids.length === 0) {
    return refusal("no process is the cause");
  }
  // All the containers are found at once, so that none is stopped if another may not be.
  const inContainers = containersAt(failure.path).map(([pid]) => pid!);
  const pids = new Set([...lastingUsers(failure), ...inContainers]);
  const users = await sortUsers([...pids], failure.path);
  const { containers, services, objections } = await planContainerRestart([
    ...users.containers.values(),
  ]);
  const plan = await planRestart([...new Set([...users.services, ...services])], unitsWithLogins());
  return {
    ...plan,
    containers,
    objections: [...users.strangers.slice(0, 1), ...objections, ...plan.objections],
  };
}

function listedWithContainers(
  units: readonly string[],
  containers: readonly ContainerFacts[],
): string {
  const names = containers.map(({ engine, Name }) => nameContainer({ engine, name: Name }));
  return listed([...units, ...names]);
}

function advise(failure: DirectoryBusy, plan: FreeingPlan, ways: WaysOn): Failure {
  const { units, triggers, containers, objections } = plan;
  const toStop = listedWithContainers(units.filter((name) => !triggers.includes(name)), containers);
  const lines = [failure.message];
  if (toStop) {
    const startedBy = triggers.length > 0 ? `, which ${listed(triggers)} would start again` : "";
    lines.push(`That takes stopping ${toStop}${startedBy}.`);
  }
  if (objections.length > 0 && (ways.restart || toStop)) {
    lines.push(
      printable(
        `--restart cannot free it: ${objections.join("; ")}. Free it yourself, and try again.`,
      ),
    );
  } else if (toStop && !ways.restart) {
    lines.push(`To have that done, and everything started again, run: ${ways.withRestart}`);
  }
  return new Failure([...lines, ways.withReboot ?? []].flat().join("\n"), EXIT.busy);
}

/**
 * Repeats the work for as long as it finds more to stop, since some users show only once others
 * have gone.
 */
async function tryUntilFree(
  work: () => Promise<Failure[]>,
  stopped: StoppedUnits,
  ways: WaysOn,
): Promise<Failure[]> {
  for (;;) {
    const failures: Failure[] = [];
    const plans: FreeingPlan[] = [];
    for (const failure of await work()) {
      const plan = failure instanceof DirectoryBusy ? await planFreeing(failure) : undefined;
      failures.push(plan ? advise(failure as DirectoryBusy, plan, ways) : failure);
      if (ways.restart && plan?.objections.length === 0) plans.push(plan);
    }
    const units = [...new Set(plans.flatMap(({ units }) => units))]
      .filter((name) => !stopped.names.includes(name));
    const byId = new Map(plans.flatMap(({ containers }) => containers).map((it) => [it.Id, it]));
    for (const { Id } of stopped.containers) byId.delete(Id);
    const containers = inStartOrder([...byId.values()]);
    if (units.length + containers.length === 0) return failures;
    log.info(`Stopping ${listedWithContainers(units, containers)}`);
    await stopped.stop(units, containers);
  }
}

/**
 * Runs `work` with the read cache and journald kept off `paths`, and again if --restart can free what
 * it found busy. Returns what has failed in the end, services that did not start again included.
 */
export async function withPathsFreed(
  locations: Locations,
  paths: readonly Path[],
  ways: WaysOn,
  work: () => Promise<Failure[]>,
): Promise<Failure[]> {
  const stopped = new StoppedUnits(locations);
  const failures: Failure[] = [];
  try {
    await using _suspended = await suspendPaths(locations, paths);
    failures.push(...await tryUntilFree(work, stopped, ways));
  } catch (error) {
    // After a bug, the end of this process lets the services and containers start.
    if (!(error instanceof Failure)) throw error;
    failures.push(error instanceof SystemError ? new Failure(withNextStep(error)) : error);
  }
  const toStart = listedWithContainers(stopped.names, stopped.containers);
  if (toStart) log.info(`Starting ${toStart} again`);
  return [...failures, ...await stopped.start()];
}
