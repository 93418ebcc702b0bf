import assert from "node:assert/strict";
import fc from "fast-check";
import { pinsToCheckpoint, pinsToEmpty } from "../../../../lib/write_cache/keeper/duties.ts";
import { WriterPace } from "../../../../lib/write_cache/keeper/pace.ts";
import { Retries } from "../../../../lib/write_cache/keeper/retries.ts";

const MiB = 1024 * 1024;
const IDLE = {
  ...{ isCopy: false, checkpointAgeSeconds: 0, intervalSeconds: 300, lastCheckpointFailed: false },
  ...{ fullness: 0, fixedBytes: 0, unsavedBytes: 0, diskBytes: 0, reserveBytes: 0, mergeBytes: 0 },
};

function diskWith(pins, { freeMiB = 1000, areaFullness = 0 } = {}) {
  return {
    pins: Object.entries(pins).map(([path, facts]) => ({ ...IDLE, id: path, path, ...facts })),
    freeBytes: freeMiB * MiB,
    area: { sizeBytes: 100 * MiB, fullness: areaFullness },
  };
}

const due = (disk) => pinsToCheckpoint(disk, disk.pins).map(({ path }) => path);
const emptied = (disk) => [...pinsToEmpty(disk)].map(({ pin, isUrgent }) => [pin.path, isUrgent]);

Deno.test("each pin is saved within its own interval, and at most twice as often", () => {
  const pin = fc.record({ intervalSeconds: fc.integer({ min: 2, max: 90 }), age: fc.nat(90) });
  const property = fc.property(fc.array(pin, { minLength: 1, maxLength: 6 }), (drawn) => {
    const disk = diskWith(drawn.map((one) => ({ ...one, checkpointAgeSeconds: one.age })));
    for (let second = 0; second < 300; second++) {
      for (const pin of pinsToCheckpoint(disk, disk.pins)) {
        assert.ok(pin.checkpointAgeSeconds >= pin.intervalSeconds / 2);
        pin.checkpointAgeSeconds = 0;
      }
      for (const pin of disk.pins) assert.ok(pin.checkpointAgeSeconds++ < pin.intervalSeconds);
    }
  });
  fc.assert(property, { seed: 1 });
});

Deno.test("pins that are nearly due share a checkpoint, and none is made before one is due", () => {
  const ages = (...seconds) => diskWith(seconds.map((age) => ({ checkpointAgeSeconds: age })));
  assert.deepEqual(due(ages(299, 200, 10)), []);
  assert.deepEqual(due(ages(300, 200, 10)), ["0", "1"]);
});

Deno.test("new data is saved early, while the disk has room for it", () => {
  assert.deepEqual(due(diskWith({ a: { unsavedBytes: 24 * MiB } }, { freeMiB: 100 })), []);
  assert.deepEqual(due(diskWith({ a: { unsavedBytes: 26 * MiB } }, { freeMiB: 100 })), ["a"]);
  assert.deepEqual(due(diskWith({ a: { unsavedBytes: 4096 } }, { freeMiB: 0 })), []);
});

Deno.test("a checkpoint that fails is tried again at least once an interval", () => {
  const [retries, step, times] = [new Retries(), { action: "sync", path: "/x" }, []];
  for (let now = 61; times.length < 7; now++) {
    if (!retries.allows(step, now)) continue;
    times.push(now);
    retries.add(step, { message: "" }, now, 60);
  }
  assert.deepEqual(times, [61, 66, 76, 96, 136, 196, 256]);
});

Deno.test("a pin is emptied for its own fullness, and one that can spill for no other's", () => {
  const pins = { x: { fullness: 0.75 }, y: { fullness: 0.69 }, z: { fullness: 0.9 } };
  assert.deepEqual(emptied(diskWith(pins)), [["z", true], ["x", true]]);
  assert.deepEqual(emptied(diskWith({ copy: { fullness: 0.9, isCopy: true } })), []);
  const crowded = { large: { fixedBytes: 60 * MiB }, spills: {}, small: { fixedBytes: 9 * MiB } };
  assert.deepEqual(emptied(diskWith(crowded, { areaFullness: 0.69 })), []);
  assert.deepEqual(emptied(diskWith(crowded, { areaFullness: 0.7 })), [
    ["large", false],
    ["small", false],
  ]);
});

Deno.test("a pin is emptied while its disk still has room for the merge", () => {
  const on = (freeMiB, facts) => emptied(diskWith({ a: facts, idle: {} }, { freeMiB })).flat();
  assert.deepEqual(on(100, { diskBytes: 200 * MiB }), []);
  assert.deepEqual(on(80, { diskBytes: 200 * MiB }), ["a", true]);
  // Logs that compress well take little room until they are merged.
  assert.deepEqual(on(100, { diskBytes: 10 * MiB, mergeBytes: 90 * MiB }), ["a", true]);
  assert.deepEqual(on(0, { diskBytes: 3 * MiB, reserveBytes: 3 * MiB }), [], "a reserve is room");
  assert.deepEqual(on(100, { unsavedBytes: 160 * MiB }), [], "it may only have been copied up");
  assert.deepEqual(on(100, { unsavedBytes: 160 * MiB, lastCheckpointFailed: true }), ["a", true]);
});

Deno.test("a paced writer does not fill its pin in a minute, and a slow one never waits", () => {
  const run = (bytesPerMs) => {
    const pace = new WriterPace();
    let [dataBytes, waitedMs] = [0, 0];
    for (let nowMs = 0; nowMs < 60_000; nowMs += 5) {
      if (pace.mustWait(nowMs, dataBytes, 100 * MiB - dataBytes)) waitedMs += 5;
      else dataBytes += 5 * bytesPerMs;
    }
    return { dataBytes, waitedMs };
  };
  const fast = fc.integer({ min: 2000, max: 500_000 });
  fc.assert(fc.property(fast, (speed) => run(speed).dataBytes < 75 * MiB), { seed: 1 });
  assert.equal(run(500).waitedMs, 0);
});
