// A user follows the README on a machine like a Raspberry Pi. No setting is changed from its default.
import assert from "node:assert/strict";
import { PROJECT, RAMCACHE } from "../support/rig.ts";
import { endDatabase, isDatabaseCached, startDatabase, untilReadAgain } from "./rig/database.ts";
import { Logs } from "./rig/logs.ts";
import {
  assertNothingLeft,
  installNoise,
  killSpiller,
  MiB,
  stopSpiller,
  zramTotal,
} from "./rig/ram_disks.ts";
import {
  assertGivesWay,
  counter,
  lacks,
  LIBRARIES,
  locked,
  logged,
  MAKE_UNUSED_FILES,
  property,
  survivingDroppedCaches,
  SYSCTLS,
  SYSCTLS_WHEN_INSTALLED,
  UNIT,
} from "./rig/service.ts";
import { RASPBERRY_PI, vmTest } from "./rig/vm.ts";
import { assertFindsDatabase } from "./rig/wear.ts";

const MANUAL = ["README.md", "docs/guides/install.md", "docs/guides/sd-card.md"]
  .concat("docs/guides/backups.md", "docs/guides/troubleshooting.md")
  .map((name) => Deno.readTextFileSync(`${PROJECT}/${name}`)).join("");
/** Music is locked only once it is used. */
const [PLAYED, UNPLAYED] = ["/srv/music/played.mp3", "/srv/music/unplayed.mp3"];
/** It has the name of a rotated log, or the next boot would find it too large to pin. */
const LARGE_LOG = "/var/log/large.log.1";
/** A disk that the boot does not mount, so that its pin is left for `recover`. */
const JOB_LOG = "/var/log/job.log";
const STICK = "/mnt/stick";

/** An ordinary user types a command, which must be in the manual, and must succeed. */
async function type(vm, command) {
  assert.ok(MANUAL.includes(command), `the manual does not say: ${command}`);
  const { code, stdout, stderr } = await vm.attempt(["sh", "-c", command], { user: "tester" });
  assert.equal(code, 0, stdout + stderr);
  return { stdout, stderr };
}

async function status(vm) {
  return JSON.parse(await vm.run("ramcache", "status", "--json"));
}

async function assertLogsArePinned(vm) {
  const { pins, warnings } = await status(vm);
  const found = pins.map(({ path, origin, ram_kind }) => [path, origin, ram_kind]);
  assert.deepEqual(found, [["/var/log", "configured", "zram"]], await logged(vm));
  assert.deepEqual(warnings, []);
  assert.equal(await vm.run("stat", "-fc", "%T", "/var/log"), "overlayfs\n");
}

function untilPlayedIsLocked(vm) {
  return vm.until("the music is locked", async () => {
    await vm.run("sleep", "3"); // each look costs the machine its caches
    return (await survivingDroppedCaches(vm, PLAYED)).length === 1;
  });
}

/** Appends to the large log, and returns when the RAM disk has taken it. Each MiB is random. */
async function appendNoise(vm, mebibytes) {
  vm.notes.noiseParts = [...vm.notes.noiseParts ?? [], mebibytes];
  await vm.sh('noise "$1" >>"$2"; sync', mebibytes, LARGE_LOG);
}

async function assertLargeLogIsWhole(vm) {
  const script = `echo 1 >/proc/sys/vm/drop_caches; for n; do noise $n; done | cmp - ${LARGE_LOG}`;
  await vm.sh(script, ...vm.notes.noiseParts);
}

async function setUpSteps(vm, step, logs) {
  await step("the machine has 1 GiB and MGLRU, and neither PSI nor a memory cgroup", async () => {
    const totalBytes = await counter(vm, "/proc/meminfo", "MemTotal") * 1024;
    assert.ok(totalBytes > 900 * MiB && totalBytes <= 1024 * MiB, `${totalBytes} bytes`);
    assert.equal(await counter(vm, "/proc/meminfo", "SwapTotal"), 0);
    assert.match(await vm.read("/etc/debian_version"), /^13\./);
    assert.equal(Number(await vm.read("/sys/kernel/mm/lru_gen/enabled")) & 1, 1);
    assert.match(await vm.read("/sys/fs/cgroup/cgroup.controllers"), /^(?!.*memory).*pids/);
    assert.notEqual((await vm.attempt(["cat", "/proc/pressure/memory"])).code, 0);
  });

  await step("it serves pages and keeps logs", async () => {
    await vm.put(RAMCACHE, "/home/tester/dist/ramcache");
    await installNoise(vm);
    await vm.sh(
      `echo 'tester ALL=NOPASSWD: ALL' >/etc/sudoers.d/tester; chmod 755 /home/tester/dist
       systemctl -q enable --now rsyslog nginx; mkdir /srv/music "$3"; noise 1 | tee "$1" >"$2"
       mkfs.ext4 -q /dev/vda; ${MAKE_UNUSED_FILES}`,
      ...[PLAYED, UNPLAYED, STICK],
    );
    await logs.write();
    await vm.sh("sync; echo 1 >/proc/sys/vm/drop_caches");
    await startDatabase(vm, 250);
    vm.notes.sysctls = await vm.run("sysctl", "-n", ...SYSCTLS);
  });

  await step("install fetches its tools, and starts the service", async () => {
    const { stdout, stderr } = await type(vm, "sudo dist/ramcache install");
    assert.match(stdout, /^Install vmtouch, inotify-tools with apt-get\n/);
    assert.equal(stderr, "");
    assert.equal(await property(vm, "SubState"), "running");
    assert.equal(await vm.run("sysctl", "-n", ...SYSCTLS), SYSCTLS_WHEN_INSTALLED);
    assert.deepEqual(await lacks(vm), ["PSI"]);
  });
}

async function readCacheSteps(vm, step) {
  await step(
    "unused files leave alone the cache of a database that is read every 4 s",
    async () => {
      const refaults = await counter(vm, "/proc/vmstat", "workingset_refault_file");
      assert.equal((await locked(vm, 0)).fill_limited_by, "programs_cache");
      await untilReadAgain(vm);
      assert.ok(await isDatabaseCached(vm));
      const pages = await counter(vm, "/proc/vmstat", "workingset_refault_file") - refaults;
      assert.ok(pages < 2048, `${pages} pages were read again`);
      await endDatabase(vm);
    },
  );

  await step("it fills spare RAM, and learns which music is played", async () => {
    const play = 'for n in $(seq 8); do cat "$1"; done >/dev/null; date +%s';
    const playedAt = Number(await vm.sh(play, PLAYED));
    // A read counts once a check has found its pages cached, and what follows drops the cache.
    await vm.until("a check has seen it", async () => {
      const status = JSON.parse(await vm.read("/run/ramcache-controller/status.json"));
      return status.timestamp > playedAt + status.check_interval_seconds + 10;
    });
    await locked(vm, 300 * MiB);
    await untilPlayedIsLocked(vm);
    const survivors = await survivingDroppedCaches(vm, LIBRARIES, PLAYED, UNPLAYED);
    assert.deepEqual(survivors, [LIBRARIES, PLAYED]);
  });

  await step("it gives way to a program that takes most of RAM", async () => {
    await assertGivesWay(vm, 680 * MiB);
    assert.equal(await property(vm, "NRestarts"), "0");
  });
}

async function pinSteps(vm, step, logs) {
  await step("wear finds a database, and pin --auto would pin it", () => assertFindsDatabase(vm));

  await step("pin --save --restart pins /var/log under its services", async () => {
    const { stdout, stderr } = await type(vm, "sudo ramcache pin --save --restart /var/log");
    assert.match(stderr, /Stopping nginx.service and rsyslog.service/);
    assert.match(stdout, /pinned_paths: added "\/var\/log"[^]*Pinned "\/var\/log"/);
    await assertLogsArePinned(vm);
    await logs.write();
    await logs.rotate();
    await logs.assertWhole();
  });

  await step("a log that outgrows the RAM area spills to the disk", async () => {
    const areaBytes = (await status(vm)).ram_area_bytes;
    await appendNoise(vm, Math.ceil(areaBytes / MiB) + 16);
    await vm.until("it fits", async () => await zramTotal(vm, "ramBytes") <= areaBytes);
    assert.ok(await zramTotal(vm, "spilledBytes") >= 16 * MiB);
    await vm.until("status says so", async () => {
      return (await status(vm)).pins[0].spilled_bytes >= 16 * MiB;
    });
  });

  for (const [fate, strike] of Object.entries({ killed: killSpiller, stopped: stopSpiller })) {
    await step(`the spill goes on after its process is ${fate} under a writer`, async () => {
      // Whatever room the last spill has made, this is more, so the rest has to spill after the fault.
      const roomBytes = (await status(vm)).ram_area_bytes - await zramTotal(vm, "ramBytes");
      await Promise.all([appendNoise(vm, 8), strike(vm)]);
      const spilledBytes = await zramTotal(vm, "spilledBytes");
      await appendNoise(vm, Math.max(1, Math.ceil(roomBytes / MiB)));
      await vm.until("it spills", async () => await zramTotal(vm, "spilledBytes") > spilledBytes);
      await logs.write();
    });
  }

  await step("the music is locked again, now that the program has ended", async () => {
    await untilPlayedIsLocked(vm);
    assert.match(await vm.read("/proc/vmstat"), /^oom_kill 0$/m);
  });
}

/** cron's unit, too, leaves its jobs running when it is stopped. */
async function startJobThatOutlivesItsService(vm) {
  const job = `exec >>${JOB_LOG}; trap 'sleep 1; echo last words; exit' TERM
    echo started; sleep infinity & wait`;
  await vm.write("/run/job.sh", job);
  await vm.run("systemd-run", "-p", "KillMode=process", "sh", "-c", "sh /run/job.sh & wait");
  await vm.sh(`until [ -s ${JOB_LOG} ]; do sleep 0.2; done`);
}

async function bootSteps(vm, step, logs) {
  await step("a reboot saves all that was in RAM or had spilled, and pins again", async () => {
    await startJobThatOutlivesItsService(vm);
    await vm.reboot();
    assert.equal(await vm.read(JOB_LOG), "started\nlast words\n");
    await assertLogsArePinned(vm);
    await assertLargeLogIsWhole(vm);
    await logs.write();
    await logs.assertWhole();
    assert.doesNotMatch(await logged(vm), /Recovered|too early|Cannot unpin/);
    assert.doesNotMatch(await vm.run("journalctl", "-qp", "warning"), /Failed unmounting|cycle/);
    assert.doesNotMatch(vm.console(), /FAILED|I\/O error/);
    assert.equal(await vm.run("sysctl", "-n", ...SYSCTLS), SYSCTLS_WHEN_INSTALLED);
  });

  await step("what was learned before it is locked again", () => untilPlayedIsLocked(vm));

  await step("a power cut loses only the lines after the checkpoint", async () => {
    await vm.sh(
      `rm "$1"; mount /dev/vda "$2"; mkdir "$2/app"; echo old >"$2/app/note"
       ramcache pin "$2/app"; echo saved >"$2/app/note"`,
      ...[LARGE_LOG, STICK],
    );
    assert.match((await type(vm, "sudo ramcache sync")).stdout, /Checkpointed "\/var\/log"/);
    await vm.sh('echo unsaved >"$1/app/note"; sync', STICK);
    await logs.writeToBeLost();
    await vm.kill();
    await vm.boot();
    assert.match(await logged(vm, "-b"), /Recovered "\/var\/log" from its last checkpoint/);
    await logs.assertWhole();
    await vm.run("test", "!", "-e", LARGE_LOG);
  });

  await step("recover mends a pin whose disk was not there at the boot", async () => {
    await vm.run("systemctl", "stop", UNIT); // or it might be first
    assert.equal(await vm.sh('mount /dev/vda "$1"; cat "$1/app/note"', STICK), "old\n");
    const { stdout } = await type(vm, "sudo ramcache recover");
    assert.match(stdout, /Recovered "\/mnt\/stick\/app" from its last checkpoint/);
    assert.equal(await vm.read(`${STICK}/app/note`), "saved\n");
    await vm.run("systemctl", "start", UNIT);
    await assertLogsArePinned(vm);
  });
}

async function lastSteps(vm, step, logs) {
  await step("a backup under nocache leaves the cache as it was", async () => {
    const pages = 'cd /srv/films; fincore -nro PAGES cold.mkv warm.mkv "$@"';
    const before = await vm.sh(`mkdir /srv/films; cd /srv/films; noise 1 >warm.mkv; sync
      dd if=/dev/zero of=cold.mkv bs=1M count=32 oflag=direct status=none; ${pages}`);
    assert.equal(before, "0\n256\n");
    const backUp = ["ramcache", "nocache", "tar", "-cf", "/srv/backup.tar", "-C", "/srv", "films"];
    assert.deepEqual(await vm.attempt(backUp), { code: 0, stdout: "", stderr: "" });
    assert.equal(await vm.sh(pages, "/srv/backup.tar"), `${before}0\n`);
    await vm.run("tar", "--compare", "-f", "/srv/backup.tar", "-C", "/srv");
  });

  await step("uninstall refuses while the logs are busy, and --restart saves them", async () => {
    await logs.write();
    const { code, stderr } = await vm.attempt(["ramcache", "uninstall"]);
    assert.match(stderr, /rsyslog[^]*Nothing has been removed/);
    assert.equal(code, 75);
    await type(vm, "sudo ramcache uninstall --restart");
    await logs.write();
    await logs.assertWhole();
    await assertNothingLeft(vm, "/var", STICK);
    assert.equal((await vm.attempt(["pgrep", "ramcache|deno|vmtouch|inotifywait"])).stdout, "");
    assert.equal(await vm.sh("systemctl list-units -qa 'ramcache*'; systemctl -q --failed"), "");
    assert.equal(await vm.run("sysctl", "-n", ...SYSCTLS), vm.notes.sysctls);
  });
}

const MACHINE = { ...RASPBERRY_PI, disks: ["256M"] };
vmTest("the README, on a machine like a Raspberry Pi", MACHINE, async (vm, step) => {
  const logs = new Logs(vm);
  await setUpSteps(vm, step, logs);
  await readCacheSteps(vm, step);
  await pinSteps(vm, step, logs);
  await bootSteps(vm, step, logs);
  await lastSteps(vm, step, logs);
});
