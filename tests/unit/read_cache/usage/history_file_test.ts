import assert from "node:assert/strict";
import fc from "fast-check";
import { History, MAX_FILES, MAX_NAME_BYTES } from "../../../../lib/read_cache/usage/history.ts";
import {
  loadHistory,
  saveHistory,
  toStored,
} from "../../../../lib/read_cache/usage/history_file.ts";
import { unflatten } from "../../../../lib/read_cache/usage/range_scores.ts";
import { test } from "../../../support/rig.ts";

function load(rig, text) {
  Deno.writeTextFileSync(rig.path("history.json"), text);
  return loadHistory(rig.directory);
}

const SEEDED = { seed: 6, numRuns: 300 };
const byte = fc.integer({ min: 1, max: 255 }).filter((code) => code !== 0x2f);
const path = fc.array(byte, { minLength: 1 }).map((codes) => `/n${String.fromCharCode(...codes)}`);
const stored = fc.array(fc.tuple(path, fc.integer({ min: 1, max: 4 }))).map((entries) => {
  const history = new History(1000);
  for (const [name, reads] of entries) history.add(name, { reads, writes: 0.5 });
  return [history, JSON.stringify(toStored(history))];
});

test("any names survive being stored, and any cut is noticed", (rig) => {
  const holds = ([history, text], cut) => {
    assert.deepEqual(load(rig, text).files, history.files);
    assert.throws(() => load(rig, text.slice(0, cut % text.length)), { isDamaged: true });
  };
  fc.assert(fc.property(stored, fc.nat(), holds), SEEDED);
});

test("what is not a history is damaged, and another version is not", (rig) => {
  const parse = (value) => () => load(rig, JSON.stringify(value));
  const entries = [7, [], ["a", 1, 0], ["/a/../b", 1, 0], ["/a/", 1, 0], ["/a\0", 1, 0]];
  for (const entry of [...entries, ["/Ā", 1, 0], ["/a", -1, 0], ["/a", "1", 0], ["/a", 1]]) {
    assert.throws(parse({ version: 1, aged_epoch: 0, files: [entry] }), { isDamaged: true });
  }
  fc.assert(
    fc.property(fc.jsonValue(), (v) => assert.throws(parse(v), { isDamaged: true })),
    SEEDED,
  );
  assert.throws(parse({ version: 2 }), { isDamaged: false });
});

test("a history past the limits is refused with the limit", (rig) => {
  assert.throws(() => load(rig, "[".repeat(33)), /damaged, nested more than 32 deep/);
  assert.throws(() => load(rig, `[${"{},".repeat(300_000)}0]`), /more than 500,000 values/);
  Deno.truncateSync(rig.path("history.json"), 2 ** 40);
  assert.throws(() => loadHistory(rig.directory), /larger than 16(.0)? MiB/);
});

test("the largest history that can be saved is within the limits", (rig) => {
  const history = new History(1000);
  for (let n = 0; n < MAX_FILES; n++) {
    const name = `/"[${n}`.padEnd(MAX_NAME_BYTES / MAX_FILES, "\x01");
    history.add(name, { reads: 1.234, writes: 1.234 });
    const scores = unflatten([2 ** 30, 2 ** 30 + 1, 1.234]);
    history.setRanges(name, { identity: `${2n ** 63n}:${2n ** 63n}`, scores });
  }
  history.trim();
  saveHistory(rig.directory, history);
  const { files, ranges } = loadHistory(rig.directory);
  assert.deepEqual([files.size, ranges.size], [MAX_FILES, MAX_FILES]);
});
