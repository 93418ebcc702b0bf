import assert from "node:assert/strict";
import fc from "fast-check";
import { pagesWithin } from "../../../../lib/linux/files/page_cache.ts";
import { union, without } from "../../../../lib/linux/files/page_ranges.ts";
import { PAGE_BYTES } from "../../../../lib/linux/libc.ts";
import { planChunks } from "../../../../lib/read_cache/lock/chunk_plan.ts";
import { LockedFiles } from "../../../../lib/read_cache/lock/locked_files.ts";
import { lockCostBytes } from "../../../../lib/read_cache/rank/cost.ts";
import { partsOf } from "../../../../lib/read_cache/rank/range_ranking.ts";
import { rank } from "../../../../lib/read_cache/rank/rank.ts";
import { select } from "../../../../lib/read_cache/rank/select.ts";
import { TIER } from "../../../../lib/read_cache/rank/tiers.ts";
import { tierFor } from "../../../../lib/read_cache/rank/use_tiers.ts";
import { credit } from "../../../../lib/read_cache/usage/range_scores.ts";
import { inventoryOf } from "../../../support/inventory.ts";
import { ranges } from "../../../support/page_ranges.ts";

const check = (...args) => fc.assert(fc.property(...args), { seed: 14, numRuns: 200 });
const SCALE = 64;
const LARGE = 90 * SCALE * PAGE_BYTES - 5;
const read = ranges.map((list) => union(list.map((one) => one.map((page) => page * SCALE))));
const score = fc.integer({ min: 1, max: 30 });
const large = fc.array(fc.tuple(read, score), { maxLength: 3 })
  .map((uses) => ({
    size: LARGE,
    reads: 9,
    scores: uses.reduce((sum, use) => credit(sum, ...use), []),
  }));
const small = fc.record({ size: fc.integer({ min: 1, max: 2 ** 20 }), reads: fc.nat(30) });
const machines = fc.array(fc.oneof(large, small), { maxLength: 8 });
const budgets = fc.nat(3 * LARGE);

function choose(files, limits) {
  const inventory = inventoryOf(files.map(({ size }, i) => ({ path: `/f${i}`, size })));
  const parts = new Map();
  files.forEach(({ size, reads, scores = [] }, file) => {
    const own = partsOf(scores, { reads, writes: 0 }, size, TIER.desktop);
    if (own.length > 0) parts.set(file, own);
    inventory.files.tier[file] = own[0]?.tier ?? tierFor({ reads, writes: 0 }, size, TIER.desktop);
  });
  const chosen = select(
    inventory,
    rank(inventory, () => {}),
    { maxFileBytes: 2 ** 40, ...limits },
    parts,
  );
  const pagesOf = (file) =>
    chosen.ranges.get(file) ??
      (chosen.files.includes(file) ? [[0, Math.ceil(files[file].size / PAGE_BYTES)]] : []);
  return { ...chosen, inventory, pagesOf };
}

Deno.test("a selection with parts keeps to its limits, adds up, and takes only what was read", () => {
  check(machines, budgets, budgets, (files, budgetBytes, maxFileBytes) => {
    const chosen = choose(files, { budgetBytes, maxFileBytes });
    const costs = [...chosen.files].map((file) =>
      lockCostBytes(files[file].size, chosen.ranges.get(file))
    );
    assert.equal(chosen.costBytes, costs.reduce((sum, cost) => sum + cost, 0));
    assert.ok(chosen.costBytes <= budgetBytes);
    assert.ok(costs.every((cost) => cost <= lockCostBytes(maxFileBytes)));
    assert.equal(new Set(chosen.files).size, chosen.files.length);
    for (const [file, taken] of chosen.ranges) {
      assert.ok(chosen.files.includes(file) && taken.at(-1)[1] * PAGE_BYTES < LARGE + PAGE_BYTES);
      assert.deepEqual(without(taken, files[file].scores), []);
    }
  });
});

Deno.test("a range that is read much more is never left out for one that is read less", () => {
  check(large, budgets, (file, budgetBytes) => {
    const taken = choose([file], { budgetBytes }).pagesOf(0);
    const scores = file.scores.filter(([, end]) => end * PAGE_BYTES <= LARGE);
    const left = scores.filter((one) => without([one], taken).length > 0);
    const kept = scores.filter((one) => pagesWithin(without([one], taken)) < one[1] - one[0]);
    assert.ok(left.every((a) => kept.every((b) => a[2] < 2 * b[2])));
  });
});

Deno.test("once a selection is locked, selecting again reads nothing more to speak of", () => {
  check(machines, budgets, (files, budgetBytes) => {
    const first = choose(files, { budgetBytes });
    const second = choose(files, { budgetBytes, lockedPages: first.pagesOf });
    const added = files.flatMap((_, file) => without(second.pagesOf(file), first.pagesOf(file)));
    assert.ok(pagesWithin(added) <= 8, `${added}`);
  });
});

Deno.test("workers follow any series of selections, one kind to a chunk, and their costs add up", () => {
  check(machines, fc.array(budgets, { minLength: 1, maxLength: 5 }), (files, series) => {
    const locked = new LockedFiles(choose(files, { budgetBytes: 0 }).inventory);
    let slot = 0;
    for (const budgetBytes of series) {
      const chosen = choose(files, { budgetBytes });
      locked.selectRanges(chosen.ranges);
      const plan = () => planChunks(chosen.files, locked, { maxFiles: 3, maxBytes: LARGE });
      for (const chunk of plan().filter(({ reusedWorker }) => reusedWorker === 0)) {
        assert.equal(new Set([...chunk.files].map((file) => chosen.ranges.has(file))).size, 1);
        const bytes = PAGE_BYTES * pagesWithin([...chunk.files].flatMap(chosen.pagesOf));
        const expected = locked.totals.costBytes + locked.freshCost(chunk.files);
        locked.enter(++slot, chunk.files.slice(), bytes, false, chosen.ranges);
        assert.equal(locked.totals.costBytes, expected);
      }
      for (const worker of [...locked.workers.values()]) {
        if (!locked.ownedBy(worker).some((file) => chosen.files.includes(file))) {
          locked.remove(worker);
        }
      }
      assert.ok(plan().every(({ reusedWorker }) => reusedWorker !== 0));
      assert.equal(locked.totals.costBytes, chosen.costBytes);
      files.forEach((_, file) => assert.deepEqual(locked.lockedPages(file), chosen.pagesOf(file)));
    }
  });
});

Deno.test("the blocks around what a program has touched are guesses, and those of data are not", () => {
  const partsIn = (classTier) =>
    partsOf([[520, 524, 9]], { reads: 9, writes: 0 }, 2 ** 30, classTier);
  const nearby = partsIn(TIER.programs).filter(({ kind }) => kind === "nearby");
  assert.deepEqual(nearby.map(({ ranges }) => ranges), [[[512, 576]], [[512, 1024]]]);
  assert.deepEqual(partsIn(TIER.other).map(({ kind }) => kind), ["used", "rest"]);
});
