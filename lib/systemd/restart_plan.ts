// From the processes that use a directory to the units that would have to stop, and whether they may.
import { isWithin, type Path, toPath } from "../base/path.ts";
import { controlGroupOf, descendsFromLogin } from "../linux/process/membership.ts";
import { describeProcess, listProcesses } from "../linux/process/process_tree.ts";
import { isStopped, namesIn, readUnitFacts, type UnitFacts } from "./unit_facts.ts";

/** These put a container in a scope of its own, and stay behind in their service as its parent. */
const CONTAINER_MONITORS = ["conmon", "systemd-nspawn"];

/** What would not come back with a service, by the service's names. */
const INDISPENSABLE: readonly (readonly [RegExp, string])[] = [
  [
    /^(display-manager|(.+-)?getty@.*|user@.*|dbus(-broker)?|systemd-logind|xrdp.*)\.service$/,
    "login sessions",
  ],
  [/^(docker|containerd|snap\.docker\.dockerd)\.service$/, "containers that are no services"],
  [/^systemd-journald\.service$/, "the logs of all services"],
];

export interface RestartPlan {
  /** To be stopped, and started again. */
  units: string[];
  /**
   * The sockets, timers and paths that would start `units`. A trigger that stays up is not in
   * `units` itself.
   */
  triggers: string[];
  /** The reasons why the restart may not be made, each as a clause. */
  objections: string[];
}

/** "/system.slice/nginx.service/worker" is a part of nginx.service. */
export function unitOfGroup(group: string = ""): string | undefined {
  return group.split("/").find((name) => name !== "" && !name.endsWith(".slice"))?.replace(
    /^_/,
    "",
  );
}

/** Undefined for a process of a login session, a user's own service, or a container that stands alone. */
export function serviceOf(pid: number): string | undefined {
  const unit = unitOfGroup(controlGroupOf(pid));
  if (unit === undefined || unit.startsWith("user@") || descendsFromLogin(pid)) return undefined;
  if (unit.endsWith(".service")) return unit;
  let ancestor = pid;
  while (ancestor > 1 && unitOfGroup(controlGroupOf(ancestor)) === unit) {
    ancestor = describeProcess(ancestor)?.parent ?? 0;
  }
  return CONTAINER_MONITORS.includes(describeProcess(ancestor)?.name ?? "")
    ? serviceOf(ancestor)
    : undefined;
}

/**
 * The service that runs the container of `pid`, and is restarted in its place. A service that has
 * only started the container, such as podman-restart.service, does not count: its restart would
 * also start containers that were not running.
 */
export async function serviceOfContainer(pid: number): Promise<string | undefined> {
  const service = serviceOf(pid);
  if (service === undefined || service === "podman.service") return undefined;
  const [facts] = await readUnitFacts([service]);
  return facts?.MainPID === "0" ? undefined : service;
}

/**
 * The units that this process or a login session runs in. A session stays in the unit of sshd where
 * sshd does without logind.
 */
export function unitsWithLogins(): Set<string | undefined> {
  const pids = [Deno.pid, ...listProcesses().filter(descendsFromLogin)];
  return new Set(pids.map((pid) => unitOfGroup(controlGroupOf(pid))));
}

/** The socket and path units for which systemd itself holds or watches a file in `directory`. */
export async function unitsListeningIn(directory: Path): Promise<string[]> {
  const isInside = (line: string) => isWithin(toPath(line.replace(/ \(\w+\)$/, "")), directory);
  return (await readUnitFacts(["*.socket", "*.path"]))
    .filter((unit) =>
      !isStopped(unit) && `${unit.Listen}\n${unit.Paths}`.split("\n").filter(Boolean).some(isInside)
    ).map(({ Id }) => Id);
}

function objectionTo(
  unit: UnitFacts,
  triggers: readonly UnitFacts[],
  hasLogin: boolean,
): string | undefined {
  const dependents = INDISPENSABLE.find(([names]) =>
    namesIn(unit.Names).some((name) => names.test(name))
  );
  if (dependents) return `${dependents[1]} depend on ${unit.Id}`;
  if (hasLogin) return `a login session, or this command, runs inside ${unit.Id}`;
  if (!/\.(service|socket|timer|path)$/.test(unit.Id)) {
    return `${unit.Id} would stop too, and is no service`;
  }
  if ([unit.RefuseManualStop, unit.RefuseManualStart].includes("yes")) {
    return `${unit.Id} does not let itself be restarted`;
  }
  // A backup or a package upgrade must not be cut short, and a connection cannot be made again.
  const isJob = (unit.Type === "oneshot" && unit.ActiveState === "activating") ||
    triggers.some(({ Accept }) => Accept === "yes");
  return isJob ? `${unit.Id} is in the middle of a job, and will end by itself` : undefined;
}

/**
 * The units that systemd would stop with `unit`. A target has no processes, and can stay as it is.
 */
function dependentsOf(unit: UnitFacts): string[] {
  const needing = [
    unit.RequiredBy,
    unit.ConsistsOf,
    unit.Id.endsWith(".socket") ? unit.Triggers : "",
  ];
  return [
    ...needing.flatMap(namesIn).filter((name) => name.endsWith(".service")),
    ...namesIn(unit.BoundBy),
  ];
}

/**
 * A socket unit goes on listening, unless it is one of `users`. What clients send then waits in the
 * socket, whereas a stopped syslog.socket would lose every line. The socket cannot start its
 * service early: see ./restart.ts.
 */
export async function planRestart(
  users: readonly string[],
  withLogins: ReadonlySet<string | undefined>,
  read: typeof readUnitFacts = readUnitFacts,
): Promise<RestartPlan> {
  const [units, triggers, objections] = [new Set<string>(), new Set<string>(), [] as string[]];
  const asked = new Set(users);
  for (let names = [...asked]; names.length > 0;) {
    const running = (await read(names)).filter((unit) => !isStopped(unit));
    const starters = (await read(running.flatMap((unit) => namesIn(unit.TriggeredBy)))).filter((
      unit,
    ) => !isStopped(unit));
    const next: string[] = [];
    for (const unit of running) {
      const own = starters.filter(({ Id }) => namesIn(unit.TriggeredBy).includes(Id));
      const objection = objectionTo(unit, own, withLogins.has(unit.Id));
      units.add(unit.Id);
      for (const { Id } of own) triggers.add(Id);
      if (objection) objections.push(objection);
      else {next.push(
          ...dependentsOf(unit),
          ...own.map(({ Id }) => Id).filter((name) => !name.endsWith(".socket")),
        );}
    }
    names = [...new Set(next).difference(asked)];
    for (const name of names) asked.add(name);
  }
  return { units: [...units].sort(), triggers: [...triggers].sort(), objections };
}
