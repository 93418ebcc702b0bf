import assert from "node:assert/strict";
import { Failure } from "../../../lib/base/errors.ts";
import { MiB } from "../../../lib/base/units.ts";
import { Wakeup } from "../../../lib/base/wakeup.ts";
import { defaultConfig } from "../../../lib/config/schema.ts";
import { Guard } from "../../../lib/read_cache/guard/guard.ts";
import { scan } from "../../../lib/read_cache/rank/scan_and_rank.ts";
import { ReadCache } from "../../../lib/read_cache/read_cache.ts";
import { writeSeries } from "../../support/controller.ts";
import { advanceUntil, lockedByChildren } from "../../support/locks.ts";
import { pool } from "../../support/memory.ts";
import { test } from "../../support/rig.ts";

/** Real files and workers, on a machine of 1,000 MiB whose programs use what the test says. */
async function setUp(rig) {
  const paths = writeSeries(rig, "data", 6, 100);
  const config = {
    ...defaultConfig(),
    include_paths: [rig.path("data")],
    selection_policy: "smallest",
    vmtouch_chunk_max_paths: 2,
    check_interval_seconds: 3600,
  };
  const machine = { usedBytes: 0, scans: 0, isOnBattery: false };
  const guard = new Guard();
  const cache = new ReadCache(config, rig.mkdir("state"), {
    guard,
    memory: {
      read: () => [pool(1000 * MiB, machine.usedBytes)],
      refresh() {},
      takeRefaultedBytes: () => 0,
    },
    isOnBattery: () => machine.isOnBattery,
    scan(request, kept) {
      machine.scans++;
      if (machine.scanFailure) return Promise.reject(machine.scanFailure);
      return Promise.resolve(scan(request, kept, () => {}));
    },
    wakeup: new Wakeup(),
  });
  rig.defer(() => cache.stop());
  const settle = async () => {
    await advanceUntil(cache, () => cache.report.state === "steady");
    return lockedByChildren(rig.path("data"));
  };
  const finish = async (promise) => {
    let isDone = false;
    promise.then(() => isDone = true);
    await advanceUntil(cache, () => isDone);
  };
  assert.equal(cache.report.state, "scanning");
  assert.deepEqual(await settle(), paths);
  return { paths, config, machine, guard, cache, settle, finish };
}

test("the budget follows memory at a check, and only then", async (rig) => {
  const { paths, machine, cache, settle } = await setUp(rig);
  assert.equal(cache.advance(), Infinity);
  machine.usedBytes = 990 * MiB;
  assert.deepEqual(await settle(), paths);
  await cache.check();
  assert.deepEqual(await settle(), []);
  machine.usedBytes = 0;
  await cache.check();
  assert.deepEqual(await settle(), paths);
});

test("what the guard has released is not locked again until the wait is over", async (rig) => {
  const { paths, guard, cache, settle } = await setUp(rig);
  guard.workerTable.killLowestRanked(1);
  assert.deepEqual(await settle(), paths.slice(0, 4));
  await cache.check();
  assert.deepEqual(await settle(), paths.slice(0, 4));
  cache.releases.resume();
  assert.deepEqual(await settle(), paths);
});

test("a suspended path is unlocked on return, and no scan runs until it is back", async (rig) => {
  const { paths, config, machine, cache, settle, finish } = await setUp(rig);
  const ended = Promise.withResolvers();
  await finish(cache.releases.suspend(paths[0], ended.promise));
  assert.ok(!lockedByChildren(rig.path("data")).includes(paths[0]));
  cache.configure({ ...config, exclude_globs: ["f00005"] });
  cache.advance();
  assert.deepEqual([cache.report.state, machine.scans], ["scanning", 1]);
  ended.resolve();
  assert.deepEqual(await settle(), paths.slice(0, 5));
  assert.equal(machine.scans, 2);
});

test("a warning names a private path only in its part for the log", async (rig) => {
  const { config, cache, settle } = await setUp(rig);
  const include_paths = [...config.include_paths, rig.path('secret": /root')];
  cache.configure({ ...config, include_paths, priority_paths: [rig.path("secret")] });
  await settle();
  assert.equal(cache.report.warnings.length, 2);
  for (const { text, detail } of cache.report.warnings) {
    assert.doesNotMatch(text, /secret|\//);
    assert.match(detail, /secret/);
  }
});

test("a scan that keeps failing is tried again once, and then not at every check", async (rig) => {
  const { paths, config, machine, cache, finish } = await setUp(rig);
  machine.scanFailure = new Failure("Cannot scan: its process was killed");
  cache.configure({ ...config, exclude_globs: ["*.none"] });
  await advanceUntil(cache, () => machine.scans === 2);
  for (let check = 0; check < 4; check++) {
    await finish(new Promise((resolve) => setTimeout(resolve, 20)));
    await cache.check();
  }
  assert.equal(machine.scans, 3);
  assert.deepEqual(lockedByChildren(rig.path("data")), paths);
});
