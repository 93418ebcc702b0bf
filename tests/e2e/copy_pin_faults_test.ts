// Copy pins on disks that are full, limited or swapped, and with tools and RAM that fail.
import assert from "node:assert/strict";
import { failing, faultAt, mountsUnder, pinRig, python } from "../support/pins.ts";
import { rootTest } from "../support/rig.ts";
import { attempt, run, sh } from "../support/shell.ts";

async function copyPin(rig, setUp, options = {}) {
  const pin = await pinRig(rig, { size: "32M", ...options });
  await pin.sh(setUp);
  await rig.ok("pin", "--copy", pin.directory);
  return pin;
}

async function assertWrittenBack(rig, pin, options = {}) {
  const view = await pin.manifest();
  const { code, stderr } = await rig.ramcache(["unpin", "--all"], options);
  assert.equal(code, 0, stderr);
  assert.deepEqual(await pin.manifest(), view);
  pin.assertClean();
}

/** The options under which `script` runs in rsync's place. */
function withRsync(rig, script) {
  Deno.writeTextFileSync(`${rig.mkdir("bin")}/rsync`, `#!/bin/sh\n${script}`, { mode: 0o755 });
  return { env: { PATH: `${rig.path("bin")}:${Deno.env.get("PATH")}` } };
}

const failRamDisk = (rig) =>
  failing(rig, ["sync"], /RAM disk has failed/, { prefix: faultAt("syncfs", 1, "error=EIO") });

rootTest("a copy pin keeps holes as holes, unread, and zeros as zeros", async (rig) => {
  const pin = await copyPin(
    rig,
    `mkdir d; head -c 1M /dev/zero >zeros; yes | head -c 20001 >tail
    truncate -s 1T d/lastlog; echo old >>d/lastlog; ln d/lastlog link`,
  );
  await pin.sh("echo new | tee -a zeros >>link; truncate -s 99 tail; truncate -s 20001 tail");
  const look = () => pin.sh("tail -c 8 d/lastlog; sha1sum tail zeros; stat -c '%h %s' link");
  const view = await look();
  assert.match(view, /^old\nnew\n/);
  await rig.ok("unpin", "--all");
  assert.equal(await look(), view);
  assert.equal(await pin.sh("du -m zeros link"), "2\tzeros\n1\tlink\n");
});

rootTest("a copy pin is written back though rsync fails", async (rig) => {
  const pin = await copyPin(rig, "echo old >file");
  await pin.sh("echo new | tee new >>file");
  await assertWrittenBack(rig, pin, withRsync(rig, 'touch "$0.failed"; exit 23'));
  Deno.statSync(rig.path("bin/rsync.failed"));
});

rootTest("recovery waits for the rsync of a killed unpin", async (rig) => {
  const pin = await copyPin(rig, "echo old >file");
  await pin.sh("echo new >>file");
  const orphan = `kill -9 $(ps -o ppid= $PPID); exec >/dev/null 2>&1; sleep 3; touch "$0.ended"`;
  const killed = await rig.ramcache(["unpin", "--all"], withRsync(rig, orphan));
  assert.equal(killed.signal, "SIGKILL");
  await rig.ok("recover");
  Deno.statSync(rig.path("bin/rsync.ended"));
  assert.equal(pin.read("file"), "old\nnew\n");
});

rootTest("rsync's way to the disk copy follows no symbolic link", async (rig) => {
  await copyPin(rig, 'mkdir ../outside; ln -s "$PWD/../outside" link');
  const { stderr } = await attempt(["sh", "-c", 'cd "$0"/ram/*.lower; ls link/', rig.path("run")]);
  assert.match(stderr, /Too many levels of symbolic links/);
});

rootTest("a copy pin on a strictatime mount allows what that mount allows", async (rig) => {
  const pin = await copyPin(rig, "true", { options: "strictatime" });
  assert.equal(await run("findmnt", "-no", "VFS-OPTIONS", pin.directory), "rw\n");
});

rootTest("a copy pin goes whole to a copy of its disk in the original's place", async (rig) => {
  const pin = await copyPin(rig, "echo old >file");
  await pin.sh("echo new | tee new >>file");
  rig.env.RAMCACHE_STATE_DIR = rig.path("moved");
  await sh('cp -a "$1/state" "$2"; sync -f "$1"', pin.point, rig.path("moved"));
  await run("cp", pin.image, rig.path("clone.img"));
  await sh('umount -l "$1"; mount -o loop "$2" "$1"', pin.point, rig.path("clone.img"));
  await rig.ok("recover");
  assert.equal(await pin.sh("cat file new"), "old\nnew\nnew\n");
});

rootTest("on a full disk, a copy pin's files shrink before others grow", async (rig) => {
  const pin = await copyPin(rig, "head -c 16M /dev/urandom >b.log", { mkfs: ["-m0"] });
  await pin.sh(": >b.log; yes | head -c 16M >a.log");
  await assertWrittenBack(rig, pin);
});

rootTest(
  "a copy pin stays while its disk cannot hold so many files, or one so large",
  async (rig) => {
    const pin = await copyPin(rig, "true", { type: "ext2", mkfs: ["-N64", "-b1024"] });
    await pin.sh("touch $(seq 100)");
    await failing(rig, ["unpin", "--all"], /more inodes/);
    await pin.sh("rm ??; truncate -s 20G large");
    await failing(rig, ["unpin", "--all"], /"large" is too large for ext2/);
    await pin.sh("rm large");
    await assertWrittenBack(rig, pin);
  },
);

rootTest("a copy pin keeps its checkpoint until its merge is on record as done", async (rig) => {
  const pin = await copyPin(rig, "true", { mkfs: ["-m0"] });
  await pin.sh("head -c 14M /dev/urandom >large");
  await rig.ok("sync");
  const log = (await sh('echo "$1"/.ramcache-*/checkpoint.log', pin.home)).trim();
  const trace = rig.path("trace");
  const prefix = ["strace", "-o", trace, "-s999", "-e", "trace=unlinkat,write"];
  await assertWrittenBack(rig, pin, { prefix });
  const steps = Deno.readTextFileSync(trace).match(/detaching|"done|checkpoint\.log"/g);
  assert.deepEqual(steps, ["detaching", '"done', 'checkpoint.log"'], log);
});

rootTest("a copy pin whose RAM disk has failed goes back to its checkpoint", async (rig) => {
  const pin = await copyPin(rig, "echo old >file", { mkfs: ["-m0"] });
  pin.write("file", "saved");
  await rig.ok("sync");
  await pin.sh("echo doubtful >file; yes | head -c 20M >large");
  await failRamDisk(rig);
  await pin.sh("truncate -s 8M large; fallocate -l 18M ../other");
  await failing(rig, ["unpin", "--all"], /No space left/i);
  await pin.sh(
    'rm ../other; for list in "$1"/ram/*/listing.rows; do : >"$list"; done',
    rig.path("run"),
  );
  await rig.ok("unpin", "--all");
  assert.equal(await pin.sh("ls; cat file"), "file\nsaved");
  assert.equal(
    await pin.sh("find ../ramcache-kept-*/unsaved -name file | xargs cat"),
    "doubtful\n",
  );
});

/** Has the loop device $1 end after $2 bytes, or with 0 where its file does. */
const LIMIT_LOOP = `import fcntl, struct, sys
device, status = open(sys.argv[1]), bytearray(232)
fcntl.ioctl(device, 0x4C05, status); struct.pack_into("Q", status, 32, int(sys.argv[2]))
fcntl.ioctl(device, 0x4C04, status)`;

rootTest("a failed write is seen although a program's syncfs got the error first", async (rig) => {
  const pin = await copyPin(rig, "echo old >file", { size: "400M" });
  const [layers] = mountsUnder(rig.path("run/ram")).filter((point) => /[0-9a-f]{16}$/.test(point));
  const device = (await run("findmnt", "-no", "SOURCE", "-M", layers)).trim();
  const limit = async (bytes) => run(await python(), "-Sc", LIMIT_LOOP, device, bytes);
  await pin.sh("yes | head -c 24M >large; sync -f .");
  const extents = await pin.sh("filefrag -v -b1 large");
  await limit(/^ *0:.*?: *(\d+)\.\./m.exec(extents)[1]);
  await pin.sh("yes n | head -c 24M 1<>large; ! sync -f .");
  await limit(0);
  await failing(rig, ["sync"], /RAM disk has failed/);
  await rig.ok("unpin", "--all");
  assert.equal(await pin.sh("ls"), "file\n");
});

rootTest("links, pipes and renames that exFAT refuses are kept, and close nothing", async (rig) => {
  const pin = await copyPin(rig, "mkdir d; echo one >a; echo two >d/b", { type: "exfat-fuse" });
  await pin.sh("ln a hard; ln -s a soft; mkfifo pipe; mv d 'd?'");
  const { code, stderr } = await rig.ramcache(["unpin", "--all"]);
  assert.equal(code, 0, stderr);
  assert.doesNotMatch(stderr, /behind the pin/);
  assert.equal(await pin.sh("ls | grep -v kept; cat a *-kept-*/refused/inode.*"), "a\none\ntwo\n");
});

rootTest("the read cache leaves out a copy pin's files, which are in RAM", async (rig) => {
  const pin = await copyPin(rig, "echo text | tee inside >../outside");
  const { stdout } = await rig.ramcache(["explain", `${pin.directory}/inside`]);
  assert.match(stdout, /copy pin, which is in RAM already/);
});
