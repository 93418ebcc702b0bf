// The other ways to install, upgrade and remove, beside those that tests/system follows.
import assert from "node:assert/strict";
import { MiB } from "../../lib/base/units.ts";
import { launcher } from "../support/launcher.ts";
import { PYTHON_CONTROLLER } from "../support/python_controller.ts";
import { PROJECT, RAMCACHE } from "../support/rig.ts";
import { sh } from "../support/shell.ts";
import { CONFIG } from "../system/rig/ram_disks.ts";
import {
  assertGivesWay,
  locked,
  MAKE_UNUSED_FILES,
  property,
  QUICK_CONFIG,
  SYSCTLS,
  SYSCTLS_WHEN_INSTALLED,
  UNIT,
} from "../system/rig/service.ts";
import { assertUnchanged, takeSnapshot } from "../system/rig/snapshot.ts";
import { vmTest } from "../system/rig/vm.ts";

const SERVER = "http://127.0.0.1:8000";
const DOWNLOADED = "/srv/release/ramcache-linux-x86_64";

const piped = (vm, ...args) =>
  vm.attempt([
    "sh",
    "-c",
    'curl -fsSL "$0/install.sh" | sudo RAMCACHE_URL="$0" sh -s "$@"',
    SERVER,
    ...args,
  ]);

async function serveRelease(vm, rig) {
  await sh(
    'cd "$1"; cp "$2" ramcache-linux-x86_64; cp "$3" .; sha256sum ramcache-* >SHA256SUMS',
    ...[rig.mkdir("release"), RAMCACHE, `${PROJECT}/install.sh`],
  );
  await vm.put(rig.path("release"), "/srv/release");
  await vm.sh("systemd-run -p Type=forking busybox httpd -p 127.0.0.1:8000 -h /srv/release");
}

vmTest("the life of an installation", { cpus: 1 }, async (vm, step, rig) => {
  await step("the machine has no network, and a release to download", async () => {
    assert.equal(await vm.run("ls", "/sys/class/net"), "lo\n");
    await serveRelease(vm, rig);
    await vm.put(await launcher(rig), "/srv/launcher");
    await vm.sh(MAKE_UNUSED_FILES);
    await takeSnapshot(vm);
    vm.notes.sysctls = await vm.run("sysctl", "-n", ...SYSCTLS);
  });

  await step("install changes nothing when apt has no inotify-tools", async () => {
    await vm.sh("mount --bind /dev/null /etc/apt/sources.list");
    const { code, stderr } = await vm.attempt([DOWNLOADED, "install"]);
    await vm.sh("umount /etc/apt/sources.list");
    assert.match(stderr, /Cannot install inotify-tools: apt-get does not offer it/);
    assert.equal(code, 1);
    // The launcher kind unpacks itself there, whatever the command.
    await assertUnchanged(vm, (line) => line.startsWith("/var/cache/ramcache/"));
  });

  await step("nor while another install runs", async () => {
    const rival = ["flock", "/run/ramcache-setup.lock"];
    const { code, stderr } = await vm.attempt([...rival, DOWNLOADED, "install"]);
    assert.match(stderr, /another install or uninstall is running/);
    assert.equal(code, 75);
  });

  await step("curl | sudo sh leaves the service running", async () => {
    await vm.write(CONFIG, QUICK_CONFIG);
    const { code, stdout, stderr } = await piped(vm);
    assert.deepEqual([code, stderr], [0, `Downloading ${SERVER}/ramcache-linux-x86_64\n`]);
    assert.match(
      stdout,
      /^Install vmtouch, inotify-tools with apt-get\n[^]*\n {2}ramcache status /,
    );
    assert.match((await piped(vm, "status")).stdout, /Service +running/);
    assert.equal(await vm.run("sysctl", "-n", ...SYSCTLS), SYSCTLS_WHEN_INSTALLED);
  });

  await step("a program takes most of RAM, and the cache comes back", async () => {
    await locked(vm, 300 * MiB);
    await assertGivesWay(vm, 680 * MiB);
    await locked(vm, 300 * MiB);
  });

  await step("an upgrade, to the launcher kind, keeps the config and the state", async () => {
    const pid = await property(vm, "MainPID");
    await vm.write("/var/lib/ramcache-controller/stored", "state");
    await vm.write("/var/cache/ramcache/an-older-build/deno", "");
    await vm.run("/srv/launcher", "install");
    await vm.run("cmp", "/srv/launcher", "/usr/local/bin/ramcache");
    assert.notEqual(await property(vm, "MainPID"), pid);
    assert.match(await vm.run("ls", "/var/cache/ramcache"), /^[0-9a-f]{16}\n$/);
    const kept = await vm.run("cat", CONFIG, "/var/lib/ramcache-controller/stored");
    assert.equal(kept, QUICK_CONFIG + "state");
    await locked(vm, 200 * MiB);
  });

  await step("status says why the service failed", async () => {
    await vm.write(CONFIG, '{ "max_locked_bytes": "lots" }');
    assert.notEqual((await vm.attempt(["systemctl", "restart", UNIT])).code, 0);
    const { code, stdout } = await vm.attempt(["ramcache", "status"]);
    assert.match(stdout, /failed: it exited with code 2\n.*config.jsonc:1: max_locked_bytes/);
    assert.equal(code, 3);
  });

  await step("uninstall works with that broken config, and keeps it", async () => {
    const { code, stdout, stderr } = await piped(vm, "uninstall");
    assert.deepEqual([code, stderr], [0, ""]);
    assert.match(stdout, /Kept the config.*\nKept the history.*\nKept the packages.*vmtouch/);
    assert.equal(await vm.run("sysctl", "-n", ...SYSCTLS), vm.notes.sysctls);
    assert.equal(await vm.run("systemctl", "list-units", "--all", "--no-legend", "ramcache*"), "");
    await vm.sh("[ ! -e /var/cache/ramcache ] && [ ! -e /usr/local/bin/ramcache ]");
    await vm.run("rm", CONFIG);
  });

  await step("install takes over from the Python controller", async () => {
    for (const [name, text] of Object.entries(PYTHON_CONTROLLER)) await vm.write(`/${name}`, text);
    await vm.run("systemctl", "enable", "--now", UNIT);
    const python = await property(vm, "MainPID");
    assert.match(await vm.run(DOWNLOADED, "install"), /Took over from the Python/);
    await vm.sh('[ ! -e "/proc/$1" ]', python);
    const controllers = await vm.run("pgrep", "-f", "ramcache run$|ramcache_controller");
    assert.equal(controllers.trim(), await property(vm, "MainPID"));
    const status = await locked(vm, MiB);
    assert.ok(status.locked_bytes < 100 * MiB, "its config names only /usr/share");
  });

  await step("uninstall --purge leaves the machine as it was", async () => {
    await vm.run("ramcache", "uninstall", "--purge");
    assert.equal((await vm.attempt(["pgrep", "ramcache|vmtouch|inotifywait"])).stdout, "");
    await vm.sh("[ ! -e /run/ramcache-controller ]");
    await assertUnchanged(vm);
  });
});
