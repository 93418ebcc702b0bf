import assert from "node:assert/strict";
import fc from "fast-check";
import { plus } from "../../../../lib/write_cache/wear/amounts.ts";
import { addBaseline, addToDay } from "../../../../lib/write_cache/wear/history.ts";
import { addUp, foldLightest, Ledger } from "../../../../lib/write_cache/wear/ledger.ts";

const NONE = { bytes: 0, flushes: 0 };

function directory(path, bytes, flushes = 0) {
  const rest = { newBytes: 0, syncs: 0, turns: 1, firstSecond: 0, lastSecond: 0 };
  return { path, bytes, flushes, ...rest, writers: [], files: [] };
}

function disk(total, ...directories) {
  return { disk: "card", total, own: NONE, swapBytes: 0, directories };
}

Deno.test("folding keeps all the wear, the bound, and the heaviest directory", () => {
  const path = fc.array(fc.constantFrom("/a", "/b", "/c", "/d"), { minLength: 1, maxLength: 5 })
    .map((names) => names.join(""));
  fc.assert(
    fc.property(fc.array(fc.tuple(path, fc.nat(99)), { maxLength: 60, size: "max" }), (pairs) => {
      const all = [directory("/x/y/z", 1e9), ...pairs.map((pair) => directory(...pair))];
      const folded = foldLightest(all, 8);
      assert.ok(folded.length <= 8 && folded.some(({ path }) => path === "/x/y/z"));
      assert.deepEqual(plus(...folded), plus(...all));
    }),
    { seed: 22 },
  );
});

Deno.test("ten days leave one, and a change of pins begins the figures anew", () => {
  const ledger = new Ledger();
  for (let i = 0; i < 10 * 96; i++) ledger.add(900, []);
  assert.equal(addUp(ledger.without("/db")).seconds, 97 * 900);
  ledger.setPins(["/db"]);
  ledger.add(5, []);
  assert.equal(addUp(ledger.latest(Infinity)).seconds, 5);
  assert.equal(addUp(ledger.without("/db")).seconds, 96 * 900);
});

Deno.test("the time that pinning takes does not thin out what a directory cost before", () => {
  const ledger = new Ledger();
  ledger.add(180, []);
  ledger.add(90, [], true);
  assert.equal(addUp(ledger.without("/db")).seconds, 180);
});

Deno.test("a disk of a stripe is charged no more than it was given", () => {
  const striped = disk({ bytes: 50, flushes: 4 }, directory("/a", 60, 4), directory("/b", 40));
  const [{ directories }] = addUp([{ seconds: 5, disks: [striped] }]).disks;
  assert.deepEqual(directories.map(({ bytes, flushes }) => [bytes, flushes]), [[30, 4], [20, 0]]);
});

Deno.test("the history is bounded, and a clock that jumps at each boot costs it no day", () => {
  let history = { disks: [], baselines: [] };
  const add = (date) => {
    const day = { date, seconds: 1, bytes: 1, flushes: 0, pinnedSeconds: 0 };
    history = addToDay(history, "card", { ...day, spared: NONE, own: NONE });
  };
  for (let n = 100; n < 500; n++) {
    for (const date of ["1970-01-01", "2099-01-01", `day ${n}`, `day ${n}`]) add(date);
    history = addBaseline(history, { path: `/${n}`, diskId: "card", seconds: 60, ...NONE });
  }
  const { disks: [{ days }], baselines } = history;
  assert.deepEqual([days.length, baselines.length], [40, 64]);
  for (let n = 470; n < 500; n++) assert.equal(days.find((it) => it.date === `day ${n}`).bytes, 2);
  assert.equal(addBaseline(history, { ...baselines[0], seconds: 59 }), history);
});
