// Stopping containers so that they come back, whatever becomes of us.
//
// Before any container is stopped, a transient unit is queued that starts them again, and ./restart.ts
// holds that unit up like a service. An engine takes a stop as the user's wish, even after a reboot.
// So until the unit has run, a note on the disk names the containers that a boot would have started.
import * as v from "valibot";
import { Failure, failureOf } from "../base/errors.ts";
import { log } from "../base/output/log.ts";
import { basename, dirname, join, type Path, toText } from "../base/path.ts";
import { parseStoredFile } from "../base/stored.ts";
import { MiB } from "../base/units.ts";
import type { Locations } from "../config/locations.ts";
import { open } from "../linux/fd.ts";
import { listDirectory } from "../linux/files/directory.ts";
import { ensureDirectory, replaceFile } from "../linux/files/fs.ts";
import { unless } from "../linux/libc.ts";
import {
  type ContainerFacts,
  type Engine,
  engineCommand,
  inspectContainers,
} from "../linux/process/container_engines.ts";
import { nameContainer } from "../linux/process/containers.ts";
import { type Argv, attempt, requireProgram, run, runSync } from "../linux/process/process.ts";
import { systemdIsRunning } from "./service.ts";
import { escapeArgument, transientUnitCommand } from "./transient_unit.ts";
import { readUnitFacts } from "./unit_facts.ts";

const NOTE = v.object({
  engine: v.picklist(["docker", "podman"]),
  ids: v.array(v.pipe(v.string(), v.regex(/^[0-9a-f]{64}$/))),
});
/** A note has the name of its unit. */
const NOTE_NAME = /^ramcache-containers-[0-9a-f]{8}\.json$/;

function unitOfNote(note: Path): string {
  return basename(note).replace(/json$/, "service");
}

/** The unit runs `steps` once the units in `after` have started, and then removes the note. */
function queueUnit(note: Path, after: readonly string[], steps: readonly Argv[]): void {
  // With INVOCATION_ID, Podman would leave its containers' monitors in this unit, to end with it.
  const commandLines = steps.map((argv) =>
    [requireProgram("env"), "-u", "INVOCATION_ID", ...argv].map((word) => `"${word}"`).join(" ")
  );
  const properties = [
    "Type=oneshot",
    "KillMode=process",
    `After=${["docker.service", "network-online.target", ...after].join(" ")}`,
    ...commandLines.map((line) => `ExecStartPre=-${line}`),
  ];
  runSync(transientUnitCommand({
    name: unitOfNote(note),
    description: "ramcache: start containers again",
    properties,
    argv: [requireProgram("rm"), "-f", escapeArgument(toText(note))],
    runsRamcache: false,
  }));
}

/** Some containers of one engine, in the order in which they are to start. */
export class StoppedContainers {
  readonly #note: Path;

  constructor(
    { stateDirectory }: Locations,
    readonly engine: Engine,
    readonly containers: readonly ContainerFacts[],
  ) {
    this.#note = join(
      stateDirectory,
      `ramcache-containers-${crypto.randomUUID().slice(0, 8)}.json`,
    );
  }

  get unit(): string {
    return unitOfNote(this.#note);
  }

  /** Arranges for the containers to start again once all the `holders` have ended. */
  queueStart(holders: readonly string[]): void {
    const { engine, containers } = this;
    const ids = containers.map(({ Id }) => Id);
    // If we are killed during a stop, the engine goes on with it, and a start would come too early.
    const steps = ["stop", "start"].map((verb) => engineCommand(engine, verb, ...ids));
    queueUnit(this.#note, holders, steps);
    const forBoot = containers.filter(({ HostConfig }) =>
      ["always", "unless-stopped"].includes(HostConfig.RestartPolicy.Name)
    );
    if (forBoot.length === 0) return;
    ensureDirectory(dirname(this.#note));
    const note = { version: 1, engine, ids: forBoot.map(({ Id }) => Id) };
    replaceFile(this.#note, JSON.stringify(note), { mode: 0o600 });
  }

  /**
   * Within a Compose project, a container has stopped before the ones that it depends on are told
   * to stop.
   */
  async stop(): Promise<void> {
    const projects = Map.groupBy(
      this.containers.toReversed(),
      ({ Id, Config }) => Config.Labels["com.docker.compose.project"] ?? Id,
    );
    await Promise.all([...projects.values()].map(async (project) => {
      for (const { Id } of project) await run(engineCommand(this.engine, "stop", Id));
    }));
  }

  /**
   * Call this once the holders have ended. Returns a failure for each container that is not
   * running.
   */
  async waitForStart(): Promise<Failure[]> {
    // This waits for the unit's queued job. The command fails if the job is over already, and then
    // there is nothing to wait for.
    await attempt(["systemctl", "--no-ask-password", "start", this.unit]);
    const now = await inspectContainers(this.engine, this.containers.map(({ Id }) => Id));
    const running = now.filter(({ State }) => State.Status === "running").map(({ Id }) => Id);
    return this.containers.filter(({ Id }) => !running.includes(Id)).map(({ engine, Name }) =>
      new Failure(
        `Cannot start ${nameContainer({ engine, name: Name })} again. See: sudo journalctl -u ` +
          `${this.unit}; sudo ${engine} logs ${Name}`,
      )
    );
  }
}

function queueStartFromNote(note: Path): void {
  using file = open(note);
  const { engine, ids } = parseStoredFile(
    file,
    { versions: [1], schema: NOTE, maxBytes: MiB },
    note,
  );
  queueUnit(note, [], [engineCommand(engine, "start", ...ids)]);
}

/** Starts the containers that were stopped for a pin when the machine went down. */
export async function startForgottenContainers({ stateDirectory }: Locations): Promise<void> {
  const entries = unless(["ENOENT"], () => listDirectory(stateDirectory)) ?? [];
  for (const { name } of entries.filter(({ name }) => NOTE_NAME.test(name))) {
    const note = join(stateDirectory, name);
    if (!systemdIsRunning()) return;
    const [unit] = await readUnitFacts([unitOfNote(note)]);
    if (unit?.Job) continue; // It was queued in this boot.
    const failure = failureOf(() => unless(["ENOENT"], () => queueStartFromNote(note)));
    if (failure) log.warn(`Cannot start the containers that a pin had stopped: ${failure.clause}`);
  }
}
