// What the kernel says of the pins' devices in a VM, without asking ramcache.
import assert from "node:assert/strict";

export const MiB = 1024 * 1024;
export const KILLED = 128 + 9;
export const CONFIG = "/etc/ramcache-controller/config.jsonc";
export const AREA = "/run/ramcache-controller/ram";

export function configure(vm, write_cache) {
  const settings = { include_paths: ["/usr/share/common-licenses"], write_cache };
  return vm.write(CONFIG, JSON.stringify(settings));
}

/** Each zram device that is in use. Its table takes 24 bytes for each page. */
export async function zramDevices(vm) {
  const lines = await vm.sh(
    `for device in /sys/block/zram*; do
       [ ! -e $device ] || echo $(cd $device; cat disksize bd_stat mm_stat)
     done`,
  );
  return lines.split("\n").map((line) => line.split(" ").map(Number)).filter(([size]) => size > 0)
    .map(([size, spilled, , , , , used, , peak]) => ({
      ramBytes: used + size / 4096 * 24,
      peakBytes: peak + size / 4096 * 24,
      spilledBytes: spilled * 4096,
    }));
}

export async function zramTotal(vm, field) {
  return (await zramDevices(vm)).reduce((sum, device) => sum + device[field], 0);
}

export function untilSpilled(vm, pins) {
  return vm.until("every pin has spilled", async () => {
    return (await zramDevices(vm)).filter(({ spilledBytes }) => spilledBytes > 0).length === pins;
  });
}

/** It needs /root/trees.py. */
export async function manifestsIn(vm, directories) {
  const lines = await vm.run("python3", "-S", "/root/trees.py", "manifest", ...directories);
  return lines.trim().split("\n").map((line) => JSON.parse(line));
}

export async function freeBytes(vm, path) {
  return Number(await vm.sh('df -B1 --output=avail "$1" | tail -1', path));
}

/** No mount, device, setting, unit or store. zram0 comes with the module, and is left for others. */
export async function assertNothingLeft(vm, ...homes) {
  await vm.until("the keepers have ended", async () => {
    return await vm.run("systemctl", "list-units", "-aq", "ramcache-keeper-*") === "";
  });
  const left = await vm.sh(
    `grep -v ^/dev/vd /proc/mounts | grep ramcache || :; losetup -a; find /sys/block -name 'zram*' ! -name zram0
     grep -sxv 0 /sys/block/loop*/bdi/strict_limit /sys/block/loop*/bdi/min_ratio || :
     grep -sxE '4|16' /sys/block/loop*/queue/nr_requests /sys/block/loop*/queue/max_sectors_kb || :
     find "$@" -maxdepth 1 -name '*ramcache-*'`,
    ...homes,
  );
  assert.equal(left, "");
}

/** A service writes half as much again as its memory limit, and must live. It needs /root/seed. */
export function writeUnderLimit(vm, directory, ioAccounting) {
  return vm.sh(
    `systemd-run -q --wait -p MemoryMax=12M -p IOAccounting=$2 \\
       sh -ec 'for n in $(seq 18); do cat /root/seed; done >$0' $1/limited; rm $1/limited`,
    ...[directory, ioAccounting],
  );
}

/** `noise N` prints N MiB in which no page compresses, and no MiB is like another. */
const NOISE = `#!/usr/bin/python3 -S
import sys
seed = open("/root/seed", "rb").read()
for n in range(int(sys.argv[1])): sys.stdout.buffer.write(seed[n:] + seed[:n])
`;

export async function installNoise(vm) {
  await vm.write("/usr/local/bin/noise", NOISE);
  await vm.sh("chmod +x /usr/local/bin/noise; head -c 1M /dev/urandom >/root/seed");
}

/** This script sets `pid` to the keeper that has the lock. A second one may be on its way out. */
const FIND_SPILLER = `for lock in /run/ramcache-controller/keeper.*.lock; do
  flock -ns $lock true || pid=$(xargs <$lock); done; [ "$pid" -gt 0 ]`;

/** Returns once the process that spills is dead. */
export function killSpiller(vm) {
  return vm.sh(`${FIND_SPILLER}; kill -KILL $pid; while [ -e /proc/$pid ]; do sleep 0.2; done`);
}

/** Returns once it has been seen stopped. It may wake itself before a look, so that can take tries. */
export function stopSpiller(vm) {
  return vm.sh(
    `${FIND_SPILLER}; until [ "$state" = T ]; do kill -STOP $pid; state=$(ps -o state= -p $pid); done`,
  );
}
