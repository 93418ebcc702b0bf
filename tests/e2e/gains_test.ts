// Only what gains from a lock is locked: no read-ahead, and nothing that is read past the cache.
import assert from "node:assert/strict";
import { KiB, MiB, startController } from "../support/controller.ts";
import { cachedPages, PAGE } from "../support/page_cache.ts";
import { RAMCACHE, rootTest } from "../support/rig.ts";
import { run, sh } from "../support/shell.ts";

const ONLY_USED = { fill_spare_memory: false, check_interval_seconds: 3600 };
/** Like a program that starts, it faults in a page here and there, and the kernel reads around each. */
const TOUCH = `import mmap, os, sys
pages = mmap.mmap(os.open(sys.argv[1], os.O_RDONLY), 0, prot=mmap.PROT_READ)
pages[2**22::2**23]`;
const HOLD_DIRECTLY = `import os, sys, time
os.open(sys.argv[1], os.O_DIRECT); print(flush=True); time.sleep(600)`;

async function coldFile(rig, name, bytes) {
  const path = rig.path("data", name);
  await sh('head -c "$1" /dev/zero | dd of="$2" bs=1M iflag=fullblock oflag=direct', bytes, path);
  return path;
}

async function loadDirectly(controller, paths, times) {
  for (let i = 0; i < times; i++) {
    for (const path of paths) {
      await run("dd", `if=${path}`, "of=/dev/null", "bs=4M", "iflag=direct");
    }
    await controller.check();
  }
  return await controller.check();
}

rootTest("of a large program, what it touches is locked, and not the read-ahead", async (rig) => {
  await rig.disk({ at: "data", size: "128M" });
  const path = await coldFile(rig, "program.so", 64 * MiB);
  const setting = `/sys/class/bdi/${
    (await run("mountpoint", "-d", rig.path("data"))).trim()
  }/read_ahead_kb`;
  const usual = Deno.readTextFileSync(setting); // it outlasts the loop device's file
  rig.defer(() => Deno.writeTextFileSync(setting, usual));
  Deno.writeTextFileSync(setting, "2048");
  const controller = await startController(rig, ONLY_USED);
  for (let i = 0; i < 3; i++) {
    await run("python3", "-c", TOUCH, path);
    await controller.check();
  }
  const ranges = controller.lockedRanges(path);
  const touched = Array.from({ length: 8 }, (_, i) => 4 + 8 * i);
  assert.ok(touched.every((at) => ranges.some(([from, to]) => from <= at && at < to)), `${ranges}`);
  assert.ok(await cachedPages(path) * PAGE >= 12 * MiB, "the kernel has read ahead");
  assert.ok(controller.status.locked_bytes <= 2 * MiB, `${ranges}`);
});

rootTest("ramcache's own executable is never locked", async (rig) => {
  const copy = `${rig.mkdir("data")}/ramcache`;
  await run("cp", RAMCACHE, copy);
  const env = `RAMCACHE_UNPACK_DIR=${rig.path("data/unpacked")}`;
  const inRig = Object.entries(rig.env).map(([name, value]) => `${name}=${value}`);
  rig.configure({ include_paths: [rig.path("data")] });
  const plan = await run("env", ...inRig, env, copy, "plan", "--budget", "1G", "--list0");
  for (const path of plan.split("\0").slice(0, -1)) {
    assert.notEqual(await run("head", "-c", "4", path), "\x7fELF", path);
  }
});

rootTest("what is only read with O_DIRECT is not locked, and is no hit", async (rig) => {
  await rig.disk({ at: "data", size: "128M" });
  const paths = [await coldFile(rig, "model", 24 * MiB), await coldFile(rig, "small", 512 * KiB)];
  const controller = await startController(rig, ONLY_USED);
  const status = await loadDirectly(controller, paths, 4);
  assert.deepEqual([status.locked_bytes, status.recent_hit_ratio], [0, 0]);
  assert.match(await rig.ok("explain", paths[0]), /not locked: .*O_DIRECT/);

  await controller.until("reads through the cache count", async () => {
    await run("cksum", ...paths);
    return (await controller.check()).locked_by_reason.used.files === 2;
  });
});

rootTest(
  "such a file loses the lock that it had as an unused file, and keep warns",
  async (rig) => {
    await rig.disk({ at: "data", size: "128M" });
    const [model, image] = [
      await coldFile(rig, "model", 24 * MiB),
      await coldFile(rig, "a.img", MiB),
    ];
    const controller = await startController(rig, { check_interval_seconds: 3600 });
    await controller.locks([model]);
    await controller.steady();
    const status = await loadDirectly(controller, [model], 3);
    assert.deepEqual([status.locked_bytes, status.recent_hit_ratio], [0, 0]);

    const warningOf = async (path) => (await rig.ramcache(["keep", path])).stderr;
    assert.match(await warningOf(model), /read ".*model" with O_DIRECT.*gains nothing/);
    await controller.locks([model]);
    assert.equal((await loadDirectly(controller, [model], 2)).recent_hit_ratio, 0);

    assert.equal(await warningOf(image), "");
    await rig.spawn(["python3", "-c", HOLD_DIRECTLY, image], { stdout: "piped" }).stdout.getReader()
      .read();
    assert.match(await warningOf(image), /read ".*a\.img" with O_DIRECT/);
  },
);
