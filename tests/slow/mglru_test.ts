// The read cache on a machine like a Raspberry Pi: the multi-generational LRU hides reads of locked
// pages, and there is neither PSI nor a memory cgroup.
import assert from "node:assert/strict";
import { MiB } from "../../lib/base/units.ts";
import { PROJECT, RAMCACHE } from "../support/rig.ts";
import { endDatabase, isDatabaseCached, startDatabase } from "../system/rig/database.ts";
import {
  assertGivesWay,
  counter,
  locked,
  logged,
  MAKE_UNUSED_FILES,
  property,
  UNIT,
} from "../system/rig/service.ts";
import { RASPBERRY_PI, vmTest } from "../system/rig/vm.ts";

const CONFIG = { check_interval_seconds: 2, include_paths: ["/srv/files", "/srv/large"] };
const [GAME, PROGRAM, MODEL] = ["game.dat", "program.so", "model"].map((n) => `/srv/large/${n}`);
const READ_PARTS = [
  "python3",
  "-S",
  "/root/read_parts.py",
  "read",
  "once",
  GAME,
  2,
  3,
  10,
  11,
  40,
  41,
];

/** Like a program that starts, it faults in a page here and there, and the kernel reads around each. */
const TOUCH = `import mmap, os
mmap.mmap(os.open("${PROGRAM}", os.O_RDONLY), 0, prot=mmap.PROT_READ)[2**22::2**23]`;

const AGE_HISTORY = `import json
history = json.load(open("/var/lib/ramcache-controller/history.json"))
history["aged_epoch"] -= 3 * 86400
json.dump(history, open("/var/lib/ramcache-controller/history.json", "w"))`;

/** Has the kernel swap out all that it can of a process, and prints how many KiB are in swap then. */
const PAGE_OUT = `import ctypes, os, re, sys
pid = int(sys.argv[1])
for line in open(f"/proc/{pid}/maps").readlines():
    start, end = (int(edge, 16) for edge in line.split()[0].split("-"))
    if line.split()[1][0] == "r":
        area = (ctypes.c_size_t * 2)(start, end - start)
        ctypes.CDLL(None).syscall(440, os.pidfd_open(pid), area, 1, 21, 0)
print(re.search(r"VmSwap:\\s+(\\d+)", open(f"/proc/{pid}/status").read())[1])`;

function configure(vm, settings = {}) {
  const config = JSON.stringify({ ...CONFIG, ...settings });
  return vm.write("/etc/ramcache-controller/config.jsonc", config);
}

/** Waits for a whole check that begins after now, and for a steady state that `accepts` passes. */
async function afterCheck(vm, accepts = (_status) => true) {
  const read = async () =>
    JSON.parse(await vm.read("/run/ramcache-controller/status.json") || "{}");
  const since = Number(await vm.run("date", "+%s")) + CONFIG.check_interval_seconds;
  return await vm.until(`it is steady with ${accepts}`, async () => {
    const status = await read();
    return status.state === "steady" && status.timestamp > since && accepts(status) && status;
  });
}

async function unusedFileSteps(vm, step) {
  await step("unused files give way to a database that comes later", async () => {
    await locked(vm, 400 * MiB);
    await startDatabase(vm, 450);
    await vm.until("it fits", () => isDatabaseCached(vm));
    assert.match(await logged(vm), /of unused files: programs had to read/);
  });

  await step("and take none of its cache when the controller starts again", async () => {
    await vm.run("systemctl", "restart", UNIT);
    await afterCheck(vm);
    await vm.until("it fits", () => isDatabaseCached(vm));
    const refaults = await counter(vm, "/proc/vmstat", "workingset_refault_file");
    for (let i = 0; i < 3; i++) await afterCheck(vm);
    assert.ok(await counter(vm, "/proc/vmstat", "workingset_refault_file") - refaults < 1024);
    await endDatabase(vm);
    await locked(vm, 350 * MiB);
  });
}

async function swapSteps(vm, step) {
  await step("the controller cannot be swapped out, and the guard answers in time", async () => {
    await vm.sh("mkswap -q /dev/vda; swapon /dev/vda");
    await vm.run(
      "systemd-run",
      "-qu",
      "other",
      "python3",
      "-Sc",
      "x = b'x' * 2**23; __import__('time').sleep(999)",
    );
    await afterCheck(vm);
    await afterCheck(vm);
    const swappedKiB = async (unit) =>
      Number(await vm.run("python3", "-Sc", PAGE_OUT, await property(vm, "MainPID", unit)));
    await vm.until("another program is swapped", async () => await swappedKiB("other") > 8192);
    const ours = await swappedKiB(UNIT);
    // That is what V8 has allocated since the last check, and its tables that never change.
    assert.ok(ours < 3072, `${ours} KiB are in swap`);
    await vm.sh("systemctl stop other; swapoff -a");
    await assertGivesWay(vm, 680 * MiB);
    assert.equal(await property(vm, "NRestarts"), "0");
  });
}

async function largeFileSteps(vm, step) {
  await step("a file that was locked unused is let go once it is read with O_DIRECT", async () => {
    await vm.sh('rm -r /srv/files/*; fallocate -l 24M "$1"; ramcache resume', MODEL);
    await vm.run("systemctl", "restart", UNIT);
    await afterCheck(vm, (status) => status.locked_bytes === 24 * MiB);
    for (let i = 0; i < 4; i++) {
      await vm.run("dd", `if=${MODEL}`, "of=/dev/null", "bs=4M", "iflag=direct");
      await afterCheck(vm);
    }
    assert.match(await vm.run("ramcache", "explain", MODEL), /not locked: .*O_DIRECT/);
  });

  await step("of a program, what it touches is locked, and not the read-ahead", async () => {
    await configure(vm, { fill_spare_memory: false });
    await vm.sh(
      'truncate -s 64M "$1" "$2"; echo 2048 >/sys/block/nvme0n1/queue/read_ahead_kb',
      PROGRAM,
      GAME,
    );
    await afterCheck(vm);
    await vm.run("python3", "-Sc", TOUCH);
    const { locked_bytes } = await afterCheck(vm, (status) => status.locked_in_part.ranges === 8);
    assert.ok(locked_bytes <= MiB, `${locked_bytes} bytes`);
    await vm.run("rm", PROGRAM);
  });

  await step("ranges that are read with read() stay locked for as long as they are", async () => {
    const isLocked = ({ locked_in_part: { bytes }, locked_bytes }) =>
      bytes === 3 * MiB && locked_bytes === bytes;
    const play = async () => {
      await vm.run(...READ_PARTS);
      return await afterCheck(vm);
    };
    await vm.until("they are learned", async () => isLocked(await play()));
    await play();
    // Without credit for its opens, their score would fall short after the first of these.
    for (let halfLives = 0; halfLives < 3; halfLives++) {
      assert.ok(isLocked(await play()) && isLocked(await play()));
      await vm.sh('systemctl stop "$1"; python3 -Sc "$2"; systemctl start "$1"', UNIT, AGE_HISTORY);
      assert.ok(isLocked(await afterCheck(vm)));
    }
  });
}

vmTest("the read cache under MGLRU", { ...RASPBERRY_PI, disks: ["256M"] }, async (vm, step) => {
  await step("it is installed", async () => {
    await vm.put(RAMCACHE, "/root/ramcache");
    await vm.put(`${PROJECT}/tests/support/read_parts.py`, "/root/read_parts.py");
    await vm.sh(`mkdir /srv/large; ${MAKE_UNUSED_FILES}`);
    await configure(vm);
    await vm.sh("/root/ramcache install --no-start; sync; echo 1 >/proc/sys/vm/drop_caches");
    await vm.run("systemctl", "start", UNIT);
  });
  await unusedFileSteps(vm, step);
  await swapSteps(vm, step);
  await largeFileSteps(vm, step);
});
