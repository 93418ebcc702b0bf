import assert from "node:assert/strict";
import { isCurrent, isDecisionDue } from "../../../lib/read_cache/decision.ts";

const BEFORE = {
  inputs: { bytes: 100, isOnBattery: false },
  untouchable: ["/a"],
  rankRevision: 1,
  fileRevision: 1,
  checks: 1,
  atMs: 0,
};
const BUSY = { isLearning: true, isLocking: true };
const isDue = (change, work) =>
  isDecisionDue(BEFORE, { ...BEFORE, ...change }, { ...BUSY, ...work });

Deno.test("time and checks alone call for no decision", () => {
  const later = { checks: 9, atMs: 1e9, untouchable: ["/a"] };
  assert.ok(isCurrent(BEFORE, { ...BEFORE, ...later }));
  assert.ok(!isDue(later, { isLearning: false, isLocking: false }));
});

Deno.test("a new budget or a release waits for nothing", () => {
  assert.ok(isDue({ inputs: { ...BEFORE.inputs, bytes: 99 } }));
  assert.ok(isDue({ untouchable: ["/a", "/b"] }));
});

Deno.test("new ranks wait for the learner, and changed files for the locker, but not for long", () => {
  const [ranks, files] = [{ rankRevision: 2 }, { fileRevision: 2 }];
  assert.ok(
    [ranks, files].every((one) => !isDue(one) && !isCurrent(BEFORE, { ...BEFORE, ...one })),
  );
  assert.ok(isDue(ranks, { isLearning: false }) && isDue({ ...ranks, atMs: 1001 }));
  assert.ok(isDue(files, { isLocking: false }) && isDue({ ...files, checks: 2 }));
});
