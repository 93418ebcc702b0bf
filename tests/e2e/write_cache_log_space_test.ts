// The log of a busy pin leaves its disk room, though two copies of it would not fit.
import assert from "node:assert/strict";
import {
  assertSurvivesCut,
  faultAt,
  pinned,
  startPython,
  tracedLogPath,
  withFault,
} from "../support/pins.ts";
import { rootTest } from "../support/rig.ts";

const MiB = 2 ** 20;
/** About 52 MiB are free on it. */
const SMALL = { size: "64M", area: "256M", mkfs: ["-m0", "-b", "4096"] };
const NO_HOLES = faultAt("fallocate", "1+", "error=EOPNOTSUPP");

async function freeBytes(pin) {
  return Number(await pin.sh("sync -f ..; df -B1 --output=avail .. | tail -1"));
}

/** Adds files of 1 MiB from `first` up to `end`, and keeps the last `kept` of them. */
function rotate(pin, first, end, kept) {
  return pin.sh(`for n in $(seq ${first} ${end - 1}); do
    head -c 1M /dev/urandom >$n; rm -f -- $((n - ${kept})); done`);
}

/** Overwrites so many random pages of the file `db`, which leaves no frame of the log wholly dead. */
async function scatter(rig, pin, pages) {
  const setUp = `import random; f = os.open(path, os.O_RDWR)
for page in random.sample(range(os.fstat(f).st_size >> 12), ${pages}):
  os.pwrite(f, os.urandom(4096), page << 12)`;
  await (await startPython(rig, { setUp }, `${pin.directory}/db`)).stop();
}

rootTest("rotating files that take 60% of the disk leave the rest free", async (rig) => {
  const pin = await pinned(rig, SMALL);
  await pin.sh("head -c 1M /dev/urandom >written-once");
  await rotate(pin, 0, 30, 30);
  for (let next = 30; next <= 78; next += 8) {
    await rig.ok("sync");
    assert.ok(await freeBytes(pin) > 14 * MiB);
    await rotate(pin, next, next + 8, 30);
  }
  // Each byte is written once.
  assert.ok(await pin.bytesWrittenBy(() => rig.ok("sync")) < 9 * MiB);
  await assertSurvivesCut(rig, pin);
});

rootTest("a database that takes 60% of the disk can be changed for ever", async (rig) => {
  const pin = await pinned(rig, SMALL);
  await pin.sh("head -c 31M /dev/urandom >db");
  for (let round = 0; round < 9; round++) {
    await scatter(rig, pin, 1000);
    await rig.ok("sync");
    assert.ok(await freeBytes(pin) > 7 * MiB);
  }
  await assertSurvivesCut(rig, pin);
});

rootTest("a log that is nearly all holes is replaced, so its length has a bound", async (rig) => {
  const pin = await pinned(rig, { size: "512M", area: "256M" });
  const logBytes = async () => Number(await pin.sh('stat -c %s "$(find .. -name checkpoint.log)"'));
  await pin.sh("echo kept >small; head -c 130M /dev/urandom >large");
  await rig.ok("sync");
  await pin.sh("rm large");
  await rig.ok("sync");
  assert.ok(await logBytes() > 130 * MiB);
  await pin.sh("echo more >>small");
  await rig.ok("sync");
  assert.ok(await logBytes() < MiB);
  await assertSurvivesCut(rig, pin);
});

rootTest("a checkpoint that fits only without the log's garbage gets that room", async (rig) => {
  const pin = await pinned(rig, SMALL);
  await pin.sh("head -c 16M /dev/urandom >db");
  for (let round = 0; round < 3; round++) {
    await scatter(rig, pin, 1400);
    await rig.ok("sync");
  }
  assert.ok(await freeBytes(pin) < 25 * MiB);
  await pin.sh("head -c 28M /dev/urandom >new");
  await rig.ok("sync");
  await assertSurvivesCut(rig, pin);
});

// The checkpoint's own flush comes first, then those of the steps that clean the log.
for (const [call, nth] of [["fsync", 2], ["fallocate", 1], ["fallocate", 2]]) {
  rootTest(`a kill at ${call} ${nth} of a cleaning of the log loses nothing`, async (rig) => {
    const pin = await pinned(rig, SMALL);
    await pin.sh("head -c 31M /dev/urandom >db");
    await rig.ok("sync");
    await scatter(rig, pin, 2800);
    const path = await tracedLogPath(pin);
    await withFault(rig, ["sync"], { call, nth, path });
    if (nth === 2) await rig.ok("sync");
    await assertSurvivesCut(rig, pin);
  });
}

rootTest("without holes, the log is begun anew while a second one still fits", async (rig) => {
  const pin = await pinned(rig, SMALL);
  await rotate(pin, 0, 16, 19);
  for (let next = 16; next < 60; next += 4) {
    await rotate(pin, next, next + 4, 19);
    assert.equal((await rig.ramcache(["sync"], { prefix: NO_HOLES })).stderr, "");
  }
  await assertSurvivesCut(rig, pin);
});
