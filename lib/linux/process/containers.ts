// Which Docker or Podman container a process belongs to. No engine is asked, since an engine may be
// slow, or may itself be waiting for the directory that is being pinned.
import { Failure, ignoring } from "../../base/errors.ts";
import { basename, dirname, join, type Path, toPath } from "../../base/path.ts";
import { MiB } from "../../base/units.ts";
import { O, open } from "../fd.ts";
import { fstat } from "../files/stat.ts";
import { readMounts, translatePath } from "../mounts/mount_table.ts";
import { isRemote } from "../mounts/remote.ts";
import { controlGroupOf } from "./membership.ts";
import { describeProcess, readAbout } from "./process_tree.ts";

export interface Container {
  engine: "docker" | "podman";
  /** All 64 digits. */
  id: string;
  /** As `docker ps` or `podman ps` shows it. If that cannot be read, the short form of the id. */
  name: string;
  /** The user whose engine runs it: 0, unless that is rootless. */
  ownerUid: number;
}

const SHORT_ID_DIGITS = 12;
/** Both engines allow only these characters, so a name needs no escaping. */
const NAME = /^\w[\w.-]*$/;
/** Docker's file has a few KiB, but the path to it may come from a mount that a user has made. */
const MAX_DOCKER_CONFIG_BYTES = 4 * MiB;

function nameOrShortId(name: string | undefined, id: string): string {
  return name !== undefined && NAME.test(name) ? name : id.slice(0, SHORT_ID_DIGITS);
}

/** Docker names a control group "docker-ID.scope" under systemd, and "docker/ID" otherwise. */
export function parseDockerGroup(group: string): Pick<Container, "id" | "ownerUid"> | undefined {
  const id = /\/docker[-/]([0-9a-f]{64})(\.scope)?(\/|$)/.exec(group)?.[1];
  if (id === undefined) return undefined;
  return { id, ownerUid: Number(/\/user@(\d+)\.service\//.exec(group)?.[1] ?? 0) };
}

function readNameIn(dockerConfig: Path): string | undefined {
  using config = ignoring(Failure, () => open(dockerConfig, O.RDONLY | O.NONBLOCK | O.NOFOLLOW));
  if (config === undefined) return undefined;
  const { kind, size } = fstat(config);
  if (kind !== "file" || size > MAX_DOCKER_CONFIG_BYTES) return undefined;
  return /"Name":"\/([^"]+)"/.exec(new TextDecoder().decode(config.readAll()))?.[1];
}

/** The container whose log and settings an engine keeps in `directory`. Podman's is named by its id. */
export function containerKeptIn(directory: Path): Pick<Container, "engine" | "name"> | undefined {
  const [, podman, id] = /\/(\w+-)?containers\/([0-9a-f]{64})$/.exec(directory) ?? [];
  if (id === undefined) return undefined;
  const name = nameOrShortId(readNameIn(join(directory, "config.v2.json")), id);
  return { engine: podman ? "podman" : "docker", name };
}

/** Docker binds each container's /etc/hostname from the directory that also holds its settings. */
function readDockerName(pid: number, id: string): string | undefined {
  const ours = readMounts();
  const hostnames = translatePath(toPath("/etc/hostname"), readMounts(pid), ours);
  // A container that shares the network of another has that one's hostname file.
  const homes = [...hostnames.map((file) => dirname(dirname(file))), "/var/lib/docker/containers"];
  for (const home of homes.filter((home) => basename(home as Path) === "containers")) {
    const file = join(home as Path, id, "config.v2.json");
    if (isRemote(file, ours)) continue; // Our own barrier is a FUSE mount, and would never answer.
    const name = readNameIn(file);
    if (name !== undefined) return name;
  }
  return undefined;
}

function dockerContainerOf(pid: number): Container | undefined {
  const found = parseDockerGroup(controlGroupOf(pid) ?? "");
  if (found === undefined) return undefined;
  const name = ignoring(Failure, () => readDockerName(pid, found.id));
  return { engine: "docker", ...found, name: nameOrShortId(name, found.id) };
}

/** CRI-O uses conmon too, but only Podman has it run a command when the container ends. */
export function parseConmonArguments(args: string[]): Pick<Container, "id" | "name"> | undefined {
  const valueOf = (flag: string) => args.includes(flag) ? args[args.indexOf(flag) + 1] : undefined;
  const id = valueOf("-c") ?? "";
  if (!/^[0-9a-f]{64}$/.test(id) || !args.includes("--exit-command")) return undefined;
  return { id, name: nameOrShortId(valueOf("-n"), id) };
}

/** Each process of a Podman container descends from a monitor, whose arguments name the container. */
function podmanContainerOf(pid: number): Container | undefined {
  for (let process; (process = describeProcess(pid)); pid = process.parent) {
    if (process.name !== "conmon") continue;
    const found = parseConmonArguments(readAbout(pid, "cmdline").split("\0"));
    const uid = /^Uid:\s+(\d+)/m.exec(readAbout(pid, "status"))?.[1];
    if (found && uid) return { engine: "podman", ...found, ownerUid: Number(uid) };
  }
  return undefined;
}

/** Undefined for a process of no container, and for one that has ended. */
export function containerOf(pid: number): Container | undefined {
  return dockerContainerOf(pid) ?? podmanContainerOf(pid);
}

/** `the Docker container "db"`. */
export function nameContainer({ engine, name }: Pick<Container, "engine" | "name">): string {
  return `the ${engine === "docker" ? "Docker" : "Podman"} container "${name}"`;
}
