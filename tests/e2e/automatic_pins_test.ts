// Which directories the controller pins by their write rate.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { pinRig, startPython } from "../support/pins.ts";
import { rootTest } from "../support/rig.ts";
import { assertNothingLost, start, startWriter } from "../support/scheduler.ts";
import { AS_NOBODY, run, sh, sleep } from "../support/shell.ts";

const FILESYSTEMS = {
  "ext4": (rig) => pinRig(rig, { size: "2G", keeper: true }),
  "a btrfs subvolume, which fanotify refuses to mark": async (rig) => {
    const disk = await pinRig(rig, { type: "btrfs", size: "8G", keeper: true });
    await run("btrfs", "subvolume", "create", `${disk.point}/volume`);
    await run("mount", "-o", "subvol=volume", disk.device, rig.mkdir("home"));
    return { ...disk, directory: rig.path("home") };
  },
};

for (const [name, makeDisk] of Object.entries(FILESYSTEMS)) {
  rootTest(`a hot directory is pinned once, and unpinned when it cools: ${name}`, async (rig) => {
    const disk = await makeDisk(rig);
    const hot = `${disk.directory}/a/hot`;
    const settings = { auto_pin_roots: [disk.directory], sync_interval_seconds: 0.5 };
    const controller = await start(rig, disk, { ...settings, min_pin_seconds: 2 });
    const writer = await startWriter(rig, hot);
    const [{ origin, last_sync_epoch }] = await controller.pins(hot);
    assert.equal(origin, "automatic");

    await controller.until("it has checkpointed a pin that is still seen to be hot", () => {
      const [pin] = controller.status.pins;
      return pin.last_sync_epoch >= last_sync_epoch + 3 && pin.writes_per_second > 5;
    });
    const check = await assertNothingLost(writer, hot);
    await controller.logs(/Unpinned/);
    await controller.pins();
    check();
    assert.deepEqual(controller.log.match(/^(Un)?pinned/gim), ["Pinned", "Unpinned"]);
  });
}

/** These rates are reached on a busy machine too, where a controller counts fewer writes. */
const SLOWLY = { ema_half_life_seconds: 3, pin_above_writes_per_second: 3, min_pin_seconds: 600 };
const APPEND = "with open(path + '/data', 'ab', 0) as file: file.write(os.urandom(8192))";
const WRITE = "open(f'{path}/{n}', 'wb').write(os.urandom(32768))";
/** Each is done up to 50 times a second. */
const NO_GAIN = {
  download: APPEND,
  photos: WRITE,
  rsync: `${WRITE}; os.rename(f'{path}/{n}', f'{path}/{n}.jpg')`,
  torrent: `with open(path + '/data', 'r+b', 0) as file:
  file.seek(n * 7 % 5120 * 8192); file.write(os.urandom(8192))`,
  "too-large": "open(path + '/data', 'r+').write('x')",
};
const GAIN = {
  fsync: `${APPEND}; os.fsync(file.fileno())`,
  rewrite: "open(path + '/data', 'r+b').write(os.urandom(32768))",
  saver: `${WRITE}; os.rename(f'{path}/{n}', path + '/data')`,
};
const ALLOCATED = { torrent: "40M", "too-large": "60M", rewrite: "32K" };

for (const [name, makeDisk] of Object.entries(FILESYSTEMS)) {
  rootTest(`where a pin would only add wear, none is made or advised: ${name}`, async (rig) => {
    const disk = await makeDisk(rig);
    const at = (name) => `${disk.directory}/${name}`;
    for (const [name, loop] of Object.entries({ ...NO_GAIN, ...GAIN })) {
      await sh('mkdir "$1"', at(name));
      if (name in ALLOCATED) await run("fallocate", "-l", ALLOCATED[name], at(`${name}/data`));
      await startPython(rig, { loop: `${loop}\ntime.sleep(0.02)` }, at(name));
    }
    const controller = await start(rig, disk, SLOWLY, {}, { include_paths: [rig.path("data")] });
    const advice = await controller.shows("it advises those that gain", (text) => {
      return Object.keys(GAIN).every((name) => text.includes(`${at(name)}: `)) && text;
    });
    for (const name of Object.keys(NO_GAIN)) assert.ok(!advice.includes(at(name)), advice);
    controller.set({ auto_pin_roots: [disk.directory] });
    await controller.pins(...Object.keys(GAIN).map(at));
    const { timestamp } = controller.status;
    await controller.steady((status) => status.timestamp > timestamp + 1);
    assert.deepEqual(
      controller.log.match(/^(Pinned|Cannot)/gm),
      Object.keys(GAIN).map(() => "Pinned"),
      controller.log,
    );
  });
}

rootTest(
  "new files are not taken to be worth a pin after the controller has stalled",
  async (rig) => {
    const disk = await pinRig(rig, { size: "512M", keeper: true });
    const settings = { ...SLOWLY, ema_half_life_seconds: 0.4 };
    const controller = await start(rig, disk, { ...settings, auto_pin_roots: [disk.directory] });
    await startPython(rig, { loop: `${WRITE}\ntime.sleep(0.02)` }, disk.directory);
    await sleep(1500);
    controller.child.kill("SIGSTOP");
    try {
      await sleep(2500);
      await disk.sh("sync -f .");
    } finally {
      controller.child.kill("SIGCONT");
    }
    await sleep(2000);
    assert.doesNotMatch(controller.log, /^(Pinned|Cannot)/m);
  },
);

rootTest("new files are not worth a pin because something else flushes them", async (rig) => {
  const disk = await pinRig(rig, { size: "512M", keeper: true });
  const at = (name) => `${disk.directory}/${name}`;
  await disk.sh("mkdir copy fsync");
  // This stands for the kernel's own write-back, which keeps up with a copy that has filled the cache.
  await startPython(rig, {
    setUp: "import ctypes; disk = os.open(path + '/..', os.O_RDONLY)",
    loop: `${WRITE}; ctypes.CDLL(None).syncfs(disk); time.sleep(0.02)`,
  }, at("copy"));
  await startPython(rig, { loop: `${GAIN.fsync}\ntime.sleep(0.02)` }, at("fsync"));
  const controller = await start(rig, disk, SLOWLY);
  await controller.shows("it has measured for a while", (text) => text.includes(at("fsync")));
  controller.set({ auto_pin_roots: [disk.directory] });
  await controller.pins(at("fsync"));
  const { timestamp } = controller.status;
  await controller.steady((status) => status.timestamp > timestamp + 1);
  assert.deepEqual(controller.log.match(/^(Pinned|Cannot)/gm), ["Pinned"], controller.log);
});

rootTest("the writes of checkpoints and merges are not counted", async (rig) => {
  const disk = await pinRig(rig);
  const controller = await start(rig, disk, { auto_pin_roots: [disk.point] });
  await rig.ok("pin", disk.directory);
  await disk.sh("mkdir sub; for i in $(seq 300); do echo $i >$i; echo $i >sub/$i; done");
  await rig.ok("sync");
  assert.ok(!(await rig.ok("status")).includes(".ramcache-"));
  controller.set({ auto_pin_roots: [] });
  await controller.until("its own writers have cooled", () => {
    return controller.status.pins[0].writes_per_second === 0;
  });
  await rig.ok("unpin", disk.directory);
  await sleep(300);
  const [, hottest = ""] = (await rig.ok("status")).split("Most written");
  assert.ok(!hottest.includes(disk.point), hottest);
  assert.doesNotMatch(controller.log, /pinned|Cannot/i);
});

rootTest("outside the roots, only root's status names the hottest directories", async (rig) => {
  const disk = await pinRig(rig);
  const controller = await start(rig, disk, { ...SLOWLY, auto_pin_roots: ["/nowhere"] });
  const hot = `${disk.directory}/se"cret\x1b`;
  await startWriter(rig, hot);
  await controller.shows("status has a line for it", (text) => {
    assert.ok(!text.includes("\x1b"));
    return /cret.*: .* flushes a day\n[^]*sudo ramcache pin --auto/.test(text);
  });
  assert.deepEqual(controller.status.pins, []);
  const asNobody = await rig.ramcache(["status"], { prefix: AS_NOBODY });
  assert.equal(asNobody.code, 0, asNobody.stderr);
  assert.doesNotMatch(asNobody.stdout + JSON.stringify(controller.status), /cret/);

  controller.set({ auto_pin_roots: [hot] });
  await controller.pins(hot);
});

rootTest("a busy directory is remembered, for when it is free and for a boot", async (rig) => {
  const disk = await pinRig(rig);
  const file = `${rig.env.RAMCACHE_STATE_DIR}/busy-directories.json`;
  const settings = { auto_pin_roots: [disk.directory], min_pin_seconds: 600 };
  const controller = await start(rig, disk, settings);
  const writer = await startWriter(rig, disk.directory, { keepOpen: true });
  await controller.until("it has noted it", () => existsSync(file));
  assert.match(await rig.ok("status"), new RegExp(`Held up .*pid ${writer.pid}.*"data" open`));
  const check = await assertNothingLost(writer, disk.directory);
  await controller.pins(disk.directory);
  await controller.stop();
  assert.ok(!disk.isPinned());

  await rig.ok("internal-start-pins");
  assert.ok(disk.isPinned());
  await rig.ok("internal-stop-pins");
  disk.assertClean();
  check();

  Deno.writeTextFileSync(file, '{"version":2}');
  await (await start(rig, disk, settings)).warns(/Busy directories cannot be remembered/);
  assert.equal(Deno.readTextFileSync(file), '{"version":2}');
});
