import assert from "node:assert/strict";
import { GiB, MiB } from "../../../../lib/base/units.ts";
import { defaultConfig } from "../../../../lib/config/schema.ts";
import { budgetBounds } from "../../../../lib/read_cache/budget/budget.ts";
import { FillBudget } from "../../../../lib/read_cache/budget/fill_budget.ts";
import { LiveBudget } from "../../../../lib/read_cache/budget/live_budget.ts";
import { pool } from "../../../support/memory.ts";

/** 500 MiB are locked, 300 of them for unused files. */
const HELD = { costBytes: 500 * MiB, unusedBytes: 300 * MiB };
const DEADBAND = 50 * MiB;

const roomIn = (pools) =>
  budgetBounds(defaultConfig(), pools, { costBytes: 0, lockedBytes: 0 }).roomForUnusedBytes;

function afterRefaults(mib) {
  const fill = new FillBudget();
  fill.allow(0, HELD, DEADBAND);
  fill.noteRefaults(0, HELD, DEADBAND, 0);
  fill.noteRefaults(mib * MiB, HELD, DEADBAND, 4000);
  return fill;
}

Deno.test("unused files have room only in free memory, less a margin, in any pool", () => {
  const machine = { ...pool(16 * GiB, 4 * GiB), freeBytes: 3 * GiB };
  assert.equal(roomIn([machine]), GiB);
  const cgroup = { ...pool(2 * GiB, GiB), freeBytes: 100 * MiB };
  assert.equal(roomIn([cgroup, machine]), 0);
});

Deno.test("refaults take back a deadband or their own size, and never more than was filled", () => {
  for (const [refaulted, left] of [[0.9, 500], [2, 450], [120, 380], [5000, 200]]) {
    assert.equal(afterRefaults(refaulted).bytes, left * MiB);
  }
});

Deno.test("programs count as short of cache for two hours after refaults", () => {
  const at = (fill, hours) => fill.isCacheShort(hours * 3600_000);
  const [quiet, short] = [afterRefaults(0.9), afterRefaults(2)];
  assert.deepEqual([at(quiet, 1), at(short, 1), at(short, 3)], [false, true, false]);
});

Deno.test("smallest fills a full page cache too, and fill_spare_memory: false not even free memory", () => {
  const share = (freeBytes, settings) => {
    const read = () => [{ ...pool(16 * GiB, 4 * GiB), freeBytes }];
    const memory = { read, refresh() {}, takeRefaultedBytes: () => 0 };
    const { bytes, fillBytes } =
      new LiveBudget({ ...defaultConfig(), ...settings }, memory).allowance;
    return fillBytes / bytes;
  };
  assert.deepEqual([share(0, {}), share(12 * GiB, {})], [0, 1]);
  assert.equal(share(0, { selection_policy: "smallest" }), 1);
  assert.equal(share(12 * GiB, { fill_spare_memory: false }), 0);
});
