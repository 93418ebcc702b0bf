import assert from "node:assert/strict";
import { History, MAX_FILES, MAX_NAME_BYTES } from "../../../../lib/read_cache/usage/history.ts";
import { MAX_SCORE } from "../../../../lib/read_cache/usage/score.ts";

const [HOUR, DAY] = [3600, 86400];
const read = (reads) => ({ reads, writes: 0 });

Deno.test("scores halve in three days, and by no more after a gap or a jump of the clock", () => {
  const history = new History(0);
  history.add("/a", read(16));
  assert.equal(history.age(HOUR - 1), false);
  for (let hour = 1; hour <= 72; hour++) history.age(hour * HOUR);
  assert.equal(history.files.get("/a").reads.toFixed(6), "8.000000");
  history.age(5000 * DAY);
  history.age(0);
  assert.equal(history.files.get("/a").reads.toFixed(6), "4.000000");
  for (let day = 1; day < 30; day++) history.age(day * DAY);
  assert.equal(history.files.size, 0);
});

Deno.test("the history is bounded, and keeps the most read and the newest", () => {
  for (const padding of ["", "x".repeat(1000)]) {
    const history = new History(0);
    history.add("/best", read(1e9));
    for (let i = 0; i <= MAX_FILES; i++) history.add(`/${i}${padding}`, read(1));
    history.trim();
    assert.ok(history.files.size <= MAX_FILES);
    assert.ok([...history.files.keys()].join("").length <= MAX_NAME_BYTES);
    assert.equal(history.files.get("/best").reads, MAX_SCORE);
    assert.ok(history.files.has(`/${MAX_FILES}${padding}`));
  }
});
