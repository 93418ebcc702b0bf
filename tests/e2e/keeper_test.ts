// What becomes of pins that have nothing but their keeper: no controller, and no install.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { isAlive, MiB } from "../support/controller.ts";
import { keepersOf, pinRig, startPython, statusOf } from "../support/pins.ts";
import { RAMCACHE, rootTest } from "../support/rig.ts";
import { attempt, run, until } from "../support/shell.ts";

async function pinWith(rig, settings, options = {}) {
  const pin = await pinRig(rig, { ...options, keeper: true });
  rig.configure({ write_cache: { tmpfs_size: "64M", ...settings } });
  await rig.ok("pin", pin.directory);
  return pin;
}

/** Waits for a checkpoint of `directory` that began after this call. */
async function untilSaved(rig, directory) {
  const now = Date.now() / 1000;
  await until(
    `${directory} is checkpointed`,
    async () => {
      return (await statusOf(rig)).pins.find(({ path }) => path === directory).last_sync_epoch >
        now;
    },
    60,
    500,
  );
}

function untilWarned(rig, pattern) {
  const find = async () => (await statusOf(rig)).warnings.find((text) => pattern.test(text));
  return until(`status warns of ${pattern}`, find, 90, 1000);
}

function pinId(rig) {
  const names = [...Deno.readDirSync(`${rig.env.RAMCACHE_STATE_DIR}/pins`)].map(({ name }) => name);
  return names.find((name) => name.endsWith(".json"));
}

rootTest("checkpoints follow the config, and the keeper ends with the last pin", async (rig) => {
  const pin = await pinWith(rig, {});
  const [keeper] = keepersOf(rig);
  pin.write("file", "saved");
  rig.configure({ write_cache: { tmpfs_size: "96M", sync_interval_seconds: 1 } });
  await untilSaved(rig, pin.directory);
  assert.ok((await statusOf(rig)).pins[0].free_bytes > 90 * MiB);
  rig.configure({});
  await rig.ok("sync"); // it waits for the one that may be under way
  await pin.powerCut();
  await until("the keeper has ended", () => !isAlive(keeper));
  await rig.ok("recover");
  assert.equal(pin.read("file"), "saved");

  await rig.ok("pin", pin.directory);
  const [next] = keepersOf(rig);
  await rig.ok("unpin", "--all");
  await run("umount", rig.env.RAMCACHE_RUNTIME_DIR);
  await until("the next keeper has ended", () => !isAlive(next));
});

rootTest("a pin is written back when the last program leaves its mount namespace", async (rig) => {
  const pin = await pinRig(rig);
  const script = '"$0" pin "$1"; echo last >"$1/note"';
  const argv = ["unshare", "-m", "sh", "-ec", script, RAMCACHE, pin.directory];
  const { code, stderr } = await attempt(argv, { env: rig.env });
  assert.equal(code, 0, stderr);
  const [keeper] = keepersOf(rig);
  await until("the keeper has ended", () => !isAlive(keeper));
  assert.equal(pin.read("note"), "last\n");
  pin.assertClean();
});

rootTest("checkpoints go on after the executable has been deleted", async (rig) => {
  const pin = await pinRig(rig);
  const download = `${rig.mkdir("download")}/ramcache`;
  Deno.copyFileSync(RAMCACHE, download);
  const { code, stderr } = await attempt([download, "pin", pin.directory], { env: rig.env });
  assert.equal(code, 0, stderr);
  Deno.removeSync(download);
  rig.configure({ write_cache: { sync_interval_seconds: 1 } });
  await untilSaved(rig, pin.directory);
  await rig.ok("unpin", "--all");
  assert.doesNotMatch(await run("ls", rig.env.RAMCACHE_STATE_DIR), /executable/);
});

rootTest("a disk that hangs holds up only its own pins, which are overdue", async (rig) => {
  const healthy = await pinWith(rig, { sync_interval_seconds: 2 });
  const { point } = await rig.disk();
  const hung = `${point}/app`;
  Deno.mkdirSync(hung);
  await rig.ok("pin", hung);
  assert.equal(keepersOf(rig).length, 2);
  await run("fsfreeze", "--freeze", point);
  try {
    Deno.writeTextFileSync(`${hung}/file`, "late");
    assert.match(await untilWarned(rig, /is overdue/), /\/app" is overdue/);
    await untilSaved(rig, healthy.directory);
    const { stdout } = await rig.ramcache(["status", "--prometheus"]);
    assert.match(stdout, /^ramcache_pin_last_sync_overdue{path=".*\/app"} 1$/m);
    assert.match(stdout, /^ramcache_pin_last_sync_overdue{path=".*\/pinned"} 0$/m);
    await rig.ok("unpin", healthy.directory);
  } finally {
    await run("fsfreeze", "--unfreeze", point);
  }
  await untilSaved(rig, hung);
  assert.deepEqual((await statusOf(rig)).warnings, []);
  await rig.ok("unpin", "--all");
});

rootTest("a sync that is stopped does not hold up the next checkpoint", async (rig) => {
  const pin = await pinWith(rig, {});
  const lock = rig.path("run", `pin.${pinId(rig).replace(".json", ".lock")}`);
  let sync;
  await until("a sync is stopped with the lock", async () => {
    sync = rig.spawn([RAMCACHE, "sync"], { stdout: "null" });
    const hasLock = () => Number(Deno.readTextFileSync(lock)) === sync.pid;
    await until("it has the lock", hasLock, 60, 1);
    return isAlive(sync.pid) && (await run("sh", "-c", 'kill -STOP "$0" && echo || :', sync.pid));
  });
  rig.configure({ write_cache: { sync_interval_seconds: 1 } });
  await untilSaved(rig, pin.directory);
  assert.equal((await sync.status).code, 0);
  await rig.ok("unpin", "--all");
});

rootTest("at SIGTERM it writes back what is free, and checkpoints what is busy", async (rig) => {
  const disk = await pinRig(rig);
  await disk.sh("mkdir busy free");
  for (const name of ["busy", "free"]) await rig.ok("pin", `${disk.directory}/${name}`);
  await disk.sh("echo busy >busy/file; echo free >free/file");
  const user = await startPython(rig, { setUp: "os.chdir(path)" }, `${disk.directory}/busy`);
  const [keeper] = keepersOf(rig);
  Deno.kill(keeper, "SIGTERM");
  await until("it has ended", () => !isAlive(keeper));
  await disk.powerCut(user.kill);
  assert.equal(disk.read("free/file"), "free\n");
  await rig.ok("recover");
  assert.equal(disk.read("busy/file"), "busy\n");
});

rootTest("a keeper that is killed or stopped comes back", async (rig) => {
  const pin = await pinWith(rig, { sync_interval_seconds: 1 });
  for (const signal of ["SIGKILL", "SIGSTOP"]) {
    Deno.kill(keepersOf(rig)[0], signal);
    await untilSaved(rig, pin.directory);
  }
  await rig.ok("unpin", "--all");
});

rootTest("a pin that is filling is warned of while in use, and emptied once free", async (rig) => {
  const pin = await pinWith(rig, {});
  const user = await startPython(rig, { setUp: "os.chdir(path)" }, pin.directory);
  await pin.sh("head -c 48M /dev/urandom >archive.gz");
  const view = await pin.manifest();
  assert.match(await untilWarned(rig, /must be emptied/), /it is 7\d% full.* unpin --restart /);
  const { stdout } = await rig.ramcache(["status"]);
  assert.match(stdout, new RegExp(`Held up +Cannot unpin .*pid ${user.pid}`));
  const before = pinId(rig);
  await user.stop();
  await until("it is pinned anew", () => ![before, undefined].includes(pinId(rig)));
  await rig.ok("sync");
  const { pins: [{ origin, data_bytes }], warnings } = await statusOf(rig);
  assert.deepEqual([origin, data_bytes < MiB, warnings], ["manual", true, []]);
  assert.deepEqual(await pin.manifest(), view);
});

rootTest("a pin is emptied before its checkpoints fill the disk", async (rig) => {
  const pin = await pinWith(rig, { tmpfs_size: "400M" }, { size: "64M", mkfs: ["-m0"] });
  const before = pinId(rig);
  // Its log is small, and only a merge would show how much room it takes.
  await pin.sh("yes | head -c 42M >syslog.1");
  await until("it is pinned anew", () => ![before, undefined].includes(pinId(rig)));
  await rig.ok("unpin", "--all");
  assert.equal(Deno.statSync(`${pin.directory}/syslog.1`).size, 42 * MiB);
});

rootTest("a directory that has outgrown its pin is left on the disk, saying why", async (rig) => {
  const pin = await pinWith(rig, {});
  await pin.sh("head -c 48M /dev/urandom >database");
  assert.match(await untilWarned(rig, /is left on the disk/), /48\.0 MiB of RAM .* has 44\.\d MiB/);
  assert.ok(!pin.isPinned() && existsSync(`${pin.directory}/database`));
  await pin.sh("rm database");
  await rig.ok("pin", pin.directory);
  assert.deepEqual((await statusOf(rig)).warnings, []);
});

rootTest(
  "a busy pin on a full disk counts as busy, so that its services can be restarted",
  async (rig) => {
    const pin = await pinRig(rig, { size: "32M", mkfs: ["-m0"] });
    rig.env.RAMCACHE_STATE_DIR = rig.path("state");
    await rig.ok("pin", pin.directory);
    await startPython(rig, { setUp: "os.chdir(path)" }, pin.directory);
    await pin.sh("head -c 8M /dev/urandom >data; ! cat /dev/zero >../filler");
    const { code, stderr } = await rig.ramcache(["unpin", "--all"]);
    assert.match(stderr, /could not be checkpointed: its disk is full/);
    assert.equal(code, 75);
  },
);
