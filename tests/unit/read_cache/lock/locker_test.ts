import assert from "node:assert/strict";
import { Wakeup } from "../../../../lib/base/wakeup.ts";
import { Locker } from "../../../../lib/read_cache/lock/locker.ts";
import { WorkerTable } from "../../../../lib/read_cache/lock/worker_table.ts";
import { Catalog } from "../../../../lib/read_cache/rank/catalog.ts";
import { costBytes } from "../../../../lib/read_cache/rank/cost.ts";
import { NO_SELECTION } from "../../../../lib/read_cache/rank/select.ts";
import { Inventory } from "../../../../lib/read_cache/scan/inventory.ts";
import { walkDisk } from "../../../../lib/read_cache/scan/walk.ts";
import { writeSeries } from "../../../support/controller.ts";
import { advanceUntil, lockedByChildren } from "../../../support/locks.ts";
import { test } from "../../../support/rig.ts";

const LIMITS = { maxFiles: 2, maxBytes: 2 ** 20, maxWorkers: 10, openFiles: 128 };

/** A locker with real workers, over six files of one page. Files go by their place in `paths`. */
function setUp(rig, limitBytes = Infinity) {
  const paths = writeSeries(rig, "data", 6, 100);
  const inventory = new Inventory();
  walkDisk({ roots: paths, exclusions: [], globs: [] }, { id: 1, starts: paths }, inventory);
  const [table, events] = [new WorkerTable(), []];
  const catalog = new Catalog(inventory, Uint32Array.from(paths.keys()));
  const locker = new Locker(catalog, table, undefined, new Wakeup());
  const loop = {
    advance() {
      events.push(...locker.takeSetbacks());
      locker.advance(limitBytes);
      assert.equal(catalog.unlockableReasons.size, 0);
    },
  };
  rig.defer(() => locker.stop());
  const select = (files, limits) =>
    locker.select({ ...NO_SELECTION, files: Uint32Array.from(files) }, { ...LIMITS, ...limits });
  const settle = (also = () => {}) => advanceUntil(loop, () => (also(), locker.isDone));
  const locked = () => lockedByChildren(rig.path("data")).map((path) => paths.indexOf(path));
  return { paths, table, events, locker, loop, select, settle, locked };
}

test("a file that stays selected stays locked while its chunk is replaced", async (rig) => {
  const { locker, select, settle, locked } = setUp(rig);
  select([0, 1, 2, 3]);
  await settle();
  assert.deepEqual([locked(), locker.workerCount], [[0, 1, 2, 3], 2]);
  select([0, 2, 4]);
  await settle(() => assert.ok(locked().includes(0) && locked().includes(2)));
  assert.deepEqual(locked(), [0, 2, 4]);
  assert.equal(locker.totals.costBytes, 3 * costBytes(1));
});

test("the guard kills the lowest-ranked chunk, and the locker reports it once", async (rig) => {
  const { table, events, locker, select, settle, locked } = setUp(rig);
  select([5, 4, 3, 2, 1, 0]);
  await settle();
  table.killLowestRanked(1);
  events.push(...locker.takeSetbacks());
  assert.equal(locker.totals.files, 4);
  assert.deepEqual([0, 1, 2].map(locker.isLocked), [false, false, true]);
  select([5, 4, 3, 2]); // as the loop does, once the budget has fallen
  await settle();
  assert.deepEqual([locked(), events, locker.warnings], [[2, 3, 4, 5], ["guard"], []]);
});

test("a chunk that would pass the limit is not started", async (rig) => {
  const { events, loop, select, locked } = setUp(rig, 3 * costBytes(1));
  select([0, 1, 2, 3]);
  await advanceUntil(loop, () => events.includes("noRoom"));
  assert.deepEqual(locked(), [0, 1]);
});

test("unlocking one file keeps the rest of its chunk locked", async (rig) => {
  const { locker, loop, select, settle, locked } = setUp(rig);
  select([0, 1]);
  await settle();
  select([0]);
  locker.unlockNow((file) => file === 1);
  assert.ok(locker.isUnlocking);
  await advanceUntil(loop, () => !locker.isUnlocking);
  assert.deepEqual(locked(), [0]);
});

test("a vanished file is skipped, and a lack of workers is a warning", async (rig) => {
  const { paths, locker, select, settle, locked } = setUp(rig);
  Deno.removeSync(paths[1]);
  select([0, 1, 2, 3, 4, 5], { maxWorkers: 3 });
  await settle();
  assert.deepEqual(locked(), [0, 2, 3]);
  assert.match(locker.warnings[0].text, /too few workers/);
});
