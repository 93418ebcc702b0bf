import assert from "node:assert/strict";
import fc from "fast-check";
import { union, widened } from "../../../../lib/linux/files/page_ranges.ts";
import { History, MAX_RANGES } from "../../../../lib/read_cache/usage/history.ts";
import { historyPage } from "../../../../lib/read_cache/usage/history_access.ts";
import { loadHistory, saveHistory } from "../../../../lib/read_cache/usage/history_file.ts";
import { credit, STEP_PAGES } from "../../../../lib/read_cache/usage/range_scores.ts";
import { HALF_LIFE_SECONDS, MAX_SCORE } from "../../../../lib/read_cache/usage/score.ts";
import { has, PAGES, ranges } from "../../../support/page_ranges.ts";
import { test } from "../../../support/rig.ts";

const check = (...args) => fc.assert(fc.property(...args), { seed: 14, numRuns: 200 });
const uses = fc.array(
  fc.tuple(ranges.map((list) => widened(union(list), STEP_PAGES)), fc.integer({ min: 1, max: 20 })),
);
const scoresOf = (list) => list.reduce((scores, use) => credit(scores, ...use), []);
const scoreAt = (scores, page) => scores.find((one) => has([one], page))?.[2] ?? 0;

function historyWith(...files) {
  const history = new History(0);
  files.forEach((scores, i) => {
    history.add(`/f${i}`, { reads: MAX_SCORE, writes: 0 });
    history.setRanges(`/f${i}`, { identity: "7:1", scores });
  });
  return history;
}

Deno.test("a page's score is the sum of its credits, up to the limit", () => {
  check(uses, (list) => {
    const scores = scoresOf(list);
    for (const page of PAGES) {
      const sum = list.reduce((sum, [read, amount]) => sum + (has(read, page) ? amount : 0), 0);
      assert.equal(scoreAt(scores, page), Math.min(sum, MAX_SCORE));
    }
    assert.ok(
      scores.every(([first, , score], i) =>
        first !== scores[i - 1]?.[1] || score !== scores[i - 1][2]
      ),
    );
  });
});

test("ranges survive being stored, halve with their file, and go with it", (rig) => {
  check(uses, (list) => {
    const history = historyWith(scoresOf(list));
    saveHistory(rig.directory, history);
    assert.deepEqual(loadHistory(rig.directory).ranges, history.ranges);
    history.age(HALF_LIFE_SECONDS);
    const halved = scoresOf(list).map(([first, end, score]) => [first, end, score / 2]);
    assert.deepEqual(history.ranges.get("/f0")?.scores ?? [], halved);
    history.move("/f0", "/newer");
    assert.equal(history.ranges.size, 0);
  });
});

Deno.test("a full history keeps the most read ranges, and each of its pages fits a message", () => {
  const many = (score) =>
    Array.from({ length: 5000 }, (_, i) => [i * 2 ** 22, i * 2 ** 22 + 2 ** 20, score]);
  const history = historyWith(...[1.125, 9.125, 2.125, 8.125, 7.125, 6.125].map(many));
  history.trim();
  assert.deepEqual([...history.ranges.keys()], ["/f1", "/f3", "/f4", "/f5"]);
  assert.ok([...history.ranges.values()].flatMap(({ scores }) => scores).length <= MAX_RANGES);
  for (let first = 0; first < history.files.size; first++) {
    const page = historyPage(history, first);
    assert.ok(page.files.length > 0 && JSON.stringify(page).length < 160_000);
  }
});
