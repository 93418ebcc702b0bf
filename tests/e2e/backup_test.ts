// A backup that stays on one filesystem gives a pin back as of one checkpoint, or says why it cannot.
import assert from "node:assert/strict";
import { isDeepStrictEqual } from "node:util";
import { failing, manifest, mutate, pinRig, startPython, withFault } from "../support/pins.ts";
import { FIRST_CHANGES, ON_DISK, SECOND_CHANGES } from "../support/released_pins.ts";
import { rootTest } from "../support/rig.ts";
import { run, sh, until } from "../support/shell.ts";

/** In each script, $1 is what to back up or where to restore it, and $2 is the backup. */
const TOOLS = {
  tar: ['tar --one-file-system -cf "$2" -C "$1" . || [ $? = 1 ]', 'tar -xpf "$2" -C "$1"'],
  rsync: ['rsync -aHx "$1/" "$2"', 'cp -a "$2/." "$1"'],
  restic: [
    'cd "$1"; restic -q --no-cache -r "$2" init; restic -q --no-cache -r "$2" backup -x .',
    'restic -q --no-cache -r "$2" restore latest --target "$1"',
  ],
  borg: [
    'cd "$1"; borg init -e none "$2"; borg create -x "$2::it" . || [ $? = 1 ]',
    'cd "$1"; borg extract "$2::it"',
  ],
};

/** tar's usual format keeps whole seconds. */
function inSeconds(entries) {
  const shorten = ([path, entry]) => [path, { ...entry, mtime: entry.mtime.slice(0, -9) }];
  return Object.fromEntries(Object.entries(entries).map(shorten));
}

/** Backs `pin` up, and runs `meanwhile` when the tool has read the start of the log. */
async function restoreAcross(rig, pin, [backUp, restore], meanwhile) {
  const log = (await pin.sh("realpath ../.ramcache-*/checkpoint.log")).trim();
  const [trace, backup, restored] = [rig.path("trace"), rig.path("backup"), rig.mkdir("restored")];
  const env = { RESTIC_PASSWORD: "test", BORG_BASE_DIR: rig.mkdir("borg") };
  const stopAtLog = ["-f", "-P", log, "-e", "trace=read", "-e", "inject=read:signal=STOP:when=1"];
  Deno.writeTextFileSync(trace, "");
  const argv = [
    "strace",
    "-o",
    trace,
    ...stopAtLog,
    "sh",
    "-ec",
    backUp,
    "sh",
    pin.point,
    backup,
  ];
  const tool = rig.spawn(argv, { env, stderr: "null" });
  const findStopped = () => /^(\d+) +--- stopped by/m.exec(Deno.readTextFileSync(trace))?.[1];
  const stopped = await until("the tool reads the log", findStopped);
  let status;
  tool.status.then((ended) => status = ended);
  try {
    await meanwhile();
  } finally {
    // Each of restic's threads stops at its own first read.
    await until("the tool ends", async () => {
      await sh('kill -CONT $(sed -n "s/ *--- stopped by.*//p" "$1") || :', trace);
      return status;
    });
  }
  assert.equal(status.code, 0, `the tool that stopped as ${stopped}`);
  const variables = Object.entries(env).map((pair) => pair.join("="));
  await run("env", ...variables, "sh", "-ec", restore, "sh", restored, backup);
  return restored;
}

async function pinWithLargeLog(rig, options) {
  const pin = await pinRig(rig, { keeper: false, ...options });
  await pin.sh(ON_DISK);
  await rig.ok("pin", pin.directory);
  // borg reads 8 MiB at once.
  await pin.sh(`${FIRST_CHANGES}; head -c 10M /dev/urandom >rotated; mv big big.1`);
  await rig.ok("sync");
  return pin;
}

for (const [name, scripts] of Object.entries(TOOLS)) {
  rootTest(
    `${name} gives a pin back, though a checkpoint drops what it is reading`,
    async (rig) => {
      const pin = await pinWithLargeLog(rig);
      const states = [await pin.manifest()];
      const restored = await restoreAcross(rig, pin, scripts, async () => {
        await pin.sh(`mv big.1 big; ${SECOND_CHANGES}; head -c 1M /dev/urandom >rotated`);
        await rig.ok("sync");
        states.push(await pin.manifest());
      });
      assert.match(
        await rig.ok("recover", "--root", restored, "--state-dir", "/state"),
        /from its last checkpoint at/,
      );
      const found = inSeconds(await manifest(`${restored}/pinned`));
      if (!isDeepStrictEqual(found, inSeconds(states[1]))) {
        assert.deepEqual(found, inSeconds(states[0]));
      }
      assert.equal(await sh('find "$1" -name "*ramcache*" -o -name "*.json"', restored), "");
      await rig.ok("sync");
      assert.ok(
        Number(await pin.sh("du -m ../.ramcache-*/*.log | cut -f1")) < 4,
        "the room is back",
      );
    },
  );
}

rootTest("a tight disk takes the room back at once, and that backup is refused", async (rig) => {
  const pin = await pinWithLargeLog(rig, { size: "32M" });
  const restored = await restoreAcross(rig, pin, TOOLS.tar, async () => {
    await pin.sh("rm rotated");
    await rig.ok("sync");
  });
  await failing(rig, ["recover", "--root", restored], /damaged at byte.*Restore another backup/);
  assert.equal(await sh('ls -A "$1/pinned"', restored), "");
});

async function copyOf(rig, pin, ...flags) {
  const copy = Deno.makeTempDirSync({ dir: rig.directory });
  await run("rsync", "-aHAX", ...flags, `${pin.point}/`, copy);
  return copy;
}

for (const [type, ...flags] of [["ext4"], ["xfs"], ["btrfs"], ["ext4", "--copy"]]) {
  rootTest(`random changes come back from a backup of ${type} [${flags}]`, async (rig) => {
    const pin = await pinRig(rig, { type, shared: true });
    await mutate(1, 200, pin.directory);
    await rig.ok("pin", ...flags, pin.directory);
    for (let seed = 2; seed < 2 + Number(Deno.env.get("BACKUP_ROUNDS") ?? 2); seed++) {
      const copy = await copyOf(rig, pin, "-x", "--modify-window=-1");
      await rig.ok("recover", "--root", copy);
      assert.deepEqual(await manifest(`${copy}/pinned`), await pin.manifest(), `seed ${seed}`);
      await mutate(seed, 60, pin.directory);
      await rig.ok("sync");
    }
    await rig.ok("unpin", "--all");
    pin.assertClean();
  });
}

async function smallPin(rig) {
  const pin = await pinRig(rig, { size: "32M" });
  await pin.sh("echo old | tee changed >untouched");
  await rig.ok("pin", pin.directory);
  await pin.sh("echo more | tee new >>changed");
  await rig.ok("sync");
  return pin;
}

rootTest("a pinned file comes back", async (rig) => {
  const pin = await pinRig(rig, { size: "32M" });
  pin.write("file", "on the disk");
  await rig.ok("pin", `${pin.directory}/file`);
  pin.write("file", "saved");
  await rig.ok("sync");
  const copy = await copyOf(rig, pin, "--exclude=/pinned/file");
  await rig.ok("recover", "--root", copy);
  assert.equal(Deno.readTextFileSync(`${copy}/pinned/file`), "saved");
});

rootTest("a subdirectory that stays on the disk comes back as the backup saw it", async (rig) => {
  const pin = await pinRig(rig, { size: "32M" });
  await pin.sh("mkdir -p a/media; echo old | tee a/media/changed >a/media/gone");
  await rig.ok("pin", "--except", `${pin.directory}/a/media`, pin.directory);
  await pin.sh("cd a/media; rm gone; mkdir d; echo new | tee d/new >>changed; cd ../..; mv a b");
  await rig.ok("sync");
  const copy = await copyOf(rig, pin, "-x", "--modify-window=-1");
  await rig.ok("recover", "--root", copy);
  assert.deepEqual(await manifest(`${copy}/pinned`), await pin.manifest());
});

rootTest("a backup that lacks a part is refused, and the rest is offered", async (rig) => {
  const pin = await smallPin(rig);
  const recover = (copy, reason) => failing(rig, ["recover", "--root", copy], reason);
  await recover(await copyOf(rig, pin, "-x", "--exclude=*.log"), /left out ".*checkpoint\.log"/);
  const copy = await copyOf(rig, pin, "-x", "--exclude=untouched");
  await sh('echo other >"$(echo "$1"/.ramcache-*)/disk/changed"', copy);
  await recover(copy, /missing or changed for "changed", "untouched".*\/rebuilt"/);
  assert.equal(await sh('cd "$1"; ls -A pinned; cat .ramcache-*/rebuilt/*', copy), "more\n");
});

rootTest("what a backup has in the pin's place is kept", async (rig) => {
  const pin = await smallPin(rig);
  pin.write("new", "unsaved\n");
  const copy = await copyOf(rig, pin);
  assert.match((await rig.ramcache(["recover", "--root", copy])).stderr, /held other files/);
  const both = 'cd "$1"; cat pinned/new ramcache-kept-*/former/pinned/new';
  assert.equal(await sh(both, copy), "more\nunsaved\n");
});

rootTest("a recovery that is killed at any rename can be repeated", async (rig) => {
  const pin = await smallPin(rig);
  for (const nth of [1, 2, 3]) {
    const copy = await copyOf(rig, pin, "-x");
    await withFault(rig, ["recover", "--root", copy], { call: "?renameat,?renameat2", nth });
    await rig.ok("recover", "--root", copy);
    await sh('rm -rf "$1"/ramcache-kept-*', copy); // it has the first run's tree, if that was in place
    assert.deepEqual(await manifest(`${copy}/pinned`), await pin.manifest());
  }
});

rootTest("a pin stays while a backup reads its disk copy", async (rig) => {
  const pin = await smallPin(rig);
  const file = (await pin.sh("realpath ../.ramcache-*/disk/changed")).trim();
  const reader = await startPython(rig, { setUp: "f = open(path)" }, file);
  const { code, stderr } = await rig.ramcache(["unpin", "--all"]);
  assert.match(stderr, new RegExp(`pid ${reader.pid}.* as a backup does`));
  assert.equal(code, 75);
  assert.doesNotMatch((await rig.ramcache(["status"])).stdout, /old disk copy/);
  await reader.stop();
  await rig.ok("unpin", "--all");
  pin.assertClean();
});

rootTest("it also stays for a backup that runs in a sandbox, as a service does", async (rig) => {
  const pin = await pinRig(rig, { size: "32M", shared: true });
  pin.write("file", "old");
  await rig.ok("pin", pin.directory);
  const file = (await pin.sh("realpath ../.ramcache-*/disk/file")).trim();
  const prefix = ["unshare", "-m", "--propagation", "slave"];
  const reader = await startPython(rig, { setUp: "f = open(path)", prefix }, file);
  pin.write("file", "new");
  const { code, stderr } = await rig.ramcache(["unpin", "--all"]);
  assert.match(stderr, new RegExp(`pid ${reader.pid}.* as a backup does`));
  assert.deepEqual([code, Deno.readTextFileSync(file), pin.read("file")], [75, "old", "new"]);
  await reader.stop();
  await rig.ok("unpin", "--all");
  pin.assertClean();
});

rootTest("pin says when backups would miss it", async (rig) => {
  const pin = await pinRig(rig, { size: "32M" });
  await run("chown", "nobody", pin.point);
  assert.match((await rig.ramcache(["pin", pin.directory])).stderr, /backup .* misses/);
});
