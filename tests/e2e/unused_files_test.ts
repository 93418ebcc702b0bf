// Files with no history: which are locked, and what they give way to.
import assert from "node:assert/strict";
import { memoryCgroup } from "../support/cgroup.ts";
import { KiB, MiB, startController, writeFiles } from "../support/controller.ts";
import { coldFiles } from "../support/pressure.ts";
import { rootTest, test } from "../support/rig.ts";
import { run } from "../support/shell.ts";
import { planned, storeHistory } from "../support/use.ts";

test("media, archives, logs and documentation need use or priority", async (rig) => {
  const names = ["plain", "used.mkv", "first.zip", "a.mkv", "a.zip", "a.log", "a.pdf"];
  const all = writeFiles(rig, "data", Object.fromEntries(names.map((name, i) => [name, KiB + i])));
  const [plain, used, first, film] = all;
  storeHistory(rig, { [used]: 9 });
  const controller = await startController(rig, { priority_paths: [first] });
  await controller.locks([first, used, plain]);
  assert.match(await rig.ok("explain", film), /not locked.*only once used, or by priority/s);

  controller.change({ fill_spare_memory: false });
  await controller.locks([first, used]);
  await controller.steady((status) => status.fill_limited_by === "config");
  assert.deepEqual(await planned(rig), [first, used]);
  assert.match(await rig.ok("explain", plain), /fill_spare_memory is off/);
  assert.match(await rig.ok("status"), /No further unused files are locked: fill_spare_memory/);

  controller.change({ selection_policy: "smallest" });
  await controller.locks(all);
});

/** A cgroup of 1 GiB with more unused files than fit, and a database that cannot be locked. */
async function server(rig) {
  const group = memoryCgroup(rig, 1024 * MiB);
  const [used] = (await coldFiles(rig, 200, 4 * MiB)).slice(-1);
  storeHistory(rig, { [used]: 40 });
  const database = rig.path("database");
  await run("truncate", "-s", "450M", database);
  const query = () => run(...group.prefix, "cksum", database);
  const cachedShare = async () => /([\d.]+)%/.exec(await run("vmtouch", database))[1] / 100;
  // On cgroup v1, older kernels count refaults only for the whole machine.
  const prefix = ["unshare", "--mount-proc", ...group.prefix];
  const start = () => startController(rig, {}, { prefix });
  return { used, query, cachedShare, start };
}

rootTest("unused files leave alone the cache that a program keeps reading", async (rig) => {
  const { query, cachedShare, start } = await server(rig);
  for (let i = 0; i < 3; i++) await query();
  let isStarting = true;
  const steady = start().then((one) => one.steady()).finally(() => isStarting = false);
  while (isStarting) await query();
  const status = await steady;
  assert.equal(status.fill_limited_by, "programs_cache");
  assert.ok(status.locked_bytes > 200 * MiB, "the free part of memory is filled");
  assert.ok(status.locked_bytes < 500 * MiB, "and no more");
  assert.ok(await cachedShare() > 0.95);
});

rootTest("a restart locks them again, though they are why no memory is free", async (rig) => {
  const { start } = await server(rig);
  const first = await start();
  await first.steady((status) => status.locked_bytes > 600 * MiB);
  await first.stop();
  const second = await start();
  await second.steady((status) => status.locked_bytes > 550 * MiB);
  await rig.ok("release");
  await rig.ok("resume");
  await second.steady((status) => status.locked_bytes > 550 * MiB);
});

rootTest("they give way to a program that comes later, and used files stay", async (rig) => {
  const { used, query, cachedShare, start } = await server(rig);
  const controller = await start();
  await controller.steady((status) => status.locked_bytes > 600 * MiB);
  await controller.until(
    "the database fits",
    () => query().then(cachedShare).then((n) => n > 0.95),
  );
  assert.match(controller.log, /Released .* of unused files: programs had to read .* again/);
  assert.ok(controller.locked.includes(used));

  Deno.removeSync(rig.path("database"));
  await controller.steady((status) => status.locked_bytes > 550 * MiB);
});

rootTest("they give way during a scan too, which a busy disk can hold up for ever", async (rig) => {
  const { query, cachedShare, start } = await server(rig);
  const controller = await start();
  await controller.steady((status) => status.locked_bytes > 600 * MiB);
  controller.change({
    full_rescan_interval_seconds: 1,
    scan_cooldown_every: 1,
    scan_cooldown_seconds: 5,
  });
  await controller.until("it scans", () => controller.status.state === "scanning");
  await controller.until(
    "the database fits",
    () => query().then(cachedShare).then((n) => n > 0.95),
  );
  assert.equal(controller.status.state, "scanning");
});
