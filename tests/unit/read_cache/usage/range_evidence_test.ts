import assert from "node:assert/strict";
import fc from "fast-check";
import { overlap, union, without } from "../../../../lib/linux/files/page_ranges.ts";
import {
  creditUnseen,
  NO_TRACE,
  weigh,
  withoutReadAhead,
} from "../../../../lib/read_cache/usage/range_evidence.ts";
import { bestScore, credit } from "../../../../lib/read_cache/usage/range_scores.ts";
import { LEAST_SCORE } from "../../../../lib/read_cache/usage/score.ts";
import { ranges } from "../../../support/page_ranges.ts";

const check = (...args) => fc.assert(fc.property(...args), { seed: 14, numRuns: 300 });
const PAGES = 2 ** 20;
const QUIET = { pages: PAGES, cached: [], touched: [], own: [], reads: 0, weight: 1 };
const pages = ranges.map((list) => union(list));

/** The scores that a series of looks leaves. */
function learn(looks) {
  let [trace, scores] = [NO_TRACE, []];
  for (const look of looks) {
    const evidence = weigh({ ...QUIET, ...look }, trace);
    for (const { ranges, score } of evidence.credits) scores = credit(scores, ranges, score);
    trace = evidence.trace;
  }
  return scores;
}

Deno.test("only pages that were touched, or cached by others, earn, and once at each look", () => {
  const look = fc.record({ cached: pages, touched: pages, own: pages, reads: fc.nat(3) });
  check(fc.array(look, { maxLength: 5 }), (looks) => {
    let trace = NO_TRACE;
    for (const { cached, own, reads, ...rest } of looks) {
      const touched = overlap(rest.touched, own);
      const evidence = weigh({ ...QUIET, cached, own, touched, reads }, trace);
      const earning = evidence.credits.map(({ ranges }) => ranges);
      assert.deepEqual(without(union(...earning), [...touched, ...without(cached, own)]), []);
      earning.forEach((one, i) =>
        assert.deepEqual(overlap(one, union(...earning.slice(0, i))), [])
      );
      trace = evidence.trace;
    }
  });
});

Deno.test("one pass ranks nothing, however it falls between looks and whatever the cache holds", () => {
  const stops = fc.uniqueArray(fc.integer({ min: 1, max: PAGES - 1 }), { maxLength: 8 });
  check(stops, fc.integer({ min: 2 ** 14, max: PAGES }), fc.nat(9), (ends, room, laterOpens) => {
    const windows = [...ends.sort((a, b) => a - b), PAGES].map((
      end,
    ) => [[Math.max(end - room, 0), end]]);
    const scores = learn([
      ...windows.map((cached, i) => ({ cached, reads: i === 0 ? 1 : 0 })),
      ...Array(laterOpens).fill({ cached: windows.at(-1), reads: 1 }),
    ]);
    assert.ok(bestScore(scores) < LEAST_SCORE);
  });
});

Deno.test("what is read after a pass has been evicted counts in full", () => {
  const read = [[8, 16], [400, 408]];
  const scores = learn([[[0, PAGES]], read, read].map((cached) => ({ cached, reads: 1 })));
  assert.deepEqual(scores.filter((one) => one[2] > 1), [[8, 16, 2.35], [400, 408, 2.35]]);
});

Deno.test("one stretch that is read again and again counts, and an idle mapping does not", () => {
  assert.deepEqual(learn(Array(3).fill({ cached: [[0, 9000]], reads: 1 })), [[0, 9000, 2.35]]);
  const mapped = [[8, 16], [400, 408]];
  assert.equal(
    bestScore(learn(Array(9).fill({ cached: mapped, own: mapped, touched: mapped }))),
    1,
  );
});

Deno.test("unmarked pages beside marked or locked ones are read-ahead, and scattered ones are read", () => {
  const cached = [[0, 64], [100, 164], [200, 204]];
  assert.deepEqual(withoutReadAhead(cached, [[8, 12]], [[120, 124]]), [[8, 12], [200, 204]]);
  assert.deepEqual(withoutReadAhead([[0, PAGES]], [], []), [], "a file that was only written");
});

Deno.test("opens keep up the locked ranges that were once read, short of what can be overtaken", () => {
  let scores = [[0, 8, 2], [8, 16, 0.35], [100, 108, 2]];
  for (let i = 0; i < 50; i++) scores = creditUnseen(scores, [[0, 64]], 1);
  assert.deepEqual(scores, [[0, 8, 8], [8, 16, 0.35], [100, 108, 2]]);
});
