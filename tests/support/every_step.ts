// Kills `pin`, `sync`, `unpin` and `recover` at each of their steps, on ext4, XFS and btrfs. A copy of
// the disks at that moment is what a power cut would leave, and is recovered too.
//
// A sample of the renames is tried, or with EVERY_STEP=1 all steps. EVERY_STEP=1/3, 2/3 and 3/3 share them
// between three runs, each of which tries a step on another of the filesystems.
import assert from "node:assert/strict";
import { HALF_DONE_WRITES, TYPES } from "./disk_copies.ts";
import { faultAt, STEPS } from "./pins.ts";
import { sample, SEED } from "./sample.ts";
import { sh } from "./shell.ts";

const EVERY_STEP = Deno.env.get("EVERY_STEP");
/** What `chooseSteps` chooses, for the name of a test. */
export const CHOSEN_STEPS = EVERY_STEP
  ? "every step"
  : `a sample of the renames (STEP_SEED=${SEED})`;
const KILLED = 128 + 9;

/** An awkward merge: the disk copy, what is checkpointed, and what is only in RAM. */
export const CHANGES = {
  before: `rm -rf ./* ../ramcache-kept-*; mkdir -p a/inner b gone/kept remade
    echo 1 >a/inner/f; echo 2 >b/f; echo 3 >gone/kept/f; echo 4 >gone/f; echo 5 >remade/f
    echo 6 >file; echo 7 >a/linked; ln a/linked b/linked; head -c 200K /dev/urandom >big`,
  saved: `mv a t; mv b a; mv t b; echo more >>a/linked; echo x >>big
    head -c 1200K /dev/urandom >spilled`,
  unsaved: `mv b/inner outer; mv b outer/b; mv gone/kept rescued; rm -r gone remade file
    mkdir file; echo 8 >remade; ln a/linked third; echo y | dd of=big conv=notrunc status=none`,
};

export const traceSteps = (log) => ["strace", "-y", "-o", log, "-e", `trace=${STEPS}`];

/** Without the writes of a launcher's Deno to its own caches, which the next run does not make. */
export function stepsIn(trace) {
  const counts = {};
  return [...trace.matchAll(/^(?!.*_cache_v\d)(\w+)\(.*/gm)].map(([line, call], i, all) => ({
    call,
    nth: counts[call] = (counts[call] ?? 0) + 1,
    line,
    followsFlush: /sync/.test(all[i - 1]?.[1]),
  }));
}

const isRename = ({ call }) => call.startsWith("rename");

/** Those that this run tries. The samples are renames, which commit things. */
export function chooseSteps(steps, samples, offset = 0) {
  if (EVERY_STEP) {
    const [part, parts = 1] = EVERY_STEP.split("/").map(Number);
    // Not by position: one run may flush more often than another, and shares would then overlap.
    return steps.filter(({ call, nth }) => (call.length + nth + offset) % parts === part - 1);
  }
  return sample(steps.filter(isRename), samples, offset);
}

/**
 * `machine` is where the pins live: this one or a VM. It has the pins in its config, at the same paths
 * and with the same state directory as `disks` has here. Power cuts are always recovered here.
 */
export class EveryStep {
  counts = { kills: 0, cuts: 0 };

  constructor(rig, disks, machine) {
    Object.assign(this, { rig, disks, pins: disks.pins, machine });
  }

  async #ok(...args) {
    const { code, stderr } = await this.machine.ramcache(args);
    assert.equal(code, 0, `${args}: ${stderr}`);
  }

  /** Returns the manifest of each pin afterwards. */
  async #change(script) {
    await this.machine.sh(`for pin; do cd "$pin"; ${script}; done`, ...this.pins);
    return this.machine.manifests(this.pins);
  }

  /** Returns what the pins show, and what a power cut may go back to. */
  async #prepare(command) {
    const before = await this.#change(`${CHANGES.before}; sync -f .`);
    if (command === "pin") return { views: before, saved: before };
    await this.#ok("internal-start-pins");
    const saved = await this.#change(`mountpoint -q .; ${CHANGES.saved}`);
    await this.#ok("sync");
    return { saved, views: await this.#change(CHANGES.unsaved) };
  }

  async #learnSteps(command) {
    await this.#prepare(command);
    if (command !== "pin") await this.machine.assertKind();
    const log = this.rig.path("trace");
    const steps = [];
    for (const pin of this.pins) {
      const { code, stderr } = await this.machine.ramcache([command, pin], traceSteps(log));
      assert.equal(code, 0, stderr);
      steps.push(stepsIn(await this.machine.sh('cat "$1"', log)));
    }
    await this.#ok("unpin", "--all");
    return steps;
  }

  #copyDisks(suffix) {
    return this.machine.copyDisks(this.disks.filesOf(suffix));
  }

  /** Returns the suffixes of the copies. Without a flush, the disks change only where we made one. */
  async #cut(steps) {
    const cuts = steps.some((step) => step?.followsFlush) ? ["unflushed", "flushed"] : ["flushed"];
    for (const suffix of cuts) {
      if (suffix === "flushed") await this.machine.sh('sync -f "$@"', ...this.disks.homes);
      await this.#copyDisks(suffix);
    }
    return cuts;
  }

  /** A command without a step runs to its end. Only the number of renames is the same in every run. */
  async #try(command, steps) {
    const { views, saved } = await this.#prepare(command);
    const survivable = views.map((view) => [view]);
    for (const [i, step] of steps.entries()) {
      const prefix = step ? faultAt(step.call, step.nth) : [];
      const { code, stderr } = await this.machine.ramcache([command, this.pins[i]], prefix);
      if (code === KILLED) survivable[i].push(saved[i]);
      else assert.equal(code, 0, stderr);
      if (step && isRename(step)) assert.equal(code, KILLED, `${TYPES[i]}: the kill never struck`);
    }
    const cuts = await this.#cut(steps);

    const shown = await this.machine.sh(
      'for pin; do cat "$pin/remade" 2>&1 || :; done',
      ...this.pins,
    );
    if (command !== "pin") assert.doesNotMatch(shown, /directory/, "old content showed");
    await this.#ok("unpin", "--all");
    assert.deepEqual(await this.machine.manifests(this.pins), views);
    await this.disks.assertClean(this.machine.sh, /^$/);
    for (const suffix of cuts) await this.disks.recoverCopies(suffix, survivable);

    const kills = survivable.filter((states) => states.length > 1).length;
    this.counts.kills += kills;
    this.counts.cuts += kills * cuts.length;
  }

  /** `report` runs a named part of the test. */
  async tryAll(report) {
    // The first run also fills the runtime's caches, with writes that no later one makes.
    await this.#ok("pin", this.pins[0]);
    await this.#ok("unpin", "--all");
    for (const [command, samples] of Object.entries({ pin: 1, sync: 1, unpin: 3 })) {
      const lists = (await this.#learnSteps(command)).map((steps, i) =>
        chooseSteps(steps, samples, i)
      );
      console.log(`${command}: ${lists.map(({ length }) => length).join(", ")} steps to try`);
      const killsBefore = this.counts.kills;
      for (let index = 0; lists.some((list) => index < list.length); index++) {
        const steps = lists.map((list) => list[index]);
        const names = steps.map((step) => step ? `${step.call} ${step.nth}` : "none");
        await report(`${command} at ${names.join(", ")}`, () => this.#try(command, steps));
      }
      const planned = lists.flat().length;
      const kills = this.counts.kills - killsBefore;
      console.log(
        `${command}: ${kills} of ${planned} kills struck; ${JSON.stringify(this.counts)}`,
      );
      assert.ok(kills > planned / 2);
    }
  }

  /** The `recover` that follows a power cut. It needs no RAM area, so `machine` must be this one. */
  async tryRecovery(report) {
    const { views } = await this.#prepare("recover");
    await this.#ok("sync");
    await this.#copyDisks("checkpointed");
    await this.#ok("unpin", "--all");

    await this.disks.mountCopies("checkpointed");
    const log = this.rig.path("trace");
    assert.equal((await this.machine.ramcache(["recover"], traceSteps(log))).code, 0);
    const steps = chooseSteps(stepsIn(Deno.readTextFileSync(log)), 2);
    const counts = { kills: 0, cuts: 0 };
    for (const step of steps) {
      await report(`recover at ${step.call} ${step.nth}`, async () => {
        await this.disks.mountCopies("checkpointed");
        const { code } = await this.machine.ramcache(["recover"], faultAt(step.call, step.nth));
        assert.equal(code, KILLED);
        const cuts = await this.#cut([step]);
        await this.#ok("recover");
        assert.deepEqual(await this.machine.manifests(this.pins), views);
        await this.disks.assertClean(sh, HALF_DONE_WRITES);
        for (const suffix of cuts) {
          await this.disks.recoverCopies(suffix, views.map((view) => [view]));
        }
        counts.kills++;
        counts.cuts += cuts.length;
      });
    }
    console.log(`recover: ${JSON.stringify(counts)}`);
  }
}
