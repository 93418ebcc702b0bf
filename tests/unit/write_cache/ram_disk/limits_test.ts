import assert from "node:assert/strict";
import fc from "fast-check";
import { dataLimit, ramRooms, spillCapacity } from "../../../../lib/write_cache/ram_disk/limits.ts";

const MiB = 1024 * 1024;
const bytes = fc.nat(4096).map((count) => count * MiB);
const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

Deno.test("all pins can take their room at once, and a small one gets no less than a large one", () => {
  const property = fc.property(bytes, fc.array(bytes, { minLength: 1 }), (area, taken) => {
    const rooms = ramRooms(area, taken);
    assert.ok(Math.abs(sum(rooms) - Math.max(area - sum(taken), 0)) < 1);
    assert.equal(rooms[taken.indexOf(Math.min(...taken))], Math.max(...rooms));
  });
  fc.assert(property, { seed: 1 });
});

Deno.test("what a pin that has spilled may hold fits its RAM, its spill file and its device", () => {
  const use = fc.record({
    dataBytes: bytes,
    freeBytes: bytes,
    ramBytes: bytes,
    capacityBytes: bytes,
  });
  const room = fc.record({ freeBytes: bytes, spillFileBytes: bytes });
  const property = fc.property(use, bytes, room, (use, ramRoom, room) => {
    const disk = { ...room, storeBytes: 0 };
    const limit = dataLimit({ ...use, spilledBytes: MiB }, ramRoom, disk);
    assert.ok(limit <= use.capacityBytes);
    const isBeingLowered = limit <= use.dataBytes + Math.min(use.freeBytes, disk.freeBytes / 2);
    if (isBeingLowered && use.dataBytes / limit >= 0.79) return; // so it is emptied at once
    assert.ok(limit <= use.ramBytes + ramRoom + spillCapacity(disk));
    assert.ok(2 * limit <= disk.freeBytes + disk.spillFileBytes, "the merge has room for a copy");
  });
  fc.assert(property, { seed: 1 });
});

Deno.test("while the area has room for it, each pin can reach its even part of half of it", () => {
  const property = fc.property(bytes, fc.array(bytes, { minLength: 1 }), (spare, taken) => {
    const area = 2 * sum(taken) + spare;
    for (const [i, room] of ramRooms(area, taken).entries()) {
      assert.ok(taken[i] + room >= area / 2 / taken.length - 1);
    }
  });
  fc.assert(property, { seed: 1 });
});

Deno.test("a pin that takes all it is given, again and again, leaves another its part", () => {
  const taken = [0, 0];
  for (let turn = 0; turn < 50; turn++) taken[0] += ramRooms(100 * MiB, taken)[0];
  assert.deepEqual(ramRooms(100 * MiB, taken).map((room) => Math.round(room / MiB)), [0, 25]);
});

Deno.test("an area that has shrunk below what pins hold gives no room", () => {
  assert.deepEqual(ramRooms(10 * MiB, [30 * MiB, 0]), [0, 0]);
  assert.deepEqual(ramRooms(0, [0]), [0]);
});

Deno.test("the spill file leaves 32 MiB of the disk, and can reuse what it has taken", () => {
  assert.equal(spillCapacity({ freeBytes: 100 * MiB, spillFileBytes: 0 }), 68 * MiB);
  assert.equal(spillCapacity({ freeBytes: MiB, spillFileBytes: 50 * MiB }), 50 * MiB);
});

Deno.test("a pin's limit is set by its RAM, its device or its disk", () => {
  const limit = (use, disk) => {
    const inBytes = (fields) =>
      Object.fromEntries(Object.entries(fields).map(([key, count]) => [key, count * MiB]));
    const pin = {
      dataBytes: 30,
      ramBytes: 10,
      spilledBytes: 0,
      capacityBytes: 1000,
      freeBytes: 100,
      ...use,
    };
    const room = disk && inBytes({ spillFileBytes: 0, storeBytes: 0, ...disk });
    return dataLimit(inBytes(pin), 20 * MiB, room) / MiB;
  };
  assert.equal(limit({}), 50, "with no disk to spill to, what is to come may not compress");
  assert.equal(limit({}, { freeBytes: 9000 }), 1000);
  assert.equal(limit({}, { freeBytes: 600 }), 240);
  assert.equal(limit({}, { freeBytes: 0 }), 50, "a full disk leaves it its RAM");
  const spilled = { freeBytes: 400, spillFileBytes: 200 };
  assert.equal(limit({ spilledBytes: 200 }, spilled), 240, "spilling does not move the limit");
  const held = { dataBytes: 200, spilledBytes: 190 };
  const filled = { freeBytes: 120, spillFileBytes: 190 };
  assert.equal(limit(held, filled), 250, "others' files leave its writers time for an emptying");
  assert.equal(limit({ ...held, dataBytes: 240, freeBytes: 10 }, filled), 250, "but only once");
  assert.equal(limit(held, { ...filled, freeBytes: 0 }), 200, "and none on a full disk");
});
