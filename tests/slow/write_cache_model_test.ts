// tests/e2e/write_cache_model_test.ts in small, on pins that have spilled from zram. Every other round
// has a real power cut. Many more are copies of the disks, taken while commands are writing to them.
// For a long run: MODEL_FAULTS=1000 MODEL_SEED=$RANDOM ./task test:system THIS_FILE
import assert from "node:assert/strict";
import { isDeepStrictEqual } from "node:util";
import fc from "fast-check";
import { Disks, TYPES } from "../support/disk_copies.ts";
import { faultAt, withoutTimes } from "../support/pins.ts";
import { run, sleep } from "../support/shell.ts";
import { assertNothingLeft, KILLED } from "../system/rig/ram_disks.ts";
import { vmTest } from "../system/rig/vm.ts";
import { MACHINE_WITH_DISKS, setUpDisks } from "../system/rig/vm_disks.ts";

const FAULTS = Number(Deno.env.get("MODEL_FAULTS") ?? 8);
/**
 * A round costs far more than a fault. So a long run kills a command again each time it is retried,
 * and looks more often for a new state of the disks to copy.
 */
const [IN_A_ROW, LOOK_MS] = FAULTS > 100 ? [16, 60] : [1, 5000];
const SEED = Number(Deno.env.get("MODEL_SEED") ?? 1);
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
  kills: fc.tuple(...TYPES.map(() => fc.constantFrom("sync", "unpin", "unpin").chain(killsOf))),
  recoveryKills: killsOf("recover"),
});

class Model {
  counts = { kills: 0, realCuts: 0, copiedCuts: 0 };

  constructor(vm, disks, machine) {
    Object.assign(this, { vm, disks, pins: disks.pins, machine });
  }

  get faults() {
    return this.counts.kills + this.counts.realCuts + this.counts.copiedCuts;
  }

  mutate(...args) {
    return this.vm.run("python3", "-S", "/root/trees.py", "mutate", ...args);
  }

  async ok(...args) {
    const { code, stderr } = await this.machine.ramcache(args);
    assert.equal(code, 0, `${args}: ${stderr}`);
  }

  /** Tries again after each kill. Returns whether the command got through. */
  async kill(kills, ...operands) {
    for (const [tries, { command, call, nth }] of kills.entries()) {
      const args = [command, ...operands];
      const { code, stderr } = await this.machine.ramcache(args, faultAt(call, nth));
      if (code === KILLED) this.counts.kills++;
      else {
        const hadFinished = tries > 0 && command === "unpin" && /is not pinned/.test(stderr);
        assert.ok(code === 0 || hadFinished, stderr);
        return true;
      }
    }
    return false;
  }

  /** Copies new states of the disks until `work` has ended. Each must recover to `survivable`. */
  async cutDuring(work, survivable) {
    const names = [];
    let isWorking = true;
    const copy = async () => {
      for (let copied = this.vm.stampOfDisks(TYPES.length); isWorking; await sleep(LOOK_MS)) {
        const stamp = this.vm.stampOfDisks(TYPES.length);
        if (stamp === copied) continue;
        copied = stamp;
        names.push(`cut-${names.length}`);
        await this.vm.copyDisks(this.disks.filesOf(names.at(-1)));
      }
    };
    const [result] = await Promise.all([work.finally(() => isWorking = false), copy()]);
    for (const name of names) {
      await this.disks.recoverCopies(name, survivable);
      await run("rm", ...this.disks.filesOf(name));
      this.counts.copiedCuts++;
    }
    return result;
  }

  /** The ballast is larger than a pin's share of the RAM area. */
  async change(seed) {
    await this.mutate(seed, 25, PLAIN, ...this.pins);
    await this.vm.sh(
      `head -c 1200K /dev/urandom >/root/ballast; for tree; do cp /root/ballast $tree/ballast$$; done
       sync`,
      ...[PLAIN, ...this.pins],
    );
  }

  /** Each round has new trees, since the last one's are too large to be pinned in this RAM area. */
  async pinNewTrees(seed, pinKills, killedPin) {
    const { vm, pins, machine } = this;
    await vm.sh('rm -rf "$1"; mkdir "$1"', PLAIN);
    await this.mutate(seed, 60, PLAIN);
    await vm.sh(`for pin; do rm -rf $pin; cp -a ${PLAIN} $pin; done; sync`, ...pins);
    const [plain, ...before] = await machine.manifests([PLAIN, ...pins]);
    for (const one of before) assert.deepEqual(withoutTimes(one), withoutTimes(plain));
    await this.cutDuring(this.kill(pinKills, killedPin), before.map((state) => [state]));
    await this.ok("internal-start-pins");
    assert.deepEqual(await machine.manifests(pins), before);
  }

  async play({ seed, pinKills, kills, recoveryKills }, number) {
    const { vm, pins, machine, disks: { homes } } = this;
    await this.pinNewTrees(seed, pinKills, pins[number % pins.length]);
    await this.change(seed + 1);
    await this.ok("sync");
    const saved = await machine.manifests(pins);
    await this.change(seed + 2);
    const [model, ...views] = await machine.manifests([PLAIN, ...pins]);
    for (const view of views) assert.deepEqual(withoutTimes(view), withoutTimes(model));
    await machine.assertKind();

    const survivable = views.map((view, i) => [view, saved[i]]);
    for (const [i, pin] of pins.entries()) {
      const gotThrough = await this.cutDuring(this.kill(kills[i], pin), survivable);
      if (gotThrough) survivable[i] = [views[i]];
    }
    const cuts = number % 2 === 0;
    if (cuts) {
      await vm.kill();
      this.counts.realCuts++;
      await vm.boot();
    }
    await this.cutDuring(this.kill(recoveryKills), survivable);
    await this.cutDuring(this.ok("unpin", "--all"), survivable);
    for (const [i, found] of (await machine.manifests(pins)).entries()) {
      const isEarlier = cuts && survivable[i].some((state) => isDeepStrictEqual(found, state));
      if (!isEarlier) assert.deepEqual(found, views[i], TYPES[i]);
    }
    if (cuts) {
      // After a power cut, our own half-done write to a hard-linked file could be someone else's.
      const others = `find "$@" -path '*/ramcache-kept-*' ! -type d ! -name 'inode.*'`;
      assert.equal(await vm.sh(others, ...homes), "");
      await vm.sh('for home; do rm -rf "$home"/ramcache-kept-*; done', ...homes);
    }
    await assertNothingLeft(vm, ...homes);
  }
}

vmTest("pins on zram behave as plain directories", MACHINE_WITH_DISKS, async (vm, step, rig) => {
  const disks = await Disks.create(rig);
  const model = new Model(vm, disks, await setUpDisks(vm, disks));
  for (let number = 0; number < 2 || model.faults < FAULTS; number++) {
    const [one] = fc.sample(fc.noBias(round), { seed: SEED * 1e5 + number, numRuns: 1 });
    const before = model.counts.kills;
    await step(`seed ${SEED}, round ${number}`, () => model.play(one, number));
    assert.ok(model.counts.kills >= before + 2, "most kills never met their call");
    console.log(`${model.faults} faults: ${JSON.stringify(model.counts)}`);
  }
});
