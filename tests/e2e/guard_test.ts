import assert from "node:assert/strict";
import { memoryCgroup } from "../support/cgroup.ts";
import { isAlive, MiB, startController } from "../support/controller.ts";
import { coldFiles, hog } from "../support/pressure.ts";
import { rootTest } from "../support/rig.ts";
import { run } from "../support/shell.ts";

const LIMIT = 2048 * MiB;
const CEILING = 0.75 * LIMIT;
const DEADBAND = 0.05 * LIMIT;

async function start(rig, config = {}) {
  const group = memoryCgroup(rig, LIMIT);
  const files = await coldFiles(rig, 600, 4 * MiB);
  const controller = await startController(rig, config, { prefix: group.prefix });
  const atCeiling = (ceiling = CEILING, deadband = DEADBAND) =>
    controller.steady(() => group.used() <= ceiling && group.used() > ceiling - deadband);
  return { group, files, controller, atCeiling };
}

rootTest(
  "it fills to the ceiling, gives way from the tail by what is needed, and grows back",
  async (rig) => {
    const { group, files, controller, atCeiling } = await start(rig);
    const full = await atCeiling();
    assert.equal(full.total_bytes, LIMIT);
    const before = controller.workers;

    const program = await hog(rig, group, 400 * MiB, 0.002);
    await atCeiling();
    // The guard cuts first, and status follows.
    let locked;
    const squeezed = await controller.steady((status) => {
      locked = controller.locked; // The guard may cut again after this reading.
      return status.locked_files === locked.length;
    });
    assert.match(controller.log, /Released [\d.]+ MiB: \d+ MiB available, 512 MiB required/);
    assert.deepEqual(locked, files.slice(0, squeezed.locked_files));
    assert.ok(before.filter(isAlive).length >= before.length / 2, "the head was not disturbed");

    // No flapping: with nothing changing, the same workers stay.
    await controller.until("it has settled", async () => {
      const [workers, since] = [controller.workers.join(), Date.now() / 1000];
      await controller.steady(({ timestamp }) => timestamp > since + 2);
      return controller.workers.join() === workers;
    });

    program.kill("SIGKILL");
    await controller.steady(({ locked_bytes }) => locked_bytes > full.locked_bytes - DEADBAND);
    assert.equal(group.oomKills(), 0);
  },
);

const MOMENTS = {
  "when all is locked": [{ check_interval_seconds: 3600 }, (status) => status.state === "steady"],
  "in the middle of warm-up": [{}, (status) => status.locked_bytes > 0],
  "in the middle of a scan": [
    { full_rescan_interval_seconds: 1, scan_cooldown_every: 1, scan_cooldown_seconds: 0.003 },
    (status) => status.state === "scanning" && status.locked_bytes > LIMIT / 2,
  ],
};

for (const [moment, [config, isNow]] of Object.entries(MOMENTS)) {
  rootTest(
    `a program that takes nearly everything, flat out, is not killed ${moment}`,
    async (rig) => {
      const { group, controller } = await start(rig, config);
      await controller.until(moment, () => isNow(controller.status));
      await hog(rig, group, 0.85 * LIMIT);
      await controller.until("all is released", () => controller.workers.length === 0);
      assert.equal(group.oomKills(), 0);
    },
  );
}

for (const [state, cacheBytes] of [["nothing else", 0], ["other cache up to its limit", LIMIT]]) {
  rootTest(
    `between checks, the guard notices a program in a cgroup with ${state}`,
    async (rig) => {
      const { group, controller, atCeiling } = await start(rig, { check_interval_seconds: 3600 });
      await atCeiling();
      await run("truncate", "-s", String(cacheBytes), rig.path("film"));
      await run(...group.prefix, "cksum", rig.path("film"));
      await hog(rig, group, 0.85 * LIMIT);
      assert.equal(group.oomKills(), 0);
      await controller.steady((status) => status.locked_files === 0); // with no check to help
    },
  );
}

rootTest(
  "the guard notices a program in a cgroup beside ours, under a common limit",
  async (rig) => {
    const container = memoryCgroup(rig, LIMIT);
    const [ours, theirs] = [container.child("ours"), container.child("theirs")];
    await coldFiles(rig, 600, 4 * MiB);
    const config = { check_interval_seconds: 3600 };
    const controller = await startController(rig, config, { prefix: ours.prefix });
    await controller.steady((status) => status.locked_bytes > LIMIT / 2);
    // Reading at the limit is what makes the kernel leave the container's memory.stat as it was.
    await run("truncate", "-s", String(2 * LIMIT), rig.path("film"));
    await run(...theirs.prefix, "cksum", rig.path("film"));
    assert.ok(controller.workers.length > 0, "cache was taken for a program's memory");
    await hog(rig, theirs, 0.85 * LIMIT);
    assert.equal(ours.oomKills() + theirs.oomKills(), 0);
  },
);

rootTest("the guard works while the controller's main thread is stuck", async (rig) => {
  const { group, controller, atCeiling } = await start(rig);
  await atCeiling();
  // Its next look at the config blocks on this lease, which the kernel breaks only after 45 s.
  const holdLease = `import fcntl, signal, sys
signal.signal(signal.SIGIO, signal.SIG_IGN)
config = open(sys.argv[1])
while True:
    try: fcntl.fcntl(config, fcntl.F_SETLEASE, fcntl.F_WRLCK); signal.pause()
    except BlockingIOError: pass`;
  rig.spawn(["python3", "-c", holdLease, rig.env.RAMCACHE_CONFIG]);
  rig.defer(() => controller.stop("SIGKILL"));
  await controller.until("it is stuck", () => Date.now() / 1000 > controller.status.timestamp + 2);
  await hog(rig, group, 0.8 * LIMIT);
  assert.equal(group.oomKills(), 0);
});

rootTest("a new limit, and target_available_bytes, move the ceiling", async (rig) => {
  const { group, controller, atCeiling } = await start(rig, { target_available_bytes: "50%" });
  await atCeiling(LIMIT / 2);
  group.setLimit(0.75 * LIMIT);
  await atCeiling(0.375 * LIMIT);
  controller.change({ target_available_bytes: null });
  await atCeiling(0.75 * 0.75 * LIMIT);
});

rootTest("below the floor the budget is zero, and a small cap comes back in full", async (rig) => {
  const { group, controller } = await start(rig, {
    max_locked_bytes: "20M",
    min_available_ratio: 0.7,
  });
  const { locked_files } = await controller.steady();
  assert.equal(locked_files, 4);
  const program = await hog(rig, group, 0.35 * LIMIT);
  await controller.steady((status) => status.budget_bytes === 0 && status.locked_files === 0);
  program.kill("SIGKILL");
  await controller.steady((status) => status.locked_files === locked_files);
});
