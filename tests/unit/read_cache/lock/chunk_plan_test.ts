import assert from "node:assert/strict";
import fc from "fast-check";
import { planChunks } from "../../../../lib/read_cache/lock/chunk_plan.ts";
import { LockedFiles } from "../../../../lib/read_cache/lock/locked_files.ts";
import { pagedBytes } from "../../../../lib/read_cache/rank/cost.ts";
import { FLAG } from "../../../../lib/read_cache/scan/inventory.ts";
import { fakeStat, inventoryOf } from "../../../support/inventory.ts";

const LIMITS = { maxFiles: 8, maxBytes: 100_000 };
const FILES = 120;

function newLedger(sizeOf = (i) => 1 + (i * 7919) % 30_000) {
  return new LockedFiles(
    inventoryOf(Array.from({ length: FILES }, (_, i) => ({ path: `/f${i}`, size: sizeOf(i) }))),
  );
}

let nextSlot = 1;

/** Carries out a plan as the locker does. Returns the chunks that needed a new worker. */
function apply(locked, selection) {
  const chunks = planChunks(Uint32Array.from(selection), locked, LIMITS);
  const started = chunks.filter(({ reusedWorker }) => reusedWorker === 0);
  for (const { files } of started) {
    const bytes = files.reduce(
      (sum, file) => sum + pagedBytes(locked.inventory.files.size[file]),
      0,
    );
    locked.enter(nextSlot = nextSlot % 60_000 + 1, files.slice(), bytes, false);
  }
  for (const worker of [...locked.workers.values()]) {
    if (!locked.ownedBy(worker).some((file) => selection.includes(file))) locked.remove(worker);
  }
  return { chunks, started };
}

const everyFile = Array.from({ length: FILES }, (_, i) => i);

Deno.test("after any history, the workers lock just the selection, within limits, and stay put", () => {
  const step = fc.record({
    selection: fc.oneof(fc.subarray(everyFile), fc.shuffledSubarray(everyFile)),
    edits: fc.array(
      fc.tuple(fc.nat(FILES - 1), fc.integer({ min: 1, max: 200_000 }), fc.boolean()),
    ),
  });
  fc.assert(
    fc.property(fc.array(step, { maxLength: 6 }), (steps) => {
      const locked = newLedger();
      const { inventory } = locked;
      for (const { selection, edits } of steps) {
        for (const [file, size, replaced] of edits) {
          locked.noteChange({ file, isReplaced: replaced, formerSize: inventory.files.size[file] });
          inventory.record(file, fakeStat({ size }));
          if (size % 2) inventory.files.flags[file] |= FLAG.volatile;
        }
        const { chunks } = apply(locked, selection);
        const sum = (files, of) => [...files].reduce((total, file) => total + of(file), 0);
        assert.deepEqual(chunks.flatMap(({ files }) => [...files]).sort(), selection.toSorted());
        for (const { files } of chunks) {
          assert.ok(files.length <= LIMITS.maxFiles);
          assert.ok(
            files.length === 1 || sum(files, (file) => locked.costOf(file)) <= LIMITS.maxBytes,
          );
        }
        assert.deepEqual(locked.totals, {
          files: selection.length,
          lockedBytes: sum(selection, (file) => pagedBytes(inventory.files.size[file])),
          costBytes: sum(selection, (file) => locked.costOf(file)),
        });
        assert.deepEqual(apply(locked, selection).started, []);
      }
    }),
    { seed: 20, numRuns: 200 },
  );
});

Deno.test("one file more or less rebuilds one chunk, and workers stay few", () => {
  fc.assert(
    fc.property(fc.array(fc.nat(FILES - 1), { minLength: 100 }), (toggles) => {
      const locked = newLedger(() => 1);
      const selected = new Set(everyFile.filter((file) => file % 2));
      const selection = () => everyFile.filter((file) => selected.has(file));
      apply(locked, selection());
      for (const file of toggles) {
        if (!selected.delete(file)) selected.add(file);
        const rebuilt = apply(locked, selection()).started.flatMap(({ files }) => [...files]);
        assert.ok(rebuilt.length <= LIMITS.maxFiles * 1.5);
      }
      assert.ok(locked.workers.size <= 4 * selected.size / LIMITS.maxFiles);
    }),
    { seed: 21, numRuns: 20 },
  );
});

Deno.test("a rescan keeps the workers whose files are unchanged", () => {
  const locked = newLedger(() => 1);
  apply(locked, everyFile.slice(0, 24));
  // The new scan numbers the files backward; file 0 has gone and file 8 has changed.
  const newer = inventoryOf(
    everyFile.map((i) => ({ path: `/f${i}`, stamp: Number(FILES - 1 - i === 8) })),
  );
  locked.migrate(newer, (file) => file === 0 ? undefined : FILES - 1 - file);
  assert.deepEqual([...locked.workers.values()].map(({ outdated }) => outdated), [
    true,
    true,
    false,
  ]);
  assert.equal(locked.totals.files, 23);
});
