// From the containers that use a directory to what would have to stop, and whether it may.
import { Failure } from "../base/errors.ts";
import { isWithin, join, normalize, type Path, toPath } from "../base/path.ts";
import {
  type ContainerFacts,
  type Engine,
  listLiveContainers,
} from "../linux/process/container_engines.ts";
import { type Container, nameContainer } from "../linux/process/containers.ts";
import { workingDirectoryOf } from "../linux/process/process_files.ts";
import { describeProcess, listProcesses, readAbout } from "../linux/process/process_tree.ts";
import { serviceOf } from "./restart_plan.ts";

const CLIENT_PROGRAMS = ["docker", "docker-compose", "podman"];
/** An orchestrator answers a stop by making a new container. */
const ORCHESTRATOR_LABELS = {
  "com.docker.swarm.task.id": "Docker Swarm",
  "io.kubernetes.pod.name": "Kubernetes",
};

/** A running command of an engine. If it is attached to a container, it ends when that stops. */
interface EngineClient {
  pid: number;
  args: string[];
  workingDirectory: Path;
  service: string | undefined;
}

interface ContainerPlan {
  /** To be stopped, and started again in this order. */
  containers: ContainerFacts[];
  /** The services that run a container in the foreground. They are restarted in its place. */
  services: string[];
  /** The reasons why the restart may not be made, each as a clause. */
  objections: string[];
}

function listEngineClients(): EngineClient[] {
  return listProcesses().filter((pid) => CLIENT_PROGRAMS.includes(describeProcess(pid)?.name ?? ""))
    .flatMap((pid) => {
      const workingDirectory = workingDirectoryOf(pid);
      const args = readAbout(pid, "cmdline").split("\0").slice(1, -1);
      return workingDirectory ? { pid, args, workingDirectory, service: serviceOf(pid) } : [];
    });
}

/** No engine tells who is attached to a container, so this goes by the client's arguments. */
function isAttached({ args, workingDirectory }: EngineClient, container: ContainerFacts): boolean {
  const { Id, Name, Config } = container;
  const project = Config.Labels["com.docker.compose.project.working_dir"];
  if (project !== undefined && args.includes("up")) {
    const places = args.map((arg) =>
      arg.startsWith("/") ? arg as Path : join(workingDirectory, arg)
    );
    return places.some((place) => isWithin(normalize(place), toPath(project)));
  }
  if (!["run", "start", "attach"].some((verb) => args.includes(verb))) return false;
  const names = [Name, `--name=${Name}`, Id, Id.slice(0, 12)];
  if (args.some((arg) => names.includes(arg))) return true;
  const isUnnamed = !args.some((arg) => arg.startsWith("--name"));
  return isUnnamed && Config.AttachStdout && args.includes(Config.Image);
}

/** Whether `guest` lives in a namespace of `host`, and so would lose its network with it. */
function livesIn({ HostConfig }: ContainerFacts, host: ContainerFacts): boolean {
  const modes = [HostConfig.NetworkMode, HostConfig.PidMode, HostConfig.IpcMode];
  return [host.Id, host.Name].some((name) => modes.includes(`container:${name}`));
}

function objectionTo({ State, Config, HostConfig }: ContainerFacts): string | undefined {
  if (HostConfig.AutoRemove) return "was started with --rm, so stopping would delete it";
  if (State.Status === "paused") return "is paused, and could not be brought back as it is";
  const orchestrator = Object.entries(ORCHESTRATOR_LABELS).find(([key]) => key in Config.Labels);
  return orchestrator && `is managed by ${orchestrator[1]}, which would replace it`;
}

/**
 * Containers start in the order in which they last did, which keeps Compose's `depends_on`. A
 * container comes before any that lives in its namespaces.
 */
export function inStartOrder(containers: readonly ContainerFacts[]): ContainerFacts[] {
  const hostsOf = (guest: ContainerFacts) => containers.filter((host) => livesIn(guest, host));
  const withHosts = (one: ContainerFacts): ContainerFacts[] => [
    ...hostsOf(one).flatMap(withHosts),
    one,
  ];
  const startedAt = ({ State }: ContainerFacts) => Date.parse(State.StartedAt);
  return [
    ...new Set(containers.toSorted((a, b) => startedAt(a) - startedAt(b)).flatMap(withHosts)),
  ];
}

/** `users` are those of the `live` containers that are in the way. */
export function chooseContainers(
  users: readonly ContainerFacts[],
  live: readonly ContainerFacts[],
  clients: readonly EngineClient[],
): ContainerPlan {
  const affected = new Set(users);
  for (const host of affected) {
    for (const guest of live) if (livesIn(guest, host)) affected.add(guest);
  }
  const plan: ContainerPlan = { containers: [], services: [], objections: [] };
  for (const container of inStartOrder([...affected])) {
    const client = clients.find((client) => isAttached(client, container));
    if (client?.service) {
      plan.services.push(client.service);
      continue;
    }
    plan.containers.push(container);
    const objection = objectionTo(container) ??
      (client &&
        `runs in the foreground of a command (pid ${client.pid}), which would end with it`);
    const name = nameContainer({ engine: container.engine, name: container.Name });
    if (objection) plan.objections.push(`${name} ${objection}`);
  }
  return plan;
}

async function askEngine(engine: Engine, objections: string[]): Promise<ContainerFacts[]> {
  try {
    return await listLiveContainers(engine);
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    objections.push(error.clause);
    return [];
  }
}

/** Only root's engines are asked, and only if one of `users` belongs to them. */
export async function planContainerRestart(users: readonly Container[]): Promise<ContainerPlan> {
  const objections: string[] = [];
  const live: ContainerFacts[] = [];
  const engines = new Set(users.filter(({ ownerUid }) => ownerUid === 0).map((it) => it.engine));
  for (const engine of engines) live.push(...await askEngine(engine, objections));
  const hasAnswered = objections.length === 0;
  const known = users.flatMap((user) => {
    const facts = user.ownerUid === 0 ? live.find(({ Id }) => Id === user.id) : undefined;
    if (user.ownerUid !== 0) {
      objections.push(
        `${nameContainer(user)} is rootless, so user ${user.ownerUid} has to stop it, with ` +
          `\`${user.engine} stop ${user.name}\``,
      );
    } else if (facts === undefined && hasAnswered) {
      objections.push(`${nameContainer(user)} is not one that \`${user.engine} ps\` lists`);
    }
    return facts ?? [];
  });
  const plan = chooseContainers(known, live, known.length > 0 ? listEngineClients() : []);
  return { ...plan, objections: [...objections, ...plan.objections] };
}
