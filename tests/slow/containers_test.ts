// --restart, emptying and a shutdown, with real Docker and Podman containers in the way.
import assert from "node:assert/strict";
import { RAMCACHE } from "../support/rig.ts";
import { vmTest } from "../system/rig/vm.ts";

const ENGINES = ["docker.io", "docker-cli", "docker-compose", "podman", "crun"];
const VOLUME = "/var/lib/docker/volumes/store/_data";
const STATE = "/var/lib/ramcache-controller";
const DOCKER_SETTINGS = { bridge: "none", iptables: false, ip6tables: false, "live-restore": true };

/** It notes each start and each orderly end in its volume, under its own name. */
const LIFE = `#!/bin/sh
trap 'echo "term $1" >>/data/terms; sleep 2; echo "end $1" >>/data/life; exit' TERM
echo "start $1" >>/data/life
sleep 99999 & wait
`;

const COMPOSE = `services:
  db: { image: box, command: /life db, network_mode: none, volumes: ["/srv/stack:/data"] }
  app:
    { image: box, command: /life app, network_mode: none, volumes: ["/srv/stack:/data"], depends_on: [db] }
  side:
    { image: box, command: /life side, network_mode: "service:db", volumes: ["/srv/side:/data"] }
`;

async function setUp(vm) {
  await vm.unpackPackages(ENGINES);
  await vm.write("/etc/docker/daemon.json", JSON.stringify(DOCKER_SETTINGS));
  await vm.write("/srv/box/life", LIFE);
  await vm.write("/root/stack/compose.yaml", COMPOSE);
  await vm.write(
    "/etc/ramcache-controller/config.jsonc",
    `{ "include_paths": ["/usr/share/common-licenses"], "write_cache": { "tmpfs_size": "32M" } }`,
  );
  await vm.sh(
    `mkdir -p /srv/box/bin /srv/a /srv/b /srv/side /srv/stack; cd /srv/box; chmod +x life
     cp /bin/busybox bin; ln -s busybox bin/sh; ln -s busybox bin/sleep
     groupadd -r docker; systemctl daemon-reload; systemctl enable --now docker
     tar -c . | docker import - box
     /root/ramcache install; systemctl disable --now ramcache-controller`,
  );
}

const isPinned = async (vm, path) =>
  (await vm.attempt(["findmnt", "-t", "overlay", path])).code === 0;
const lives = async (vm, directory) => (await vm.read(`${directory}/life`)).trim().split("\n");
const running = async (vm, engine) =>
  (await vm.run(engine, "ps", "--format", "{{.Names}}")).split("\n").filter(Boolean).sort();

/** A container writes its line a moment after it has started. */
async function assertLives(vm, directory, name, expected) {
  const seen = async () =>
    (await lives(vm, directory)).filter((line) => line.endsWith(` ${name}`))
      .map((line) => line.split(" ")[0]).join(" ");
  await vm.until(`${name}: ${expected}`, async () => (await seen()).length >= expected.length);
  assert.equal(await seen(), expected);
}

function assertSeesPin(vm, name, point) {
  return vm.run(
    "docker",
    "exec",
    name,
    "busybox",
    "grep",
    `^ramcache:.* ${point} `,
    "/proc/mounts",
  );
}

function untilNoNote(vm) {
  return vm.until("the note has gone", async () => !/containers/.test(await vm.run("ls", STATE)));
}

function start(vm, engine, name, volume, ...options) {
  const image = engine === "docker" ? ["box"] : ["--rootfs", "/srv/box"];
  return vm.run(
    ...[engine, "run", "-d", "--network=none", "--name", name, "-v", `${volume}:/data`],
    ...[...options, ...image, "/life", name],
  );
}

async function refused(vm, args, reason) {
  const { code, stderr } = await vm.attempt(["ramcache", ...args]);
  assert.match(stderr, reason);
  assert.doesNotMatch(stderr, /Stopping/);
  assert.equal(code, 75);
  return stderr;
}

vmTest(
  "containers are stopped for a pin, and come back",
  { memory: "2G", cpus: 1 },
  async (vm, step) => {
    await vm.put(RAMCACHE, "/root/ramcache");
    await step("set up", () => setUp(vm));

    await step("Docker: the container is named, and exactly those that ran come back", async () => {
      await start(vm, "docker", "web", "/srv/a", "--restart=unless-stopped", "-v", "/srv/b:/more");
      await start(vm, "docker", "vol", "store", "--workdir=/data");
      await start(vm, "docker", "idle", "/srv/a", "--restart=always");
      await start(vm, "docker", "other", "/srv/side");
      await vm.run("docker", "stop", "idle");
      const message = await refused(vm, ["pin", "/srv/a"], /the Docker container "web" \(pid/);
      assert.match(message, /run: sudo ramcache pin --restart \/srv\/a$/m);

      await vm.run("ramcache", "pin", "--save", "--restart", "/srv/a", "/srv/b", VOLUME);
      assert.deepEqual(await running(vm, "docker"), ["other", "vol", "web"]);
      await assertLives(vm, "/srv/a", "web", "start end start");
      await assertLives(vm, VOLUME, "vol", "start end start");
      await assertLives(vm, "/srv/side", "other", "start");
      await assertSeesPin(vm, "web", "/more");

      await vm.run("ramcache", "unpin", "--save", "--restart", VOLUME);
      assert.equal(await isPinned(vm, VOLUME), false);
      await assertLives(vm, VOLUME, "vol", "start end start end start");
      await vm.run("docker", "rm", "-f", "vol", "other");
    });

    await step("nothing stops if one container could not come back", async () => {
      await start(vm, "docker", "once", "/srv/a", "--rm");
      await start(vm, "docker", "asleep", "/srv/a");
      await vm.run("docker", "pause", "asleep");
      const message = await refused(
        vm,
        ["unpin", "--restart", "/srv/a"],
        /"once" was started with --rm/,
      );
      assert.match(message, /"asleep" is paused/);
      await vm.run("docker", "rm", "-f", "once", "asleep");
      await assertLives(vm, "/srv/a", "web", "start end start");
    });

    await step("Compose: the order holds, and a guest keeps its network", async () => {
      await vm.sh("cd /root/stack; docker compose up -d");
      await vm.run("ramcache", "pin", "--restart", "/srv/stack");
      await assertLives(vm, "/srv/side", "side", "start end start");
      const order = ["end app", "end db", "start db", "start app"];
      assert.deepEqual((await lives(vm, "/srv/stack")).slice(2), order);
      await vm.sh("cd /root/stack; docker compose down");
    });

    await step(
      "a service that runs a container in the foreground is restarted for it",
      async () => {
        const command =
          "docker run --rm --network=none --name unit -v /srv/stack:/data box /life unit";
        await vm.run("systemd-run", "--unit=boxed", ...command.split(" "));
        await assertLives(vm, "/srv/stack", "unit", "start");
        const { stderr, code } = await vm.attempt(["ramcache", "unpin", "--restart", "/srv/stack"]);
        assert.match(stderr, /Stopping boxed.service\n/);
        assert.equal(code, 0, stderr);
        await assertLives(vm, "/srv/stack", "unit", "start end start");
        await vm.run("systemctl", "stop", "boxed");
      },
    );

    await step("Podman: a container comes back after ramcache is killed", async () => {
      await start(vm, "podman", "pod", "/srv/side", "--restart=always");
      await refused(vm, ["pin", "/srv/side"], /the Podman container "pod" \(pid/);
      await vm.sh(
        `setsid ramcache pin --restart /srv/side &
         until grep -q "term pod" /srv/side/terms; do sleep 0.2; done 2>/dev/null; kill -KILL -$!`,
      );
      await assertLives(vm, "/srv/side", "pod", "start end start");
      await vm.run("ramcache", "pin", "--save", "--restart", "/srv/side");
      await assertLives(vm, "/srv/side", "pod", "start end start end start");
      assert.deepEqual(await running(vm, "podman"), ["pod"]);
    });

    await step("a pin that fills is emptied by restarting its container", async () => {
      const { pins } = JSON.parse((await vm.attempt(["ramcache", "status", "--json"])).stdout);
      const room = pins.find(({ path }) => path === "/srv/side").free_bytes;
      await vm.sh('cd /srv/side; rm life; fallocate -l "$1" fill.gz', Math.round(0.75 * room));
      await assertLives(vm, "/srv/side", "pod", "end start");
      assert.equal(await isPinned(vm, "/srv/side"), true);
    });

    await step("a shutdown ends the containers, and keeps their last words", async () => {
      await untilNoNote(vm);
      await vm.run("docker", "rm", "idle"); // Its policy would start it at the boot.
      // With this driver, Docker's containers are in no unit of systemd's. Podman's are in scopes.
      const settings = { ...DOCKER_SETTINGS, "exec-opts": ["native.cgroupdriver=cgroupfs"] };
      await vm.write("/etc/docker/daemon.json", JSON.stringify(settings));
      await vm.sh("docker stop web; systemctl restart docker; docker start web");
      await assertLives(vm, "/srv/a", "web", "start end start end start");
      await vm.sh("rm -f /srv/side/life /srv/side/fill.gz /srv/a/life");
      await vm.reboot();
      await assertLives(vm, "/srv/a", "web", "end start");
      await assertLives(vm, "/srv/side", "pod", "end");
      await assertSeesPin(vm, "web", "/data");
      assert.doesNotMatch(await vm.run("journalctl", "-b", "-u", "ramcache-pins"), /Recovered/);
    });

    await step("a container that was stopped at a power cut runs after the boot", async () => {
      await vm.sh(
        `setsid ramcache unpin --restart /srv/a >/dev/null 2>&1 &
         until [ -e /srv/a/terms ] && [ "$(grep -c "term web" /srv/a/terms)" = 4 ]; do sleep 0.2; done
         kill -STOP $!; docker wait web; sync`,
      );
      await vm.kill();
      await vm.boot();
      await vm.until("it runs", async () => (await running(vm, "docker")).join() === "web");
      await untilNoNote(vm);
    });
  },
);
