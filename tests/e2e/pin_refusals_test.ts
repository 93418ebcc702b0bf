// What `pin` refuses, `config check` foresees, and the step that both end with cures.
import assert from "node:assert/strict";
import { followAdvice, typed } from "../support/advice.ts";
import { failing, pinRig, startPython } from "../support/pins.ts";
import { RAMCACHE, rootTest } from "../support/rig.ts";
import { run, sh } from "../support/shell.ts";

const LAYERS = "lowerdir=l,upperdir=d/u,workdir=d/k,metacopy=on";

/** How to spoil the directory "d", the refusal, and its step as a script unless it is a command. */
const REFUSALS = [
  ["rmdir d", /No such file.*create it first/, "mkdir d"],
  ["mkdir d/m; mount -t tmpfs x d/m", /mounted below it.*Unmount that/, "umount d/m"],
  ["mkdir -p d/x; chattr +a d/x", /append-only.*Move that elsewhere/, "chattr -a d/x; mv d/x ."],
  ["mknod d/w c 0 0", /another overlay.*Move that elsewhere/, "mv d/w ."],
  [
    `mkdir -p l d/u d/k; echo x >l/c; mount -t overlay -o ${LAYERS} x l; chmod 600 l/c; umount l`,
    /"u.c" is part of another overlay/,
    "mv d/u d/k l",
  ],
  [
    "mkdir d/o; cd d/o; touch x; setfattr -n trusted.overlay.whiteout x; " +
    "setfattr -n trusted.overlay.opaque -v x .",
    /"o.x" is part of another overlay/,
    "rm d/o/x",
  ],
  ["mkdir -p d/$(printf 'n/%.0s' $(seq 1001))", /nested over.*Move that elsewhere/, "mv d/n ."],
  ["chattr +i d", /it is immutable.*ordinary directory/, "chattr -i d"],
  ["mount -t tmpfs x d", /on tmpfs.*Move it to a disk/, "umount d"],
  ["mkdir d/in; ramcache pin --save d/in", /holds the pinned.*unpin --save/],
  ["mount -o remount,ro ..", /read-only.*remount,rw/],
];

rootTest(
  "each refusal is foreseen by config check, and ends with a step that works",
  async (rig) => {
    const disk = await pinRig(rig);
    const path = `${disk.directory}/d`;
    const inDisk = async (script) => {
      const { code, stderr } = await typed(rig, script, disk.directory);
      assert.equal(code, 0, stderr);
    };
    await disk.sh("mkdir d");
    for (const [spoil, refusal, cure] of REFUSALS) {
      rig.configure({ write_cache: { tmpfs_size: "64M", pinned_paths: [] } });
      await inDisk(spoil);
      const { code, stderr } = await rig.ramcache(["pin", path]);
      assert.match(stderr, refusal);
      assert.equal(code, 1);
      rig.configure({ write_cache: { tmpfs_size: "64M", pinned_paths: [path] } });
      assert.match((await rig.ramcache(["config", "check"])).stderr, refusal);
      await (cure ? inDisk(cure) : followAdvice(rig, stderr));
      assert.match(await rig.ok("config", "check"), /is valid/);
    }
    await rig.ok("pin", path);
    assert.match(await rig.ok("config", "check"), /is valid/);
    await rig.ok("unpin", path);
  },
);

rootTest("a directory that NFS clients can reach is refused", async (rig) => {
  const { point } = await pinRig(rig);
  const path = `${point}/a b/pinned`;
  Deno.mkdirSync(`${path}/part`, { recursive: true });
  const pinWith = (exported, options) => {
    const script = `mount -t tmpfs none /var/lib; mkdir /var/lib/nfs
      printf '%s\\t*(%s)\\n' /elsewhere rw "$1" "$2" >/var/lib/nfs/etab; shift 2
      "$@" && exec "$1" unpin --all`;
    const field = exported.replaceAll(" ", "\\040");
    return rig.ramcache(["pin", path], {
      prefix: ["unshare", "-m", "sh", "-c", script, "sh", field, options],
    });
  };
  const reaching = [[path], [`${path}/part`], [point], [rig.directory, "rw,crossmnt,fsid=0"]];
  for (const [exported, options = "rw"] of reaching) {
    const { code, stderr } = await pinWith(exported, options);
    assert.ok(stderr.includes(`NFS clients reach it through the export "${exported}"`), stderr);
    assert.equal(code, 1);
  }
  for (const exported of [`${path}2`, rig.directory]) {
    const { code, stderr } = await pinWith(exported, "rw");
    assert.equal(code, 0, stderr);
  }
});

rootTest("a directory with an fs-verity file is refused", async (rig) => {
  const { point, device, mount } = await rig.disk();
  // Only the flag is set, so the kernel need not have fs-verity.
  await sh(
    `mkdir "$1/d"; echo x >"$1/d/sealed"; umount "$1"
    debugfs -w -R 'set_inode_field d/sealed flags 0x180000' "$2"`,
    point,
    device,
  );
  await mount();
  await failing(rig, ["pin", `${point}/d`], /"sealed" is sealed by fs-verity.*Move that elsewhere/);
});

rootTest(
  "an application's directory in /etc is pinned, and what the boot needs is not",
  async (rig) => {
    const { point } = await pinRig(rig);
    await sh('mkdir -p "$1/etc/pihole" "$1/etc/systemd/system"', point);
    const script = `mount --bind "$1/etc" /etc; ! "$0" pin /etc/systemd/system 2>&1
    "$0" pin /etc/pihole; echo new >/etc/pihole/db; "$0" unpin /etc/pihole`;
    const env = Object.entries(rig.env).map((pair) => pair.join("="));
    const said = await run("env", ...env, "unshare", "-m", "sh", "-ec", script, RAMCACHE, point);
    assert.match(said, /which booting depends on.*\/etc\/APP\nPinned "\/etc\/pihole"/);
    assert.equal(await sh('cd "$1/etc"; ls -A; cat pihole/db', point), "pihole\nsystemd\nnew\n");
  },
);

rootTest("a directory is refused if what its programs write would not fit in RAM", async (rig) => {
  const pin = await pinRig(rig, { area: "8M" });
  const OLD = "touch -d 2020-01-01";
  const refused = {
    "head -c 9M /dev/zero >large": "9.0",
    "for n in $(seq 12); do head -c 1M /dev/zero >$n; done": "12.0",
    // The overlay copies a whole MiB for each piece.
    "for n in $(seq 10); do echo x | dd of=sparse bs=2M seek=$n status=none; done": "10.0",
    [`mkdir base; head -c 9M /dev/zero >base/1; ${OLD} base/1; touch PG_VERSION`]: "9.0",
  };
  for (const [files, size] of Object.entries(refused)) {
    await pin.sh(files);
    const sizes = new RegExp(`would take ${size} MiB of RAM once opened, and a pin has 8.0 MiB`);
    await failing(rig, ["pin", pin.directory], sizes);
    await pin.sh("rm -r ./*");
  }

  await pin.sh(`head -c 9M /dev/zero | tee syslog.1 syslog-20200101 a.gz system@1.journal >idle`);
  await pin.sh(`${OLD} idle`);
  const writer = await startPython(rig, { setUp: "f = open(path, 'a')" }, `${pin.directory}/idle`);
  await failing(rig, ["pin", pin.directory], /would take 9.0 MiB.*The largest is "idle"/);
  await writer.stop();
  await pin.sh(`for n in 1 2 3; do head -c 3M /dev/zero >$n.mkv; done; ${OLD} 1.mkv`);
  const next = `${pin.directory}/4.mkv`;
  const recorder = await startPython(rig, { setUp: "f = open(path, 'a')" }, next);
  await failing(rig, ["pin", pin.directory], /would take 9.0 MiB.*The largest is "\d.mkv"/);
  await recorder.stop();
  pin.assertClean();
  await rig.ok("pin", pin.directory);
});
