// What only a whole machine can show: swap, cgroup v2, pressure stalls and the daemons that kill.
import assert from "node:assert/strict";
import { MiB } from "../../lib/base/units.ts";
import { PROJECT, RAMCACHE } from "../support/rig.ts";
import { counter } from "../system/rig/service.ts";
import { vmTest } from "../system/rig/vm.ts";

const MACHINE = { memory: "1G", cpus: 1, disks: ["1G"], zswap: true };
const PROGRAM_MIB = 200;
const SERVICES = "/sys/fs/cgroup/system.slice";
const CONFIG = { include_paths: ["/srv/files"], check_interval_seconds: 5 };
/** A warm-up that lasts for as long as a test needs it to. */
const PACED = { vmtouch_feed_pause_seconds: 3, vmtouch_feed_target_extra_seconds: 600 };
/** What distributions set for a user's session. They allow it 20 or 30 s. */
const OOMD_SETTINGS = [
  "ManagedOOMMemoryPressure=kill",
  "ManagedOOMMemoryPressureLimit=50%",
];
const OOMD_CONFIG = "[OOM]\nDefaultMemoryPressureDurationSec=20s\n";

const COMPRESSED_SWAP = {
  zswap: "echo 1 >/sys/module/zswap/parameters/enabled; swapon /dev/vda",
  zram: `echo 0 >/sys/module/zswap/parameters/enabled
    echo 512M >/sys/block/zram0/disksize; mkswap -q /dev/zram0; swapon /dev/zram0`,
};

const MAPS = "cat $(pgrep -x vmtouch | sed 's|.*|/proc/&/maps|') || true";

// Reads a file over and over. What little cache the locks leave cannot hold it.
const THRASH = `import mmap
with open("/srv/hot", "rb") as file:
    pages = mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)
    while True: pages[::4096]`;

function configure(vm, settings = {}) {
  return vm.write("/root/config.json", JSON.stringify({ ...CONFIG, ...settings }));
}

async function furnish(vm) {
  await vm.put(RAMCACHE, "/root/ramcache");
  await vm.put(`${PROJECT}/tests/support/hog.py`, "/root/hog.py");
  await vm.sh(`
    for package in /srv/packages/*vmtouch* /srv/packages/*inotify*; do dpkg-deb -x "$package" /; done
    mkdir /srv/files; for i in $(seq 100); do truncate -s 8M /srv/files/$i; done
    touch /srv/files/1?`); // the newest rank first
  await configure(vm);
}

function startController(vm) {
  return vm.sh(
    `systemd-run -qu controller -p MemorySwapMax=0 -p StandardOutput=truncate:/run/log.txt \\
    /root/ramcache run --config /root/config.json`,
  );
}

function status(vm, accepts) {
  return vm.until(`its status has ${accepts}`, async () => {
    const text = await vm.read("/run/ramcache-controller/status.json");
    return text && accepts(JSON.parse(text)) && JSON.parse(text);
  });
}

function steady(vm, accepts = (_status) => true) {
  return status(vm, (one) => one.state === "steady" && accepts(one));
}

/** Waits for a line from the controller that runs now. */
function logs(vm, pattern) {
  return vm.until(`it logs ${pattern}`, async () => pattern.test(await vm.read("/run/log.txt")));
}

/** Starts a service that takes memory flat out, and waits until it has it all. */
async function hog(vm, unit, mib, slice = "system.slice") {
  const program = ["sh", "-c", `python3 /root/hog.py ${mib}; echo ended`];
  const settings = ["--slice", slice, "-p", `StandardOutput=file:/run/${unit}.txt`];
  await vm.run("systemd-run", "-qu", unit, ...settings, "-p", "OOMPolicy=continue", ...program);
  const said = await vm.until("it has its memory", () => vm.read(`/run/${unit}.txt`));
  assert.equal(said, "held\n");
}

async function swapSteps(vm, step) {
  await vm.sh("mkswap -q /dev/vda; swapon /dev/vda");
  await hog(vm, "program", PROGRAM_MIB);
  await vm.sh("truncate -s 1G /srv/files/film; cat /srv/files/film >/dev/null");

  await step("unused files leave a full page cache alone, and an idle program in RAM", async () => {
    const swappedBytes = () => vm.read(`${SERVICES}/program.service/memory.swap.current`);
    const before = await swappedBytes();
    await startController(vm);
    const { locked_bytes, fill_limited_by } = await steady(vm);
    assert.deepEqual([locked_bytes, fill_limited_by], [0, "programs_cache"]);
    await vm.run("vmtouch", "-qe", "/srv/files/film");
    await steady(vm, (one) => one.locked_bytes > 200 * MiB);
    const pushed = await swappedBytes() - before;
    assert.ok(pushed < 0.05 * PROGRAM_MIB * MiB, `${pushed / MiB} MiB went to swap`);
  });

  for (const [kind, switchOn] of Object.entries(COMPRESSED_SWAP)) {
    await step(`swapping to ${kind} makes no memory spare`, async () => {
      await vm.sh(`systemctl stop controller; swapoff -a; ${switchOn}`);
      await configure(vm, PACED);
      await startController(vm);
      const before = await status(vm, (one) => one.locked_bytes > 0);
      const toDevices = await counter(vm, "/proc/vmstat", "pswpout");
      await vm.sh('echo 190M >"$1/program.service/memory.reclaim"', SERVICES);
      assert.equal(await counter(vm, "/proc/vmstat", "pswpout") > toDevices, kind === "zram");

      await configure(vm); // which also works the budget out afresh
      const after = await steady(vm);
      assert.ok(after.swapped_bytes > 150 * MiB);
      assert.ok(after.budget_bytes < before.budget_bytes + 50 * MiB);
    });
  }
  await vm.sh("systemctl stop program; swapoff -a");
}

/** Whatever `script` brings into the cache, under a limit of 128 MiB, leaves room for 96 more. */
async function assertLimitedServiceLives(vm, name, script, afterwards = async () => {}) {
  const slice = `${name}.slice`;
  await vm.run("systemctl", "set-property", "--runtime", slice, "MemoryMax=128M");
  await vm.run("systemd-run", "-q", "--wait", "--slice", slice, "sh", "-ec", script);
  assert.ok(await counter(vm, `/sys/fs/cgroup/${slice}/memory.stat`, "file") > 0);
  await afterwards();
  await vm.until(
    "those files are locked",
    async () =>
      await steady(vm) && new Set((await vm.sh(MAPS)).match(/\/files\/1\d$/gm)).size === 10,
  );
  assert.equal(await counter(vm, `/sys/fs/cgroup/${slice}/memory.stat`, "unevictable"), 0);
  await hog(vm, name, 96, slice);
  await vm.run("systemctl", "stop", name);
}

async function limitSteps(vm, step) {
  await step("a service with MemoryMax= keeps its memory, if it read files first", async () => {
    await vm.sh("systemctl stop controller; vmtouch -qe /srv/files");
    const read = "cat /srv/files/1? >/dev/null";
    await assertLimitedServiceLives(vm, "earlier", read, () => startController(vm));
  });

  await step("and if it reads and writes them after we have started", async () => {
    const replace = `mkdir /srv/new; cd /srv/new
      truncate -s 8M 10 11 12 13 14; cat * >/dev/null
      head -c 8M /dev/zero | tee 15 16 17 18 >19; mv * /srv/files; sync`;
    await assertLimitedServiceLives(vm, "later", replace);
  });
}

async function daemonSteps(vm, step) {
  const thrash = (slice) =>
    vm.run("systemd-run", "-qu", "thrash", "--slice", slice, "python3", "-c", THRASH);
  await vm.write("/etc/systemd/oomd.conf", OOMD_CONFIG);
  await vm.sh(`systemctl start earlyoom systemd-oomd
    head -c 330M /dev/zero >/srv/hot; sync; echo 1 >/proc/sys/vm/drop_caches`);

  // Once swap is full, either one kills as soon as under a tenth of RAM is available.
  await step("earlyoom and systemd-oomd spare a program that takes 520 MiB flat out", async () => {
    await vm.sh("mkswap -q /dev/vda 32768; swapon /dev/vda");
    await vm.run("systemctl", "set-property", "--runtime", "watched.slice", ...OOMD_SETTINGS);
    await vm.run("systemctl", "set-property", "--runtime", "--", "-.slice", "ManagedOOMSwap=kill");
    await hog(vm, "swapped", 48, "watched.slice");
    await vm.attempt(["sh", "-c", "echo 48M >/sys/fs/cgroup/watched.slice/memory.reclaim"]);
    assert.ok(await counter(vm, "/proc/meminfo", "SwapFree") < 3000);
    assert.match(await vm.run("oomctl"), /Swap Monitored CGroups:\s+Path: \/\n[^]*watched.slice/);
    await steady(vm, (one) => one.locked_bytes > 350 * MiB);
    await hog(vm, "large", 520);
    await vm.sh(`sleep 2; for unit in earlyoom systemd-oomd swapped large; do
      systemctl -q is-active $unit; done; systemctl stop swapped large; swapoff -a`);
    assert.doesNotMatch(await vm.run("journalctl", "-qu", "earlyoom"), /low memory/);
  });

  await step("systemd-oomd spares one whose files have no room beside unused ones", async () => {
    await vm.run("systemctl", "restart", "controller"); // sooner than growing back
    await steady(vm, (one) => one.locked_bytes > 350 * MiB);
    await thrash("watched.slice");
    await logs(vm, /of unused files: programs had to read/);
    await vm.sh(
      `until grep -q '^full avg10=[0-9]\\.' /sys/fs/cgroup/watched.slice/memory.pressure &&
      vmtouch /srv/hot | grep -q 100%; do systemctl -q is-active thrash; sleep 1; done
      systemctl -q is-active thrash; systemctl stop thrash systemd-oomd.socket systemd-oomd`,
    );
  });

  await step("programs that stall get memory back even from priority files", async () => {
    await vm.sh("systemctl stop controller; vmtouch -qe /srv/hot");
    await configure(vm, { priority_paths: ["/srv/files"] });
    await startController(vm);
    await steady(vm, (one) => one.locked_by_reason.priority.cost_bytes > 350 * MiB);
    await thrash("system.slice");
    await logs(vm, /programs are waiting for memory/);
  });
}

vmTest("the read cache beside other services", MACHINE, async (vm, step) => {
  await furnish(vm);
  await swapSteps(vm, step);
  await limitSteps(vm, step);
  await daemonSteps(vm, step);
});
