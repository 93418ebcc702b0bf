// The ways to run the home server that the benchmark compares. Each sets its tool up on a running
// machine, and may return something to do after the count and something to do after the shutdown.
import assert from "node:assert/strict";
import { defaultConfig } from "../../../lib/config/schema.ts";
import { RAMCACHE } from "../../support/rig.ts";

export const INTERVAL_SECONDS = defaultConfig().write_cache.sync_interval_seconds;
const SAMPLE_SECONDS = 120;
/** It measures for three minutes, and an emulator takes several more to restart the databases. */
const PIN_AUTO_LIMIT_SECONDS = 1200;
const LOOK_SECONDS = 30;
/** Three are due in the count. An emulator on a loaded host may finish the last one after it. */
const LEAST_CHECKPOINTS = 2;

/** log2ram asks for a reboot, so that it starts before the services. This has the same effect. */
async function startLog2ram({ vm, set }, directories) {
  await vm.sh(
    `systemctl stop "$@"; journalctl --relinquish-var
     systemctl start log2ram; journalctl --flush; systemctl start "$@"`,
    ...set.units.split(" "),
  );
  for (const directory of directories) {
    assert.equal(await vm.run("stat", "-fc", "%T", directory), "tmpfs\n", directory);
  }
}

async function log2ramAlike(server, { pinned }) {
  const directories = await pinned();
  // journald deletes its history to stay within a tenth of SIZE.
  await server.vm.sh(
    `printf 'PATH_DISK="%s"\\nSIZE=2G\\n' "$1" >>/etc/log2ram.conf`,
    directories.join(";"),
  );
  await startLog2ram(server, directories);
  await server.vm.run(
    ...["systemd-run", `--on-active=${INTERVAL_SECONDS}`, `--on-unit-active=${INTERVAL_SECONDS}`],
    ...["--timer-property=AccuracySec=1", "systemctl", "reload", "log2ram"],
  );
}

/** `wear` beside the device's counters, on a machine with no tool. */
export async function sampleWear(server, { note }) {
  const { vm } = server;
  await vm.put(RAMCACHE, "/root/ramcache");
  await vm.sh("/root/ramcache --version; sync");
  const sample = (...more) =>
    vm.run("/root/ramcache", "wear", "--seconds", SAMPLE_SECONDS, ...more);
  const device = await server.count(async () => {
    const [text, json] = await Promise.all([sample(), sample("--json")]);
    note({ wearBefore: text, sample: JSON.parse(json) });
  });
  note({ device });
}

/** Collects the times of each pin's checkpoints, until the function that it returns is called. */
function watchCheckpoints(vm) {
  const times = {};
  const look = async () => {
    const { pins } = JSON.parse(await vm.read("/run/ramcache-controller/status.json"));
    for (const { path, last_sync_epoch } of pins) (times[path] ??= new Set()).add(last_sync_epoch);
  };
  const timer = setInterval(() => look().catch(console.error), LOOK_SECONDS * 1000);
  return async () => {
    clearInterval(timer);
    await look();
    return Object.fromEntries(Object.entries(times).map(([path, seen]) => [path, [...seen]]));
  };
}

async function ramcache(server, { note }) {
  const { vm } = server;
  await vm.put(RAMCACHE, "/root/ramcache");
  await vm.run("/root/ramcache", "install");
  const pinAuto = ["ramcache", "pin", "--auto", "--restart", "--yes"];
  const { code, stdout, stderr } = await vm.attempt(pinAuto, { seconds: PIN_AUTO_LIMIT_SECONDS });
  note({ pinAuto: stdout + stderr });
  assert.equal(code, 0, stderr);
  const status = async () => JSON.parse(await vm.run("ramcache", "status", "--json"));
  const pins = (await status()).pins.map(({ path }) => path);
  note({ pins });
  const stopWatching = watchCheckpoints(vm);
  let checkpoints;
  return {
    async afterCount() {
      note({ checkpoints: checkpoints = await stopWatching() });
      note({ wearAfter: await vm.run("ramcache", "wear") });
    },
    async afterShutdown(stored) {
      // The first time that is seen of each is that of the pin itself.
      for (const path of pins) assert.ok(checkpoints[path].length > LEAST_CHECKPOINTS, path);
      await vm.boot();
      for (const [program, count] of Object.entries(await server.stored())) {
        assert.ok(
          count >= stored[program],
          `${program} has ${count} of ${stored[program]} records`,
        );
      }
    },
  };
}

export const ARMS = {
  "none": () => {},
  "log2ram": (server) => startLog2ram(server, ["/var/log"]),
  "ramcache": ramcache,
  "log2ram-alike": log2ramAlike,
};
