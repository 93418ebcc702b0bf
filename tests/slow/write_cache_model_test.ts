// tests/e2e/write_cache_model_test.ts in small, on pins that have spilled from zram, with real power
// cuts. For a long run: MODEL_FAULTS=1000 MODEL_SEED=$RANDOM ./task test:system THIS_FILE
import assert from "node:assert/strict";
import { isDeepStrictEqual } from "node:util";
import fc from "fast-check";
import { faultAt, withoutTimes } from "../support/pins.ts";
import { PROJECT, RAMCACHE } from "../support/rig.ts";
import {
  assertNothingLeft,
  configure,
  KILLED,
  manifestsIn,
  untilSpilled,
} from "../system/rig/ram_disks.ts";
import { vmTest } from "../system/rig/vm.ts";

const FAULTS = Number(Deno.env.get("MODEL_FAULTS") ?? 8);
/** A round costs far more than a kill, so a long run kills a command again each time it is retried. */
const IN_A_ROW = FAULTS > 100 ? 16 : 1;
const SEED = Number(Deno.env.get("MODEL_SEED") ?? 1);
const TYPES = ["ext4", "xfs", "btrfs"];
const HOMES = TYPES.map((type) => `/mnt/${type}`);
const PINS = HOMES.map((home) => `${home}/pinned`);
const PLAIN = "/root/plain";

/** Calls that a command is sure to make, and how often at least. */
const CALLS = {
  pin: { fsmount: 4, move_mount: 4, ftruncate: 2, fsync: 4 },
  sync: { pwrite64: 2, syncfs: 4, ioctl: 5 },
  unpin: { pwrite64: 4, "?renameat,?renameat2": 4, unlinkat: 4, umount2: 4, fsync: 8 },
  recover: { pwrite64: 4, unlinkat: 4, fsync: 8 },
};
const killOf = (command) =>
  fc.constantFrom(...Object.entries(CALLS[command])).chain(([call, max]) =>
    fc.record({
      command: fc.constant(command),
      call: fc.constant(call),
      nth: fc.integer({ min: 1, max }),
    })
  );
const killsOf = (command) =>
  fc.array(killOf(command), { minLength: IN_A_ROW, maxLength: IN_A_ROW });
const round = fc.record({
  seed: fc.nat(),
  pinKills: killsOf("pin"),
  kills: fc.tuple(...PINS.map(() => fc.constantFrom("sync", "unpin", "unpin").chain(killsOf))),
  recoveryKills: killsOf("recover"),
});

class Model {
  kills = 0;
  cuts = 0;

  constructor(vm) {
    this.vm = vm;
  }

  trees(...args) {
    return this.vm.run("python3", "-S", "/root/trees.py", ...args);
  }

  manifests(directories = PINS) {
    return manifestsIn(this.vm, directories);
  }

  /** Tries again after each kill, until the command gets through. */
  async kill(kills, ...operands) {
    for (const [tries, { command, call, nth }] of kills.entries()) {
      const argv = [...faultAt(call, nth), "ramcache", command, ...operands];
      const { code, stderr } = await this.vm.attempt(argv);
      const hadFinished = tries > 0 && command === "unpin" && /is not pinned/.test(stderr);
      if (code !== KILLED) return assert.ok(code === 0 || hadFinished, stderr);
      this.kills++;
    }
  }

  /** The ballast is larger than a pin's share of the RAM area. */
  async change(seed) {
    await this.trees("mutate", seed, 25, PLAIN, ...PINS);
    await this.vm.sh(
      `head -c 1200K /dev/urandom >/root/ballast; for tree; do cp /root/ballast $tree/ballast$$; done
       sync`,
      ...[PLAIN, ...PINS],
    );
  }

  async play({ seed, pinKills, kills, recoveryKills }, number) {
    const { vm } = this;
    const cuts = number % 2 === 0;
    const [plain, ...before] = await this.manifests([PLAIN, ...PINS]);
    await this.kill(pinKills, PINS[number % PINS.length]);
    await vm.run("ramcache", "internal-start-pins");
    assert.deepEqual(await this.manifests(), before);
    for (const one of before) assert.deepEqual(withoutTimes(one), withoutTimes(plain));

    await this.change(seed);
    await vm.run("ramcache", "sync");
    const saved = await this.manifests();
    await this.change(seed + 1);
    const [model, ...views] = await this.manifests([PLAIN, ...PINS]);
    for (const view of views) assert.deepEqual(withoutTimes(view), withoutTimes(model));
    await untilSpilled(vm, PINS.length);

    for (const [i, pin] of PINS.entries()) await this.kill(kills[i], pin);
    if (cuts) {
      await vm.kill();
      this.cuts++;
      await vm.boot();
    }
    await this.kill(recoveryKills);
    await vm.run("ramcache", "unpin", "--all");
    for (const [i, found] of (await this.manifests()).entries()) {
      if (!cuts || !isDeepStrictEqual(found, saved[i])) assert.deepEqual(found, views[i], TYPES[i]);
    }
    if (cuts) {
      // After a power cut, our own half-done write to a hard-linked file could be someone else's.
      const kept = await vm.sh("find /mnt -path '*/ramcache-kept-*' ! -type d ! -name 'inode.*'");
      assert.equal(kept, "");
      await vm.sh("rm -rf /mnt/*/ramcache-kept-*");
      await this.copyPlain();
    }
    await assertNothingLeft(vm, ...HOMES);
  }

  copyPlain() {
    return this.vm.sh(`for pin; do rm -rf $pin; cp -a ${PLAIN} $pin; done`, ...PINS);
  }
}

const MACHINE = { cpus: 1, disks: TYPES.map(() => "320M") };
vmTest("pins on zram behave as plain directories", MACHINE, async (vm, step) => {
  await vm.put(RAMCACHE, "/usr/local/bin/ramcache");
  await vm.put(`${PROJECT}/tests/support/trees.py`, "/root/trees.py");
  await configure(vm, { tmpfs_size: "4M", pinned_paths: PINS });
  await vm.sh(
    `mkdir ${PLAIN}; for disk in a b c; do
       mkfs.$1 -q /dev/vd$disk; mkdir /mnt/$1; mount /dev/vd$disk /mnt/$1
       echo /dev/vd$disk /mnt/$1 $1 >>/etc/fstab; shift
     done`,
    ...TYPES,
  );
  const model = new Model(vm);
  await model.trees("mutate", SEED, 60, PLAIN);
  await model.copyPlain();
  for (let number = 0; number < 2 || model.kills + model.cuts < FAULTS; number++) {
    const [one] = fc.sample(fc.noBias(round), { seed: SEED * 1e5 + number, numRuns: 1 });
    const before = model.kills;
    await step(`seed ${SEED}, round ${number}`, () => model.play(one, number));
    assert.ok(model.kills >= before + 2, "most kills never met their call");
    console.log(`${model.kills} kills and ${model.cuts} power cuts so far`);
  }
});
