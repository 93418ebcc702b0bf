import assert from "node:assert/strict";
import fc from "fast-check";
import { isUsedTier, TIER } from "../../../../lib/read_cache/rank/tiers.ts";
import { bandOf, tierFor } from "../../../../lib/read_cache/rank/use_tiers.ts";
import { History } from "../../../../lib/read_cache/usage/history.ts";
import { MAX_SCORE, useFrom } from "../../../../lib/read_cache/usage/score.ts";

const SEEDED = { seed: 6, numRuns: 300 };
const [HOUR, MiB] = [3600, 2 ** 20];
const read = (reads) => ({ reads, writes: 0 });

const score = fc.double({ min: 0, max: MAX_SCORE, noNaN: true });
const size = fc.integer({ min: 1, max: 2 ** 31 - 1 });
const classTier = fc.constantFrom(
  TIER.programs,
  TIER.runtimes,
  TIER.desktop,
  TIER.other,
  TIER.last,
);

Deno.test("more use never ranks a file lower, and no use outranks priority_paths", () => {
  const holds = (a, b, bytes, tier) => {
    const [less, more] = [Math.min(a, b), Math.max(a, b)].map((n) => tierFor(read(n), bytes, tier));
    assert.ok(more <= less && less <= tier);
    assert.ok(more === tier || isUsedTier(more));
    assert.equal(tierFor(read(a), bytes, TIER.priority), TIER.priority);
  };
  fc.assert(fc.property(score, score, size, classTier, holds), SEEDED);
});

Deno.test("at equal use, a smaller file saves more per byte", () => {
  const holds = (reads, a, b, tier) => {
    const [small, large] = [Math.min(a, b), Math.max(a, b)];
    assert.ok(tierFor(read(reads), small * 4096, tier) <= tierFor(read(reads), large * 4096, tier));
  };
  fc.assert(fc.property(score, size, size, classTier, holds), SEEDED);
});

Deno.test("a year of one read a night stays behind any file that is used often", () => {
  const history = new History(0);
  for (let hour = 0; hour < 365 * 24; hour++) {
    history.age(hour * HOUR);
    if (hour % 24 !== 0) continue;
    history.add("/swept", read(1));
    const tier = tierFor(history.files.get("/swept"), 1, TIER.other);
    assert.ok(tier > tierFor(read(6), 4000 * MiB, TIER.programs));
    assert.notEqual(bandOf(tier), "often");
  }
});

Deno.test("a film, and large data, have to prove themselves", () => {
  assert.equal(tierFor(read(3), 700 * MiB, TIER.last), TIER.last);
  assert.equal(tierFor(read(1), 700 * MiB, TIER.other), TIER.other);
  assert.equal(tierFor({ reads: 9, writes: 10 }, 1, TIER.other), TIER.other);
  assert.ok(isUsedTier(tierFor(read(7), 700 * MiB, TIER.last)));
  assert.ok(isUsedTier(tierFor(read(1), 200 * MiB, TIER.programs)));
});

Deno.test("only a fresh mtime makes an open a write", () => {
  const between = (opens, writeOpens, mtime) => useFrom({ opens, writeOpens }, mtime, 100, 130);
  assert.deepEqual(between(1, 1, 50), { reads: 1, writes: 0 }, "a database that was only read");
  assert.deepEqual(between(1, 0, 110), { reads: 0, writes: 1 }, "a log that is still open");
  assert.deepEqual(between(9, 1, 110), { reads: 4, writes: 1 }, "a new program, run eight times");
  assert.deepEqual(between(1, 0, 1e9), { reads: 1, writes: 0 }, "a file from the future");
});
