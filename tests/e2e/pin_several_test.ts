// `pin` with several paths, and with --interval.
import assert from "node:assert/strict";
import { followAdvice } from "../support/advice.ts";
import { pinRig, startPython, statusOf } from "../support/pins.ts";
import { rootTest } from "../support/rig.ts";
import { until } from "../support/shell.ts";

const pinnedPaths = async (rig) => (await statusOf(rig)).pins.map(({ path }) => path);
const saved = async (rig) => JSON.parse(await rig.ok("config", "show")).write_cache.pinned_paths;

async function threeDirectories(rig) {
  const pin = await pinRig(rig);
  await pin.sh("mkdir a b c a/inner");
  return [pin, ...["a", "b", "c"].map((name) => `${pin.directory}/${name}`)];
}

rootTest(
  "one path that fails stops no other, and a busy one is saved for the boot",
  async (rig) => {
    const [pin, a, b, c] = await threeDirectories(rig);
    const nested = await rig.ramcache(["pin", b, a, `${a}/inner`]);
    assert.match(nested.stderr, /Cannot pin both ".*a" and ".*inner", which is inside it/);
    assert.equal(nested.code, 2);
    assert.deepEqual(await pinnedPaths(rig), []);

    const missing = await rig.ramcache(["pin", `${pin.directory}/none`, a, `${a}/`]);
    assert.match(missing.stderr, /Cannot pin ".*none": No such file/);
    assert.equal(missing.code, 1);
    assert.deepEqual(await pinnedPaths(rig), [a]);

    const user = await startPython(rig, { setUp: "os.chdir(path)" }, b);
    const busy = await rig.ramcache(["pin", "--interval", "1h", b, c]);
    assert.equal(busy.code, 75);
    assert.match(await followAdvice(rig, busy.stderr), /takes effect at the next boot/);
    assert.deepEqual(await pinnedPaths(rig), [a, c]);
    assert.deepEqual(
      await saved(rig),
      [c, b].map((path) => ({ path, sync_interval_seconds: 3600 })),
    );
    await user.stop();
    await rig.ok("unpin", "--all");
  },
);

rootTest("--interval sets the time between checkpoints, for that pin alone", async (rig) => {
  const [pin, a, b] = await threeDirectories(rig);
  for (const time of ["0", "-5", "soon", "", "1e999"]) {
    const { code, stderr } = await rig.ramcache(["pin", `--interval=${time}`, a]);
    assert.match(stderr, /--interval: expected a time above 0/);
    assert.equal(code, 2);
  }
  await rig.ok("pin", b);
  assert.match(await rig.ok("pin", "--interval", "1", a), /every 1\.0 s/);
  assert.match(await rig.ok("pin", a), /already pinned.\n.*every 1\.0 s/);
  assert.deepEqual(await saved(rig), []);
  await pin.sh("echo new >b/file; echo new >a/file");
  const written = Date.now() / 1000;
  await until("a checkpoint", async () => (await statusOf(rig)).pins[0].last_sync_epoch > written);
  await pin.powerCut();
  await rig.ok("recover");
  assert.equal(await pin.sh("find . -name file"), "./a/file\n");
});
