import assert from "node:assert/strict";
import { parseContainerFacts } from "../../../lib/linux/process/container_engines.ts";
import { parseConmonArguments, parseDockerGroup } from "../../../lib/linux/process/containers.ts";
import { chooseContainers, planContainerRestart } from "../../../lib/systemd/container_plan.ts";

const ID = "0123456789abcdef".repeat(4);

function container(name, second, { Labels = null, AttachStdout = false, ...HostConfig } = {}) {
  const facts = {
    Id: name.padEnd(64, "0"),
    Name: `/${name}`,
    State: { Status: "running", StartedAt: `2026-01-01T00:00:0${second}.123456789Z` },
    Config: { Image: "box", Labels, AttachStdout },
    HostConfig,
  };
  return parseContainerFacts("docker", JSON.stringify([facts]))[0];
}

const client = (line, service = undefined, workingDirectory = "/") => ({
  ...{ pid: 7, args: line.split(" ") },
  ...{ service, workingDirectory },
});

Deno.test("a container is told by its control group, or by its monitor", () => {
  const rootless = `/user.slice/user-1000.slice/user@1000.service/user.slice/docker-${ID}.scope`;
  assert.deepEqual(parseDockerGroup(rootless), { id: ID, ownerUid: 1000 });
  assert.deepEqual(parseDockerGroup(`/docker/${ID}/init.scope`), { id: ID, ownerUid: 0 });
  assert.equal(parseDockerGroup("/system.slice/docker.service"), undefined);
  const monitor = ["conmon", "-c", ID, "-n", "db"];
  assert.deepEqual(parseConmonArguments([...monitor, "--exit-command"]), { id: ID, name: "db" });
  assert.equal(parseConmonArguments(monitor), undefined);
});

Deno.test("guests stop with their host, and start after it though it began later", () => {
  const vpn = container("vpn", 5);
  const guest = container("guest", 1, { NetworkMode: `container:${vpn.Id}` });
  const [db, other] = [container("db", 0), container("other", 2)];
  const { containers, objections } = chooseContainers([vpn, db], [vpn, guest, db, other], []);
  assert.deepEqual([containers.map(({ Name }) => Name), objections], [["db", "vpn", "guest"], []]);
});

Deno.test("a container that a command is attached to is restarted only through its service", () => {
  const Labels = { "com.docker.compose.project.working_dir": "/srv/stack" };
  const app = container("app", 0, { Labels, AttachStdout: true });
  const planWith = (...clients) => chooseContainers([app], [app], clients);
  for (const line of ["compose -f /srv/stack/compose.yaml up", "start -a app", "run --rm box sh"]) {
    assert.deepEqual(planWith(client(line, "app.service")).services, ["app.service"], line);
  }
  assert.match(planWith(client("compose up", undefined, "/srv/stack")).objections[0], /foreground/);
  const strangers = ["logs -f app", "compose up", "run --name other box"].map((it) => client(it));
  assert.deepEqual(planWith(...strangers), { containers: [app], services: [], objections: [] });
});

Deno.test("an orchestrator's container, and a rootless one, are left to their owners", async () => {
  const task = container("task", 0, { Labels: { "com.docker.swarm.task.id": "x" } });
  assert.match(chooseContainers([task], [task], []).objections[0], /managed by Docker Swarm/);
  const plan = await planContainerRestart([{ engine: "podman", id: ID, name: "db", ownerUid: 7 }]);
  assert.match(plan.objections[0], /"db" is rootless, so user 7 has to stop it/);
});
