// What a pin shows, what it leaves on the disk, and what it refuses.
import assert from "node:assert/strict";
import { memoryCgroup } from "../support/cgroup.ts";
import {
  killAsItPlaces,
  manifest,
  mountsUnder,
  pinRig,
  startPython,
  withFault,
} from "../support/pins.ts";
import { rootTest, test } from "../support/rig.ts";
import { AS_NOBODY, attempt, IS_ROOT, NOBODY, run, sh } from "../support/shell.ts";

rootTest("deletions, renamed directories, hard links and the root's metadata", async (rig) => {
  const pin = await pinRig(rig, { options: "nosuid,nodev,noexec" });
  await pin.sh(`
    mkdir -p remade moved/inner; echo old >remade/old; echo deep >moved/inner/deep; echo x >deleted
    echo one >first; ln first second; ln first ../outside; echo a >nameless; ln nameless survivor
    echo same >untouched; echo cap >program; chown ${NOBODY} program; chmod 4755 program
    setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 program
    chown ${NOBODY}:${NOBODY} .; chmod 700 .; setfacl -m u:7:rx -dm u:7:rwx .; setfattr -n trusted.k -v v .`);
  const before = await pin.manifest();
  const inodes = await pin.sh("stat -c %i first untouched moved/inner/deep");

  assert.match(await rig.ok("pin", pin.directory), /mount point.*fsync[^]*One is made every 5 min/);
  assert.deepEqual(await pin.manifest(), before);
  assert.match(await run("findmnt", "-no", "VFS-OPTIONS", pin.directory), /nosuid,nodev,noexec/);
  await pin.sh("rm -r deleted remade; mkdir remade; echo new >remade/new; echo w >.wh.untouched");
  Deno.renameSync(`${pin.directory}/moved/inner`, `${pin.directory}/inner`); // mv would hide EXDEV
  Deno.renameSync(`${pin.directory}/moved`, `${pin.directory}/inner/moved`);
  await pin.sh("echo two >>first; echo b >>nameless; rm nameless; touch program");
  await pin.sh("truncate -s 1T sparse; echo end >>sparse; mv sparse ../pinned/sparse.big");
  assert.equal(pin.read("second"), "one\ntwo\n");
  await rig.ok("sync");
  await pin.sh("truncate -s 1M sparse.big");
  const view = await pin.manifest();

  await rig.ok("unpin", pin.directory);
  assert.deepEqual(await pin.manifest(), view);
  assert.equal(pin.read("../outside") + pin.read("survivor"), "one\ntwo\na\nb\n");
  assert.equal(await pin.sh("stat -c %i first untouched inner/deep"), inodes, "nothing was copied");
  assert.equal(await pin.sh("stat -c %b sparse.big"), "0\n");
  pin.assertClean();
});

rootTest("pin refuses, with the reason and nothing changed", async (rig) => {
  const pin = await pinRig(rig, { type: "btrfs", area: "8M" });
  await pin.sh(`
    mkfifo pipe; mkdir -p mounted/below frozen outer/held/inner nested ram
    mount -t tmpfs x mounted/below; mount -t tmpfs x ram
    touch frozen/file; chattr +i frozen/file; btrfs -q subvolume create nested/volume`);
  await rig.ok("pin", `${pin.directory}/outer/held`);
  const state = async () => [await manifest(pin.point), mountsUnder(rig.directory)];
  const before = await state();
  for (
    const [name, reason] of [
      ["pipe", /neither a directory nor a file/],
      ["missing", /No such file/],
      ["mounted", /mounted below it/],
      ["ram", /on tmpfs/],
      ["frozen", /immutable/],
      ["nested", /subvolume/],
      ["outer", /holds the pinned/],
      ["outer/held/inner", /inside the pinned/],
      ["../state", /its own files/],
    ]
  ) {
    const { code, stderr } = await rig.ramcache(["pin", `${pin.directory}/${name}`]);
    assert.match(stderr, reason);
    assert.equal(code, 1);
  }
  assert.deepEqual(await state(), before);
  assert.match(await rig.ok("pin", `${pin.directory}/outer/held/`), /already pinned/);
  const inner = await rig.ramcache(["unpin", `${pin.directory}/outer/held/inner`]);
  assert.match(inner.stderr, /is not pinned, but ".*held" is/);
});

rootTest("a file larger than the RAM area gets a warning, and no more", async (rig) => {
  const pin = await pinRig(rig, { area: "8M" });
  await pin.sh("head -c 20M /dev/urandom >archive.gz; echo one >log");
  const { code, stderr } = await rig.ramcache(["pin", pin.directory]);
  assert.match(stderr, /"archive.gz" for writing would copy all its 20.*tmpfs_size/);
  assert.equal(code, 0);
  await pin.sh("echo two >>log; mv archive.gz archive.1.gz");
  const view = await pin.manifest();
  await rig.ok("unpin", "--all");
  assert.deepEqual(await pin.manifest(), view);
});

rootTest("chattr flags are kept, and new files inherit them", async (rig) => {
  const pin = await pinRig(rig, { type: "btrfs" });
  await pin.sh(`mkdir nocow packed synced; chattr +C nocow; chattr +c packed; chattr +S synced
    for f in nocow/db packed/old quiet nodump; do echo old >$f; done; chattr +A quiet; chattr +d nodump`);
  await rig.ok("pin", pin.directory);
  await pin.sh(`mkdir nocow/sub; mv nodump renamed
    for f in nocow/db nocow/new nocow/sub/new packed/old packed/new synced/new quiet renamed marked
    do echo new >>$f; done; chattr +d marked`);
  await rig.ok("sync");
  await pin.powerCut();
  await rig.ok("recover");
  const expected = {
    C: ["nocow/db", "nocow/new", "nocow/sub", "nocow/sub/new"],
    c: ["packed/old", "packed/new"],
    S: ["synced/new"],
    A: ["quiet"],
    d: ["renamed", "marked"],
  };
  for (const [flag, names] of Object.entries(expected)) {
    const listed = await pin.sh('lsattr -d "$@" | tr -d -', ...names);
    assert.equal(listed, names.map((name) => `${flag} ${name}\n`).join(""));
  }
});

rootTest("a file that is made append-only in a pin is written back so", async (rig) => {
  const pin = await pinRig(rig);
  await rig.ok("pin", pin.directory);
  await pin.sh("echo one >audit; chattr +a audit; echo two >>audit");
  await rig.ok("unpin", "--all");
  assert.equal(await pin.sh("cat audit; lsattr audit | tr -d e-"), "one\ntwo\na audit\n");
});

rootTest("a service with a memory limit survives what it survives on the disk", async (rig) => {
  const pin = await pinRig(rig, { area: "400M" });
  await pin.sh("head -c 80M /dev/urandom >log");
  await rig.ok("pin", pin.directory);
  const service = memoryCgroup(rig, 40 * 2 ** 20);
  const job = 'cd "$0"; echo x >>log; dd if=/dev/zero of=new bs=1M count=80 oflag=dsync';
  await run(...service.prefix, "sh", "-ec", job, pin.directory);
  assert.equal(service.oomKills(), 0);
});

rootTest("a pin shows the size of its disk, and takes direct I/O", async (rig) => {
  const pin = await pinRig(rig, { size: "2G", area: "16M" });
  const size = async () => Number(await pin.sh("df --output=size . | tail -1"));
  const onDisk = await size();
  await rig.ok("pin", pin.directory);
  assert.ok(await size() >= onDisk && await size() < 1.1 * onDisk, `${await size()} of ${onDisk}`);
  await pin.sh("dd if=/dev/urandom of=direct bs=4K count=9 oflag=direct");
  const view = await pin.manifest();
  await rig.ok("unpin", "--all");
  assert.deepEqual(await pin.manifest(), view);
});

rootTest("a pin that is full leaves room for another", async (rig) => {
  const pin = await pinRig(rig, { area: "32M" });
  await pin.sh("mkdir greedy modest");
  for (const name of ["greedy", "modest"]) await rig.ok("pin", `${pin.directory}/${name}`);
  for (let round = 0; round < 4; round++) {
    await pin.sh("! cat /dev/urandom >>greedy/file");
    await rig.ok("sync"); // which divides the room anew
  }
  await pin.sh("head -c 6M /dev/urandom >modest/file");
  assert.ok(Number(await pin.sh("cat */file | wc -c")) <= 32 * 2 ** 20);
});

rootTest("a full RAM area stops new pins, but neither sync nor unpin", async (rig) => {
  const pin = await pinRig(rig, { area: "4M" });
  await rig.ok("pin", pin.directory);
  await pin.sh(
    `mkdir ../other; ! cat /dev/urandom >big; i=0; while true >$i; do i=$((i+1)); done || true`,
  )
    .catch(() => {});
  assert.throws(() => pin.write("more", "x"), /No space/);
  assert.match((await rig.ramcache(["pin", `${pin.point}/other`])).stderr, /100% full/);
  const view = await pin.manifest();
  rig.configure("{ broken");
  await rig.ok("sync");
  await rig.ok("recover");
  await rig.ok("unpin", "--all");
  assert.deepEqual(await pin.manifest(), view);
  pin.assertClean();
});

rootTest("a full, read-only or failed disk gives an error and keeps the RAM copy", async (rig) => {
  const pin = await pinRig(rig, { size: "32M" });
  await rig.ok("pin", pin.directory);
  await pin.sh("head -c 4M /dev/urandom >data");
  const failing = async (reason) => {
    const view = await pin.manifest();
    for (const command of ["sync", "unpin"]) {
      const { code, stderr } = await rig.ramcache([command, pin.directory]);
      assert.match(stderr, reason);
      assert.equal(code, 1);
    }
    assert.deepEqual(await pin.manifest(), view);
  };
  await pin.sh("! cat /dev/zero >../filler");
  await failing(/No space left/);
  await pin.sh("rm ../filler");
  await run("mount", "-o", "remount,ro", pin.point);
  await failing(/Read-only/);
  await run("mount", "-o", "remount,rw", pin.point);
  await rig.ok("sync");

  // The merge itself gets by on what was set aside for it.
  const view = await pin.manifest();
  await pin.sh("! cat /dev/zero >../filler");
  await pin.powerCut(() => {}, { flushed: true });
  await rig.ok("recover");
  assert.deepEqual(await pin.manifest(), view);

  await pin.sh("rm ../filler");
  await rig.ok("pin", pin.directory);
  pin.write("late", "in RAM");
  await run("xfs_io", "-x", "-c", "shutdown", pin.point);
  assert.equal((await rig.ramcache(["unpin", "--all"])).code, 1);
  assert.equal(pin.read("late"), "in RAM");
});

rootTest("the owner cannot lead root out of the directory, nor others read it", async (rig) => {
  const pin = await pinRig(rig);
  const [victim, home] = [`${pin.point}/victim`, pin.directory];
  await pin.sh(
    `
    mkdir -m 700 ../victim; echo secret >../victim/file
    mkdir -p own/d own/e; echo mine >own/d/file; ln -s "$1" own/link; chown -hR ${NOBODY} .`,
    victim,
  );
  const untouched = await manifest(victim);
  const asOwner = (script) => run(...AS_NOBODY, "sh", "-ec", `cd "$0"; ${script}`, home, victim);
  await rig.ok("pin", `${home}/own`);
  await asOwner(
    `cd own; rm link; mkdir link; echo x >link/file; rm -r d; ln -s "$1" d; echo y >e/file`,
  );
  const loop = "os.chdir(path); os.rename('e', 'f'); os.symlink(sys.argv[2], 'e'); " +
    "os.unlink('e'); os.rename('f', 'e')";
  const setUp = `os.setuid(${NOBODY})`;
  const flipper = await startPython(rig, { setUp, loop }, `${home}/own`, victim);
  await rig.ramcache(["sync"]);
  await flipper.stop();
  await rig.ok("sync");
  assert.equal(await sh('grep -rl secret "$1"/.ramcache-* || true', pin.point), "");
  const snoop = [
    "find",
    pin.point,
    rig.path("run"),
    "-path",
    "*ram*/*/*",
    "-type",
    "f",
    "-readable",
  ];
  assert.doesNotMatch(
    (await attempt([...AS_NOBODY, ...snoop])).stdout,
    /\.ramcache-|\/ram\/|\/pins\//,
  );
  await rig.ok("unpin", "--all");

  // After a crash the owner has the disk copy to himself, even half way through a merge.
  await rig.ok("pin", `${home}/own`);
  await asOwner("echo z >own/e/file");
  await killAsItPlaces(rig, "file");
  await pin.powerCut();
  await asOwner('mv own/e own/was; ln -s "$1" own/e; mv own moved; ln -s "$1" own');
  await rig.ok("recover");
  assert.equal(pin.read("moved/e/file"), "z\n");
  assert.deepEqual(await manifest(victim), untouched);
});

rootTest(
  "a pin follows the renaming of a directory above it, and outlives its store",
  async (rig) => {
    const pin = await pinRig(rig);
    const name = "a, b:\\ \n é";
    await pin.sh('mkdir -p "old/$1"', name);
    await rig.ok("pin", `${pin.directory}/old/${name}`);
    await pin.sh('echo x >"old/$1/file"', name);
    await rig.ok("sync");
    await pin.sh("mv old new");
    await rig.ok("sync");
    await pin.sh("umount .ramcache-*/disk; rm -r .ramcache-*");
    await rig.ok("unpin", `${pin.directory}/new/${name}`);
    assert.equal(pin.read(`new/${name}/file`), "x\n");
    pin.assertClean();
  },
);

rootTest("a kernel without FUSE can pin and unpin", async (rig) => {
  const pin = await pinRig(rig);
  const noFuse = { call: "openat", nth: "1+", fault: "error=ENOENT", path: "/dev/fuse" };
  assert.equal((await withFault(rig, ["pin", pin.directory], noFuse)).code, 0);
  pin.write("file", "x");
  assert.equal((await withFault(rig, ["unpin", pin.directory], noFuse)).code, 0);
  assert.equal(pin.read("file"), "x");
  pin.assertClean();
});

rootTest(
  "a btrfs subvolume is pinned with its checkpoints inside it, out of sight",
  async (rig) => {
    const pin = await pinRig(rig, { type: "btrfs" });
    await pin.sh(
      'cd ..; rmdir "$1"; btrfs -q subvolume create "$1"; echo old >"$1/file"',
      pin.directory,
    );
    const before = await pin.manifest();
    await rig.ok("pin", pin.directory);
    assert.deepEqual(await pin.manifest(), before);
    pin.write("file", "new");
    const view = await pin.manifest();
    await rig.ok("sync");
    await pin.powerCut();
    await rig.ok("recover");
    assert.deepEqual(await pin.manifest(), view);
  },
);

rootTest("commands that run at once wait for one another", async (rig) => {
  const pin = await pinRig(rig);
  await pin.sh("mkdir a b");
  const pins = ["a", "b", "a"].map((name) => rig.ok("pin", `${pin.directory}/${name}`));
  await Promise.all([...pins, rig.ok("recover")]);
  await pin.sh("echo a >a/file; echo b >b/file");
  await Promise.all(
    [["sync"], ["unpin", "--all"], ["recover"], ["unpin", "--all"]].map((args) => rig.ok(...args)),
  );
  assert.equal(pin.read("a/file") + pin.read("b/file"), "a\nb\n");
  pin.assertClean();
});

test("bad usage exits 2, and a user without root is told", async (rig) => {
  for (const args of [["unpin"], ["unpin", "--all", "x"], ["pin", ""]]) {
    assert.equal((await rig.ramcache(args)).code, 2);
  }
  const { code, stderr } = await rig.ramcache(["sync"], { prefix: IS_ROOT ? AS_NOBODY : [] });
  assert.match(stderr, /needs root/);
  assert.equal(code, 1);
});
