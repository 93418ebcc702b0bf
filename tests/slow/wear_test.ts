// `wear` through the layers that only a whole machine can have.
import assert from "node:assert/strict";
import { RAMCACHE } from "../support/rig.ts";
import { RASPBERRY_PI, vmTest } from "../system/rig/vm.ts";
import { assertFindsDatabase } from "../system/rig/wear.ts";

const MACHINE = { ...RASPBERRY_PI, disks: ["256M", "64M"] };

vmTest("wear is charged to the physical disk", MACHINE, async (vm, step) => {
  await step("under the mappings that LUKS and LVM make", async () => {
    await vm.put(RAMCACHE, "/usr/local/bin/ramcache");
    await vm.sh(
      `export DM_DISABLE_UDEV=1; modprobe dm-crypt; mkdir /var/lib/logger
       dmsetup create luks --table "0 500000 crypt aes-xts-plain64 $1 0 /dev/vda 0"
       dmsetup create volume --table "0 400000 linear /dev/mapper/luks 2048"
       mkfs.ext4 -q -E lazy_itable_init=0 /dev/mapper/volume; mount /dev/mapper/volume /var/lib/logger`,
      crypto.getRandomValues(new Uint8Array(32)).toHex(),
    );
    await assertFindsDatabase(vm, "vda");
  });

  await step("swap is counted and named", async () => {
    const pageOut = `import mmap, time
held = mmap.mmap(-1, 8 << 20, mmap.MAP_PRIVATE)
while True: held[:] = b'x' * len(held); held.madvise(21); time.sleep(1)`;
    await vm.sh("mkswap -q /dev/vdb; swapon /dev/vdb");
    await vm.run("systemd-run", "-q", "python3", "-c", pageOut);
    const json = await vm.run("ramcache", "wear", "--seconds", "10", "--json");
    const { total, swap, causes } = JSON.parse(json).disks.find(({ name }) => name === "vdb");
    assert.ok(swap.bytes_per_day > 0.8 * total.bytes_per_day, json);
    assert.match(causes[0].change, /^sudo swapoff \/dev\/vdb,/);
  });
});
