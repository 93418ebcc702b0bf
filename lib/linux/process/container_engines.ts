// Asking Docker or Podman about root's containers, through their own commands.
import * as v from "valibot";
import { Failure } from "../../base/errors.ts";
import type { Container } from "./containers.ts";
import { type Argv, attempt, requireProgram, run } from "./process.ts";

export type Engine = Container["engine"];

/** An engine that hangs must not hold up a pin for ever. */
const ANSWER_MS = 60_000;

const optionalText = v.nullish(v.string(), "");

/** The part of `inspect` that is used here. Both engines spell it alike. */
const CONTAINER_FACTS = v.object({
  Id: v.string(),
  Name: v.pipe(v.string(), v.transform((name) => name.replace(/^\//, ""))),
  State: v.object({ Status: v.string(), StartedAt: v.string() }),
  Config: v.object({
    Image: optionalText,
    AttachStdout: v.optional(v.boolean(), false),
    Labels: v.nullish(v.record(v.string(), v.string()), {}),
  }),
  HostConfig: v.object({
    AutoRemove: v.optional(v.boolean(), false),
    RestartPolicy: v.nullish(v.object({ Name: optionalText }), {}),
    NetworkMode: optionalText,
    PidMode: optionalText,
    IpcMode: optionalText,
  }),
});
export type ContainerFacts = v.InferOutput<typeof CONTAINER_FACTS> & { engine: Engine };

/** DOCKER_HOST or a context could name another machine, so the socket is spelled out. */
export function engineCommand(engine: Engine, ...args: readonly string[]): Argv {
  const local = engine === "docker" ? "--host=unix:///var/run/docker.sock" : "--remote=false";
  return [requireProgram(engine), local, ...args];
}

export function parseContainerFacts(engine: Engine, json: string): ContainerFacts[] {
  const parsed = v.safeParse(v.pipe(v.string(), v.parseJson(), v.array(CONTAINER_FACTS)), json);
  if (!parsed.success) throw new Failure(`\`${engine} inspect\` gave no list of containers`);
  return parsed.output.map((facts) => ({ ...facts, engine }));
}

/** A container that has been removed meanwhile is left out. */
export async function inspectContainers(
  engine: Engine,
  ids: readonly string[],
): Promise<ContainerFacts[]> {
  if (ids.length === 0) return [];
  const command = engineCommand(engine, "container", "inspect", ...ids);
  const { stdout } = await attempt(command, { signal: AbortSignal.timeout(ANSWER_MS) });
  return parseContainerFacts(engine, stdout);
}

/** The containers that have processes, or are about to have them again. */
export async function listLiveContainers(engine: Engine): Promise<ContainerFacts[]> {
  const command = engineCommand(engine, "ps", "--all", "--quiet", "--no-trunc");
  const ids = await run(command, { signal: AbortSignal.timeout(ANSWER_MS) });
  return (await inspectContainers(engine, ids.split("\n").filter(Boolean)))
    .filter(({ State }) => ["running", "paused", "restarting"].includes(State.Status));
}
