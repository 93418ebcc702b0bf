// How the controller looks after pins: the config, checkpoints, fullness and failures.
import assert from "node:assert/strict";
import { askAndStay } from "../../lib/protocol/client.ts";
import { MiB } from "../support/controller.ts";
import { keepersOf, pinRig, startPython, withFault } from "../support/pins.ts";
import { RAMCACHE, rootTest } from "../support/rig.ts";
import { AS_SERVICE, start, startWriter } from "../support/scheduler.ts";
import { attempt, run, sh, sleep, until } from "../support/shell.ts";

rootTest("pinned_paths follow the config, and no rate ends them or a manual pin", async (rig) => {
  const disk = await pinRig(rig);
  const [a, b, manual, missing] = ["a", "b", "m", "private"].map((n) => `${disk.directory}/${n}`);
  await disk.sh("mkdir a b m; ln -s a link");
  const settings = { pinned_paths: [`${disk.directory}/link`], auto_pin_roots: [disk.point] };
  const controller = await start(rig, disk, settings);
  await rig.ok("pin", manual);
  await controller.pins(a, manual);
  disk.write("a/file", "text");
  assert.match(await rig.ok("explain", `${a}/file`), /: pinned: ".*" is pinned by pinned_paths/);
  assert.match(
    await rig.ok("status"),
    /Pinned +\S+\/a \(configured\): .*\n.*\n +\S+\/m \(manual\)/,
  );

  controller.set({ pinned_paths: [b, missing] });
  await controller.pins(b, manual);
  assert.equal(disk.read("a/file"), "text");
  await controller.warns(/should be pinned is not/);
  assert.doesNotMatch(JSON.stringify(controller.status), /private/);
  assert.match(await rig.ok("status"), /Held up +Cannot pin ".*private"/);

  disk.write("m/file", "saved");
  assert.equal((await controller.stop("SIGINT")).code, 0);
  assert.match(controller.log, /Unpinned ".*\/b".*\nStill pinned: .*\/m"\n/);
  assert.match((await rig.ramcache(["status"])).stdout, /Pinned +\S+\/m: /);
  await disk.powerCut();
  await (await start(rig, disk)).logs(/Recovered ".*\/m" from its last checkpoint/);
  assert.equal(disk.read("m/file"), "saved");
});

rootTest("a service leaves its pins; a foreground run says which are busy", async (rig) => {
  const disk = await pinRig(rig);
  const settings = { pinned_paths: [disk.directory] };
  const install = () => sh('cp "$1" "$2.new"; mv "$2.new" "$2"', RAMCACHE, rig.path("installed"));
  await install();
  const prefix = ["sh", "-c", 'shift; exec "$0" "$@"', rig.path("installed")];
  const service = await start(rig, disk, settings, { ...AS_SERVICE, prefix });
  await service.pins(disk.directory);
  await install();
  assert.equal((await service.stop()).code, 0, "it checkpoints though it has been upgraded");
  const visitor = await start(rig, disk, settings);
  await visitor.logs(/is still pinned/);
  await visitor.stop();
  assert.ok(disk.isPinned());
  await rig.ok("unpin", "--all");

  const controller = await start(rig, disk, settings);
  await controller.pins(disk.directory);
  disk.write("file", "saved");
  const user = await startPython(rig, { setUp: "os.chdir(path)" }, disk.directory);
  assert.equal((await controller.stop()).code, 0);
  assert.match(controller.log, new RegExp(`Cannot unpin .*pid ${user.pid}.*checkpointed`));
  await disk.powerCut(user.kill);
  await rig.ok("internal-start-pins");
  assert.equal(disk.read("file"), "saved");
});

rootTest("status gives the age of a checkpoint that keeps failing", async (rig) => {
  const disk = await pinRig(rig, { size: "32M", keeper: true });
  rig.env.RAMCACHE_STATE_DIR = rig.path("state");
  const settings = { pinned_paths: [disk.directory], sync_interval_seconds: 0.3 };
  const controller = await start(rig, disk, settings);
  await controller.pins(disk.directory);
  await disk.sh("head -c 16M /dev/zero >../filler; head -c 16M /dev/urandom >big");
  await controller.warns(/Checkpoints of ".*" fail; the last good one is \d.* old/);
  assert.equal(controller.status.pins[0].last_sync_failed, true);
  assert.match(await rig.ok("status"), /Held up +Cannot checkpoint .*No space left/);
  await disk.sh("rm big");
  await controller.until("it is well again", () => controller.status.warnings.length === 0);
});

rootTest("status shows a checkpoint that fails to begin, until anyone makes one", async (rig) => {
  const disk = await pinRig(rig, { size: "32M", keeper: true });
  await sh('cp "$1" "$2"', RAMCACHE, rig.path("installed"));
  const prefix = ["sh", "-c", 'shift; exec "$0" "$@"', rig.path("installed")];
  const env = { RAMCACHE_UNPACK_DIR: rig.path("unpacked") };
  assert.equal((await rig.ramcache(["pin", disk.directory], { prefix, env })).code, 0);
  const controller = await start(rig, disk, { sync_interval_seconds: 600 });
  // The file that its keeper starts children from: itself, or the Deno that a launcher unpacked.
  const executable = Deno.readLinkSync(`/proc/${keepersOf(rig)[0]}/exe`);
  assert.ok(executable.startsWith(rig.directory), executable);
  Deno.removeSync(executable);
  controller.set({ sync_interval_seconds: 1 });
  await controller.warns(/Checkpoints of ".*" fail/);
  assert.equal(controller.status.pins[0].last_sync_failed, true);

  controller.set({ sync_interval_seconds: 600 });
  await controller.logs(/Reloaded[^]*Reloaded/);
  await rig.ok("sync");
  assert.doesNotMatch(await rig.ok("status"), /Held up|Checkpoints of/);
  await rig.ok("unpin", "--all");
});

rootTest("status holds nothing up that is no longer wanted", async (rig) => {
  const disk = await pinRig(rig, { size: "32M", keeper: true });
  const controller = await start(rig, disk, { pinned_paths: [disk.directory] });
  await controller.pins(disk.directory);
  await startPython(rig, { setUp: "os.chdir(path)" }, disk.directory);
  controller.set({ pinned_paths: [`${disk.point}/missing`] });
  await controller.shows(
    "both fail",
    (text) => /Held up +Cannot pin .*\n +Cannot unpin/.test(text),
  );
  controller.set({ pinned_paths: [disk.directory] });
  await controller.shows("neither does", (text) => !text.includes("Held up"));
});

rootTest(
  "status warns of a hidden pin, and does not credit it with its cover's writes",
  async (rig) => {
    const disk = await pinRig(rig, { size: "32M", keeper: true });
    await rig.ok("pin", disk.directory);
    const controller = await start(rig, disk);
    await run("mount", "-t", "tmpfs", "cover", disk.directory);
    await controller.warns(/Another mount hides the pin/);
    await startWriter(rig, disk.directory);
    const began = controller.status.timestamp;
    const { pins } = await controller.steady(({ timestamp }) => timestamp > began + 1);
    assert.equal(pins[0].writes_per_second, 0);
  },
);

rootTest("the time that another pin or unpin takes counts toward a checkpoint", async (rig) => {
  const disk = await pinRig(rig, { size: "32M", keeper: true });
  const controller = await start(rig, disk, { sync_interval_seconds: 12 });
  await rig.ok("pin", disk.directory);
  const [{ last_sync_epoch: pinnedAt }] = await controller.pins(disk.directory);
  {
    using _suspended = await askAndStay({ runtimeDirectory: rig.path("run") }, "suspend", {
      path: "/elsewhere",
    });
    await sleep(12_000);
  }
  const heldUntil = Date.now() / 1000;
  const savedAt = () => controller.status.pins[0].last_sync_epoch;
  await controller.until("it has checkpointed", () => savedAt() > pinnedAt);
  assert.ok(savedAt() < heldUntil + 10, "it waited out the interval once more");
});

rootTest("a script that keeps retrying an unpin does not stop the checkpoints", async (rig) => {
  const disk = await pinRig(rig, { size: "32M", keeper: true });
  const controller = await start(rig, disk, {
    sync_interval_seconds: 1,
    ema_half_life_seconds: 30,
  });
  await rig.ok("pin", disk.directory);
  const [{ last_sync_epoch: pinnedAt }] = await controller.pins(disk.directory);
  await controller.until("it has checkpointed", async () => {
    (await askAndStay({ runtimeDirectory: rig.path("run") }, "suspend", { path: "/elsewhere" }))
      [Symbol.dispose]();
    await sleep(200);
    return controller.status.pins[0].last_sync_epoch > pinnedAt;
  });
});

rootTest("a filling RAM area is warned of, and idle pins make room", async (rig) => {
  const disk = await pinRig(rig);
  const [busy, idle, late] = ["busy", "idle", "late"].map((name) => `${disk.directory}/${name}`);
  await disk.sh("mkdir busy idle late");
  const controller = await start(rig, disk, { pinned_paths: [busy] });
  await rig.ok("pin", idle);
  await controller.pins(busy, idle);
  const writer = await startWriter(rig, busy, { keepOpen: true });
  // A pin is given its room in steps, as it grows.
  const grow = (file, size) =>
    controller.until(
      `${file} has room`,
      async () => (await attempt(["fallocate", "-l", size, file])).code === 0,
    );
  await grow(`${idle}/file.gz`, "20M");
  await controller.steady(({ pins }) => pins[1]?.data_bytes >= 20 * MiB);
  await grow(`${busy}/file.gz`, "30M");
  const { pins } = await controller.steady(({ pins }) => pins[1]?.data_bytes < MiB);
  assert.deepEqual([pins[1].path, pins[1].origin], [idle, "manual"]);
  assert.equal(Deno.statSync(`${idle}/file.gz`).size, 20 * MiB);

  await grow(`${busy}/other.gz`, "16M");
  await controller.warns(/The RAM area is 7\d% full/);
  await controller.warns(/The pin ".*busy" must be emptied, since it is 9\d% full/);
  controller.set({ pinned_paths: [busy, late] });
  await controller.logs(/Reloaded/);
  await sleep(700);
  assert.doesNotMatch(controller.log, /late/);
  await writer.stop();
  await controller.pins(busy, idle, late);
  await controller.steady((status) => status.ram_area_used_bytes < 4 * MiB);
});

rootTest(
  "files in a pin are locked, locks follow a copy-up, and none keeps it busy",
  async (rig) => {
    const disk = await pinRig(rig);
    rig.env.RAMCACHE_STATE_DIR = rig.path("state");
    const [one, two, three] = ["one", "two", "three"].map((name) => `${disk.directory}/${name}`);
    await disk.sh("echo 1 >one; echo 2 >two");
    const controller = await start(rig, disk, {}, {}, { full_rescan_interval_seconds: 1 });
    const lockedBytes = (bytes) => controller.steady((status) => status.locked_bytes === bytes);
    await controller.locks([one, two]);
    await rig.ok("pin", disk.directory);
    await controller.locks([one, two]);
    assert.match(await rig.ok("explain", one), /pinned: .*Read cache: locked/);

    await controller.steady();
    const onTheDiskCopy = controller.workers;
    await disk.sh("echo 4 1<>two");
    await controller.until(
      "it has mapped the copy in RAM",
      () => controller.workers.every((pid) => !onTheDiskCopy.includes(pid)),
    );
    await controller.locks([one, two]);

    await disk.sh("head -c 8192 /dev/zero >>one; echo 3 >three");
    await rig.ok("sync");
    const synced = Date.now() / 1000;
    await controller.steady(({ last_scan_epoch }) => last_scan_epoch > synced + 1);
    await lockedBytes(5 * 4096);
    await controller.locks([one, two, three]);
    await rig.ok("unpin", disk.directory);
    await controller.locks([one, two, three]);
    await lockedBytes(5 * 4096);
  },
);

rootTest("the controller mends an unpin that was killed", async (rig) => {
  const disk = await pinRig(rig);
  const controller = await start(rig, disk);
  await rig.ok("pin", disk.directory);
  disk.write("file", "kept");
  // The first such call only asks whether a backup is reading the store.
  await withFault(rig, ["unpin", "--all"], { call: "umount2", nth: 2 });
  await controller.logs(/is still pinned/);
  assert.equal(disk.read("file"), "kept");
});

rootTest("a boot survives a broken config, and a shutdown asks systemd for time", async (rig) => {
  const disk = await pinRig(rig);
  await rig.ok("pin", disk.directory);
  disk.write("file", "kept");
  rig.configure("{ broken");
  const started = await rig.ramcache(["internal-start-pins"]);
  assert.deepEqual([started.code, /config.jsonc:1/.test(started.stderr)], [0, true]);

  const systemd = await startPython(rig, {
    setUp: "s = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM); s.bind(path)",
    end: "print(s.recv(99, socket.MSG_DONTWAIT).decode())",
  }, rig.path("notify"));
  const env = { NOTIFY_SOCKET: rig.path("notify") };
  assert.equal((await rig.ramcache(["internal-stop-pins"], { env })).code, 0);
  assert.match(await systemd.stop(), /^EXTEND_TIMEOUT_USEC=120000000$/m);
  disk.assertClean();
  assert.equal(disk.read("file"), "kept");
});

rootTest("a pin can use the room of a raised tmpfs_size once status shows it", async (rig) => {
  const disk = await pinRig(rig);
  const controller = await start(rig, disk, { pinned_paths: [disk.directory], tmpfs_size: "16M" });
  await controller.pins(disk.directory);
  controller.set({ tmpfs_size: "64M" });
  await until("the area has grown", () => controller.status.ram_area_bytes === 64 * MiB);
  await disk.sh("head -c 32M /dev/urandom >large");
  assert.equal(Deno.statSync(`${disk.directory}/large`).size, 32 * MiB);
});
