// Pins on zram, with no controller: what bounds their RAM and their disk, whatever befalls the keeper.
import assert from "node:assert/strict";
import { faultAt } from "../support/pins.ts";
import { RAMCACHE } from "../support/rig.ts";
import {
  AREA,
  assertNothingLeft,
  configure,
  freeBytes,
  installNoise,
  KILLED,
  MiB,
  writeUnderLimit,
  zramTotal,
} from "./rig/ram_disks.ts";
import { vmTest } from "./rig/vm.ts";

const AREA_BYTES = 16 * MiB;
const JOURNAL_BYTES = 4 * MiB;
const LARGE = "/mnt/large/app";
const SMALL = "/mnt/small/app";
/** With EVERY_STEP=1, a pin is killed at each of these calls in turn. */
const PIN_STEPS = ["ftruncate", "fsmount", "move_mount", "fsync"];
const keeperOf = (disk) =>
  `$(xargs </run/ramcache-controller/keeper.$(findmnt -no ID ${disk}).lock)`;
const KEEPERS = "ramcache-keeper-*";
/** As a process leaves them that is killed with its pins frozen. */
const FREEZE_ALL = `for note in ${AREA}/*.zram; do
  pin=\${note%.zram}; fsfreeze -f $pin || :; touch $pin.frozen; done`;

/**
 * It writes what `noise` prints, fast enough to fill a pin in seconds. After a restart it goes on where
 * it was. If it records films, it first opens each finished one for writing again.
 */
const RECORDER = `import os, signal, sys, time
directory, mebibytes, suffix = sys.argv[1:]
seed = open("/root/seed", "rb").read()
recorded = sum(entry.stat().st_size for entry in os.scandir(directory)) >> 20
for n in range(0 if suffix == "mkv" else recorded, int(mebibytes)):
    path = f"{directory}/{n // 8:02}.{suffix}"
    file = open(path, "ab", 0)  # This closes the one before, so that one is always open.
    while (done := os.path.getsize(path) - (n % 8 << 20)) < 1 << 20:
        file.write((seed[n:] + seed[:n])[done:done + 65536])
        time.sleep(0.02)
print("done", file=open("/run/recorded", "w"), flush=True)
signal.pause()`;

/** Sectors of 512 bytes and buffers that begin anywhere, which the disk takes and zram does not. */
const UNALIGNED_DIRECT = `import mmap, os, sys
buffer, data = mmap.mmap(-1, 1 << 16), os.urandom(1 << 16)
buffer[:] = data
for start, length, place in (512, 8192, 0), (0, 512, 0), (0, 4096, 512):
    file = os.open(sys.argv[1], os.O_RDWR | os.O_CREAT | os.O_TRUNC | os.O_DIRECT)
    os.pwrite(file, memoryview(buffer)[start:start + length], place)
    os.sync(); os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
    assert open(sys.argv[1], "rb").read()[place:] == data[start:start + length]
os.remove(sys.argv[1])`;

const RESET_PEAKS = "for peak in /sys/block/zram*/mem_used_max; do echo 0 >$peak; done";

/** With O_DIRECT it ends only when the RAM disk has taken the data. */
const WRITE_DIRECT = 'noise "$2" | dd of="$1" bs=1M iflag=fullblock oflag=direct status=none';

/** Now, and by the highest figure that each device has seen since the last call. */
async function assertWithinArea(vm, areaBytes = AREA_BYTES) {
  assert.ok(await zramTotal(vm, "ramBytes") <= areaBytes);
  const peakBytes = await zramTotal(vm, "peakBytes");
  console.log(`The peak was ${(peakBytes / areaBytes).toFixed(2)} of the area`);
  assert.ok(peakBytes <= areaBytes, `pins took ${peakBytes} bytes`);
  await vm.sh(RESET_PEAKS);
}

/** Our commands are part of a service, the guest agent, which must not be restarted under them. */
function configureArea(vm, tmpfs_size) {
  return configure(vm, { tmpfs_size, restart_when_full: false });
}

/** The keepers take the new size from the config. */
async function resizeArea(vm, areaBytes) {
  await configureArea(vm, areaBytes);
  await vm.until("the area has its new size, and the pins are well within it", async () => {
    const size = Number(await vm.sh('df -B1 --output=size "$1" | tail -1', AREA));
    return size === areaBytes && await zramTotal(vm, "ramBytes") < areaBytes / 2;
  });
  await vm.sh(RESET_PEAKS);
}

/** The recorder fills nine tenths of the small disk, through a pin that is given up for `reason`. */
async function recordUntilLeftOnDisk(vm, suffix, reason) {
  const state = () => vm.run("systemctl", "show", "-P", "ActiveState", "recorder");
  await configure(vm, { tmpfs_size: AREA_BYTES });
  await vm.sh("rm -f $1/* /run/recorded; ramcache pin $1", SMALL);
  const mebibytes = Math.floor(await freeBytes(vm, "/mnt/small") / MiB * 0.9);
  await vm.write("/root/recorder.py", RECORDER);
  await vm.sh(
    'systemd-run -qu recorder python3 -S /root/recorder.py "$@"',
    SMALL,
    mebibytes,
    suffix,
  );
  await vm.until("it has finished", async () => {
    if (await state() !== "failed\n") return await vm.read("/run/recorded");
    assert.fail(
      await vm.run("journalctl", "-qo", "cat", "-n", "30", "-u", KEEPERS, "-u", "recorder"),
    );
  });
  await vm.until("the pin has been given up", async () => {
    const { warnings } = JSON.parse((await vm.attempt(["ramcache", "status", "--json"])).stdout);
    return warnings.some((text) => reason.test(text));
  });
  assert.equal(await state(), "active\n");
  await vm.sh(
    'systemctl stop recorder; [ "$(noise $2 | cksum)" = "$(cat $1/* | cksum)" ]',
    ...[SMALL, mebibytes],
  );
  await assertNothingLeft(vm, "/mnt/small");
}

vmTest("pins spill to the disk", { cpus: 1, disks: ["1G", "120M"] }, async (vm, step) => {
  await step("a pin that is killed with its device half made leaves nothing", async () => {
    await vm.put(RAMCACHE, "/usr/local/bin/ramcache");
    await configureArea(vm, AREA_BYTES);
    await installNoise(vm);
    await vm.sh(
      `cd /mnt; mkdir large small
       mkfs.ext4 -q /dev/vda; mount -o noinit_itable /dev/vda large
       mkfs.ext4 -q -b 4096 /dev/vdb; mount /dev/vdb small; mkdir "$@"`,
      ...[LARGE, SMALL],
    );
    // Each pin recovers the one before it, and what any of them leaked would be there at the end.
    const isKilled = async (strace) =>
      (await vm.attempt([...strace, "ramcache", "pin", LARGE])).code === KILLED;
    const unstarted = "--trace-path=/sys/devices/virtual/block/zram1/disksize";
    assert.ok(await isKilled([...faultAt("write", 1), unstarted]));
    for (const call of Deno.env.get("EVERY_STEP") ? PIN_STEPS : []) {
      let nth = 1;
      while (await isKilled(faultAt(call, nth))) nth++;
      await vm.run("ramcache", "unpin", "--all");
      console.log(`${call}: ${nth - 1} kills`);
    }
    await vm.run("ramcache", "recover");
    await assertNothingLeft(vm, "/mnt/large");
  });

  await step("a kernel that ignores data=journal gets no pin", async () => {
    await vm.sh(`mount -t tmpfs mock /proc/fs/ext4; cd /proc/fs/ext4
      for n in 0 1 2; do mkdir zram$n; printf 'rw\\ndata=ordered\\n' >zram$n/options; done`);
    const { code, stderr } = await vm.attempt(["ramcache", "pin", LARGE]);
    await vm.run("umount", "/proc/fs/ext4");
    assert.match(stderr, /Cannot pin .*: this kernel's ext4 does not journal data/);
    assert.equal(code, 1);
    await assertNothingLeft(vm, "/mnt/large");
  });

  await step(
    "a whole filesystem is pinned and unpinned, though it holds its own spill",
    async () => {
      await vm.sh(
        "ramcache pin /mnt/large; echo pinned >/mnt/large/note; ramcache unpin /mnt/large",
      );
      assert.equal(await vm.sh("cat /mnt/large/note; rm /mnt/large/note"), "pinned\n");
      await assertNothingLeft(vm, "/mnt/large");
    },
  );

  await step("two pins get a zram device each, and their disks a keeper each", async () => {
    await vm.sh("for pin; do ramcache pin $pin; done; systemctl daemon-reload", LARGE, SMALL);
    assert.match(await vm.run("systemctl", "list-units", "-q", KEEPERS), /^(.* running .*\n){2}$/);
    assert.ok(await freeBytes(vm, LARGE) > 13 * AREA_BYTES);
    assert.equal(await vm.sh("find /mnt/*/.ramcache-* -name spill"), "");
    // A program holds each open, so that neither is emptied.
    await vm.sh(
      "for pin; do (cd $pin; setsid sleep infinity >/dev/null 2>&1 &); done",
      LARGE,
      SMALL,
    );
  });

  await step("O_DIRECT works as it does on the disk", async () => {
    for (const directory of ["/mnt/large", LARGE]) {
      await vm.run("python3", "-Sc", UNALIGNED_DIRECT, `${directory}/direct`);
    }
  });

  await step("an open log takes ten times the RAM area, and starves no other pin", async () => {
    const [written, read, lines] = (await vm.sh(
      `(noise 160 >$1/log; sync; touch /run/written) & writer=$!
       n=0; until [ -e /run/written ] || ! kill -0 $writer; do
         n=$((n + 1)); echo $n >>$2/lines; sleep 1
       done; wait $writer; sync; echo 1 >/proc/sys/vm/drop_caches
       noise 160 | cksum; cksum <$1/log; seq $n | cmp - $2/lines && echo whole`,
      ...[LARGE, SMALL],
    )).split("\n");
    assert.deepEqual([read, lines], [written, "whole"]);
    await assertWithinArea(vm);
    assert.ok(await zramTotal(vm, "spilledBytes") > 9 * AREA_BYTES);
    await vm.sh("rm $1/log; sync", LARGE);
    await vm.until("a deleted file has given its room back", async () => {
      return await zramTotal(vm, "spilledBytes") < MiB + JOURNAL_BYTES;
    });
  });

  await step(
    "a writer waits for a disk that stands still, and one on another disk does not",
    async () => {
      await resizeArea(vm, 3 * AREA_BYTES); // each fast writer needs a margin of its own
      const script = `fsfreeze -f /mnt/large; ${WRITE_DIRECT} & writer=$!
      keeper=${keeperOf("/mnt/large")}
      until grep -qs writeback_store /proc/$keeper/task/*/stack; do sleep 0.5; done
      (set -- ${SMALL}/other 24; ${WRITE_DIRECT}; rm $1)
      ramcache status | grep -q spilled
      kill -0 $writer; fsfreeze -u /mnt/large; wait $writer
      noise $2 | cksum; dd if=$1 bs=1M iflag=direct status=none | cksum; rm $1`;
      const [written, read] = (await vm.sh(script, `${LARGE}/direct`, 48)).split("\n");
      assert.equal(read, written);
      await assertWithinArea(vm, 3 * AREA_BYTES);
      await resizeArea(vm, AREA_BYTES);
    },
  );

  await step("a service with a memory limit writes more than that", async () => {
    for (const directory of ["/mnt/large", LARGE]) {
      for (const accounting of ["no", "yes"]) await writeUnderLimit(vm, directory, accounting);
    }
    await assertWithinArea(vm);
  });

  await step("a pin is full while its disk still has room for a checkpoint", async () => {
    const { stderr } = await vm.attempt(["sh", "-c", `noise 120 >${SMALL}/big`]);
    assert.match(stderr, /No space left on device/);
    await vm.sh("sync; ramcache sync $1", SMALL);
    assert.ok(await freeBytes(vm, "/mnt/small") > 0);
    await vm.sh(`[ $(stat -c %s $1/big) -gt $2 ]; cksum $1/* >/root/sums`, SMALL, 2 * AREA_BYTES);
  });

  await step("a killed checkpoint is thawed", async () => {
    await vm.sh(`${FREEZE_ALL}; ${WRITE_DIRECT}`, `${LARGE}/direct`, 1);
    await vm.until("both are thawed", async () => !(await vm.run("ls", AREA)).includes(".frozen"));
  });

  await step("a keeper that is killed or stopped leaves no writer frozen", async () => {
    const isBack = async () => await freeBytes(vm, LARGE) > 12 * AREA_BYTES;
    const signal = (name) => `systemctl kill -s ${name} '${KEEPERS}'`;
    await vm.sh(`${FREEZE_ALL}; ${signal("KILL")}; ${WRITE_DIRECT}`, `${LARGE}/direct`, 1);
    await vm.until("the keeper is back", isBack);
    await vm.sh(`${signal("STOP")}; ${WRITE_DIRECT}`, `${LARGE}/direct`, 16);
    await vm.until("it spills", async () => await zramTotal(vm, "ramBytes") < AREA_BYTES);
    // Nothing of it outlives the kill, and the stop comes before its restart.
    await vm.sh(
      `${FREEZE_ALL}; ${signal("KILL")}; systemctl stop '${KEEPERS}'; ${WRITE_DIRECT}`,
      `${LARGE}/direct`,
      1,
    );
  });

  await step("with no keeper, pins may take an eighth of the RAM more", async () => {
    assert.ok(await freeBytes(vm, LARGE) + await freeBytes(vm, SMALL) < 128 * MiB);
    const { stderr } = await vm.attempt(["fallocate", "-l", "128M", `${LARGE}/direct`]);
    assert.match(stderr, /No space left on device/);
    assert.match(
      (await vm.attempt(["ramcache", "status"])).stdout,
      /checkpoints and spills the pins has ended/,
    );
    await vm.sh("rm $1/direct; ramcache recover; fallocate -l 128M $1/big; rm $1/big", LARGE);
  });

  await step("a pin whose spill does not reach the disk is trusted no more", async () => {
    await vm.sh(
      `echo saved >$1/note; ramcache sync $1; echo unsaved >$1/note
       strace -fp ${keeperOf("/mnt/large")} \\
         -e trace=fdatasync -e inject=fdatasync:error=EIO 2>/root/trace &
       until grep -qs attached /root/trace; do sleep 0.5; done
       noise 16 >$1/lost; sync; until ls ${AREA} | grep -q failed; do sleep 0.5; done; kill $!`,
      LARGE,
    );
    assert.match((await vm.attempt(["ramcache", "sync", LARGE])).stderr, /RAM disk has failed/);
    const { warnings } = JSON.parse((await vm.attempt(["ramcache", "status", "--json"])).stdout);
    assert.equal(warnings.filter((text) => text.includes(`"${LARGE}" has failed`)).length, 1);
  });

  await step("unpin writes the full pin back, and leaves nothing", async () => {
    await vm.sh(
      "pkill -fx 'sleep infinity'; ramcache unpin --all; cksum $1/* | cmp - /root/sums",
      SMALL,
    );
    assert.equal(await vm.sh("cat $1/*", LARGE), "saved\n");
    await vm.sh(
      "noise 16 | cmp - $1/ramcache-kept-*/unsaved/lost; rm -r $1/ramcache-kept-*",
      "/mnt/large",
    );
    await assertNothingLeft(vm, "/mnt/large", "/mnt/small");
  });

  await step(
    "a service that always has a file open writes all that the disk would take",
    async () => {
      await recordUntilLeftOnDisk(vm, "log.1", /is left on the disk: it filled again so soon/);
      const logged = await vm.run("journalctl", "-qo", "cat", "-u", KEEPERS);
      assert.match(logged, /Stopping recorder.service[^]*Emptied "\/mnt\/small\/app"/);
    },
  );

  await step("so does one that reopens its finished files", async () => {
    await recordUntilLeftOnDisk(vm, "mkv", /is left on the disk: .* of RAM once opened/);
    const complaints = /I\/O error|EXT4-fs (error|warning)|WARNING|oom-kill/;
    assert.deepEqual((await vm.run("dmesg")).split("\n").filter((it) => complaints.test(it)), []);
  });

  await step(
    "with no install, a shutdown writes a pin back after its service has stopped",
    async () => {
      const service =
        'cd "$0"; trap "echo last >>note; exit" TERM; echo first >note; sleep infinity & wait';
      await vm.sh('ramcache pin "$1"; systemd-run -q sh -c "$2" "$1"', LARGE, service);
      await vm.until("it has begun", async () => await vm.read(`${LARGE}/note`) === "first\n");
      await vm.reboot();
      assert.equal(await vm.sh("mount /dev/vda /mnt/large; cat $1/note", LARGE), "first\nlast\n");
      await assertNothingLeft(vm, "/mnt/large");
      assert.doesNotMatch(
        await vm.run("journalctl", "-qb-1", "-p", "warning"),
        /Failed unmounting|cycle/,
      );
    },
  );
});
