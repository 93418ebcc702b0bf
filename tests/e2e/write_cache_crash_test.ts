// I/O errors at the steps of one awkward merge: at a sample, or with EVERY_STEP=1 at all. Then, what
// recovery does when the disk copy has changed after a crash.
import assert from "node:assert/strict";
import { CHANGES, chooseSteps, CHOSEN_STEPS, stepsIn, traceSteps } from "../support/every_step.ts";
import {
  assertSurvivesCut,
  copyDevice,
  killAsItPlaces,
  pinRig,
  withFault,
} from "../support/pins.ts";
import { rootTest } from "../support/rig.ts";
import { run, sh } from "../support/shell.ts";

async function stepsOf(rig, args) {
  assert.equal((await rig.ramcache(args, { prefix: traceSteps(rig.path("trace")) })).code, 0);
  const steps = stepsIn(Deno.readTextFileSync(rig.path("trace")))
    .filter(({ line }) => !/^syncfs.*\/run\/ram\//.test(line)); // a failed RAM disk is given up
  return chooseSteps(steps, 3);
}

rootTest(`unpin is mended after an I/O error at ${CHOSEN_STEPS}`, async (rig) => {
  const pin = await pinRig(rig, { shared: true });
  const prepare = async () => {
    await pin.sh(CHANGES.before);
    await rig.ok("pin", pin.directory);
    await pin.sh(CHANGES.saved);
    await rig.ok("sync");
    await pin.sh(CHANGES.unsaved);
    return pin.manifest();
  };
  await prepare();
  for (const { call, nth } of await stepsOf(rig, ["unpin", "--all"])) {
    const view = await prepare();
    const { stderr } = await withFault(rig, ["unpin", "--all"], { call, nth, fault: "error=EIO" });
    assert.doesNotMatch(stderr, /bug/);
    const shown = await pin.sh("cat remade").catch(() => "an error");
    assert.match(shown, /^(8\n|an error)$/, `old content showed after ${call} ${nth}`);
    await rig.ok("recover");
    await rig.ok("unpin", "--all");
    assert.deepEqual(await pin.manifest(), view, `${call} ${nth}`);
    pin.assertClean();
  }
});

rootTest(`the pin of a whole disk is mended after a kill at ${CHOSEN_STEPS}`, async (rig) => {
  const pin = await pinRig(rig, { whole: true });
  await pin.sh(CHANGES.before);
  const before = await pin.manifest();
  // The first pin takes steps that no later one does.
  await rig.ok("pin", pin.directory);
  await rig.ok("unpin", "--all");
  for (const { call, nth } of await stepsOf(rig, ["pin", pin.directory])) {
    await rig.ok("unpin", "--all");
    await withFault(rig, ["pin", pin.directory], { call, nth });
    await rig.ok("recover");
    assert.deepEqual(await pin.manifest(), before, `${call} ${nth}`);
  }
  await rig.ok("unpin", "--all");
  pin.assertClean();
});

async function pinnedAndSaved(rig) {
  const pin = await pinRig(rig);
  await pin.sh("mkdir d other; echo old >d/file; echo old >other/file");
  await rig.ok("pin", pin.directory);
  await pin.sh("echo pinned >d/file; echo new >d/new");
  await rig.ok("sync");
  return pin;
}

for (const [index, phase] of ["detaching", "placing", "done"].entries()) {
  rootTest(`a record that says "${phase}" is flushed before anything builds on it`, async (rig) => {
    const pin = await pinRig(rig);
    // Flushing the pin's disk must not flush the record too.
    const other = await rig.disk({ options: "commit=600" });
    rig.env.RAMCACHE_STATE_DIR = `${other.point}/state`;
    await pin.sh(CHANGES.before);
    await rig.ok("pin", pin.directory);
    await pin.sh(`${CHANGES.saved}; ${CHANGES.unsaved}`);
    const view = await pin.manifest();

    // The first kill comes just after the record's rename, and the second once the disk has changed.
    const path = (await sh('echo "$1"/state/pins/*.json', other.point)).trim();
    await withFault(rig, ["unpin", "--all"], { call: "fsync", nth: index + 1, path });
    assert.equal(JSON.parse(Deno.readTextFileSync(path)).phase, phase);
    await withFault(rig, ["recover"], { call: "syncfs", nth: 1 });
    await sh('xfs_io -x -c shutdown "$1"; umount "$1"', other.point);
    await pin.powerCut(() => {}, { flushed: true });
    await other.mount();

    assert.equal(JSON.parse(Deno.readTextFileSync(path)).phase, phase);
    await rig.ok("recover");
    assert.deepEqual(await pin.manifest(), view);
    pin.assertClean();
  });
}

rootTest("without a journal, no deleted file still claims a checkpoint's blocks", async (rig) => {
  const pin = await pinRig(rig, { type: "ext2" });
  await rig.ok("pin", pin.directory);
  // The log takes the blocks of deleted files, whose inodes lie in other blocks than the log's.
  await pin.sh(
    `cd ../.ramcache-*; for n in $(seq 12); do head -c $((n * 9))K /dev/urandom >old$n; sync old$n; done
    touch $(seq 40); sync -f .; rm old*`,
  );
  await pin.sh("head -c 2M /dev/urandom >file");
  await rig.ok("sync");
  await copyDevice(pin, rig.path("cut"));
  assert.doesNotMatch(
    await sh('e2fsck -fn "$1" || :', rig.path("cut")),
    /illegal|claimed|unattached/i,
  );
  await assertSurvivesCut(rig, pin);
});

async function keptBy(rig, ...args) {
  const { code, stderr } = await rig.ramcache(args);
  assert.equal(code, 0, stderr);
  const [, kept] = /Both versions are kept: .* "(.*)"$/m.exec(stderr);
  assert.equal(await run("stat", "-c", "%a %u", kept), "700 0\n");
  return kept;
}

for (const change of ["echo later >d/file", "echo later >d/file-journal", "cd ..; rm -r pinned"]) {
  rootTest(`after a crash and \`${change}\`, both versions are kept`, async (rig) => {
    const pin = await pinnedAndSaved(rig);
    await pin.powerCut();
    await pin.sh(change);
    const onDisk = () => pin.manifest().catch(() => "gone");
    const before = await onDisk();
    const kept = await keptBy(rig, "recover");
    assert.deepEqual(await onDisk(), before);
    assert.equal(await sh('cd "$1/checkpoint"; cat d/file d/new', kept), "pinned\nnew\n");
    const rebuilt = await sh('cat "$1"/rebuilt/* || echo []', kept);
    assert.deepEqual(JSON.parse(rebuilt), change.endsWith("journal") ? [] : ["d/file"]);
    assert.match(await rig.ok("recover"), /Nothing to recover/);
  });
}

rootTest("a log that is written early in a boot costs no other file's checkpoint", async (rig) => {
  const pin = await pinRig(rig);
  await pin.sh("echo boot1 >cloud-init.log; echo old >syslog; echo old >db");
  await rig.ok("pin", pin.directory);
  await pin.sh("echo boot2 >>cloud-init.log; echo month >>syslog; echo new >db");
  await rig.ok("sync");
  await pin.powerCut();
  await pin.sh("echo boot3 >>cloud-init.log; echo splash >boot.log");
  const kept = await keptBy(rig, "recover");
  assert.equal(
    await pin.sh("cat cloud-init.log syslog db boot.log"),
    "boot1\nboot2\nold\nmonth\nnew\nsplash\n",
  );
  assert.equal(await run("cat", `${kept}/disk/cloud-init.log`), "boot1\nboot3\n");
});

rootTest("a log that has been cut short since a crash stays as the disk has it", async (rig) => {
  const pin = await pinRig(rig);
  await pin.sh("seq 3000 >boot.log");
  await rig.ok("pin", pin.directory);
  await pin.sh("echo pinned >>boot.log; echo month >syslog");
  await rig.ok("sync");
  await pin.powerCut();
  await pin.sh("echo new >boot.log");
  const kept = await keptBy(rig, "recover");
  assert.equal(await pin.sh("cat boot.log syslog"), "new\nmonth\n");
  assert.equal(await sh('tail -n1 "$1"/checkpoint/*', kept), "pinned\n");
});

rootTest("a change after a crash that the merge does not touch is no conflict", async (rig) => {
  const pin = await pinnedAndSaved(rig);
  await pin.powerCut();
  pin.write("other/file", "later\n");
  await rig.ok("recover");
  assert.equal(await pin.sh("cat d/file other/file"), "pinned\nlater\n");
  pin.assertClean();
});

rootTest("a file written behind the pin, or after half a merge, is kept", async (rig) => {
  const pin = await pinnedAndSaved(rig);
  await sh(
    'mount "$1" "$2"; echo behind >"$2/pinned/d/file"; umount "$2"',
    pin.device,
    rig.mkdir("side"),
  );
  await killAsItPlaces(rig, "file");
  await pin.powerCut();
  pin.write("d/new", "later\n");
  const kept = await keptBy(rig, "recover");
  assert.equal(await pin.sh("cat d/file d/new"), "pinned\nnew\n");
  assert.equal(await sh('cd "$1/disk"; cat d/file d/new', kept), "behind\nlater\n");
});

rootTest("recovery waits for the disk, and leaves an unknown format untouched", async (rig) => {
  const pin = await pinnedAndSaved(rig);
  await pin.powerCut();
  const failing = async (reason) => {
    const { code, stderr } = await rig.ramcache(["recover"]);
    assert.match(stderr, reason);
    assert.equal(code, 1);
  };
  for (const file of ["state/pins/*.json", ".ramcache-*/checkpoint.log"]) {
    await pin.sh(`sed -i '1s/"version":/"version":9/' ../${file}`);
    await failing(/format version 9\d/);
    await pin.sh(`sed -i '1s/"version":9/"version":/' ../${file}`);
  }
  await run("cp", "-a", rig.env.RAMCACHE_STATE_DIR, rig.env.RAMCACHE_STATE_DIR = rig.path("state"));
  await run("umount", pin.point);
  await failing(/Mount its disk/);
  await pin.mount();
  await rig.ok("recover");
  assert.equal(pin.read("d/file"), "pinned\n");
});
