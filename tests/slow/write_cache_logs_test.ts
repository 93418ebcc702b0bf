// A lived-in machine: journald, rsyslog, nginx and logrotate on a pinned /var/log, with numbered lines.
import assert from "node:assert/strict";
import { RAMCACHE } from "../support/rig.ts";
import { Logs } from "../system/rig/logs.ts";
import {
  assertNothingLeft,
  configure,
  MiB,
  writeUnderLimit,
  zramDevices,
  zramTotal,
} from "../system/rig/ram_disks.ts";
import { PLATFORM, vmTest } from "../system/rig/vm.ts";

/** The first area just holds the journal's open file. A large file is an archive, or a boot would not pin. */
function settings(tmpfs_size) {
  return { tmpfs_size, sync_interval_seconds: 3600, pinned_paths: ["/var/log"] };
}

vmTest("a pinned /var/log loses no line", { cpus: 1 }, async (vm, step) => {
  const logs = new Logs(vm);
  const assertPinned = async (zramCount) => {
    assert.equal(await vm.run("stat", "-fc", "%T", "/var/log"), "overlayfs\n");
    assert.equal((await zramDevices(vm)).length, zramCount);
  };
  let bigSum;

  await step("a machine with some history is pinned", async () => {
    await vm.put(RAMCACHE, "/root/ramcache");
    await configure(vm, settings("12M"));
    await vm.sh("systemctl -q enable --now rsyslog nginx");
    await logs.write();
    await logs.rotate();
    await vm.sh(
      `for p in /srv/packages/*.deb; do dpkg-deb -x $p /; done
       systemctl stop syslog.socket rsyslog nginx; /root/ramcache install; systemctl start rsyslog nginx`,
    );
    await assertPinned(1);
  });

  await step("logs rotate, and overflow the RAM area", async () => {
    await logs.write();
    bigSum = await vm.sh(
      `head -c 1M /dev/urandom >/root/seed; for n in $(seq 20); do cat /root/seed; done >/var/log/big.gz
       sync; cksum /var/log/big.gz`,
    );
    await logs.rotate();
    assert.ok(await zramTotal(vm, "spilledBytes") > 8 * MiB);
    await logs.assertWhole();
  });

  await step("a shutdown saves what has spilled, and the boot pins on zram", async () => {
    await vm.reboot();
    await assertPinned(1);
    assert.equal(await vm.run("cksum", "/var/log/big.gz"), bigSum);
    await logs.write();
    await logs.assertWhole();
    assert.doesNotMatch(await vm.run("journalctl", "-qo", "cat", "-u", "ramcache-*"), /Recovered/);
    assert.doesNotMatch(vm.console(), /FAILED|I\/O error/);
  });

  await step("a changed tmpfs_size applies to the live pin", async () => {
    await configure(vm, settings("32M"));
    await vm.sh(
      `systemctl reload ramcache-controller
       until df --output=size -h /run/ramcache-controller/ram | grep -q 32M; do sleep 0.5; done
       head -c 8M /var/log/big.gz >/var/log/more; sync`,
    );
    assert.ok(await zramTotal(vm, "ramBytes") > 8 * MiB);
    await configure(vm, settings("8M"));
    await vm.run("systemctl", "reload", "ramcache-controller");
    await vm.until("it has spilled", async () => await zramTotal(vm, "ramBytes") < 8 * MiB);
  });

  await step("a power cut loses only the lines after the checkpoint", async () => {
    await vm.sh("rm /var/log/more; ramcache sync; systemctl stop ramcache-controller");
    await configure(vm, settings("128M"));
    await vm.sh("echo install zram /bin/false >/etc/modprobe.d/no-zram.conf; sync");
    await logs.writeToBeLost();
    await vm.kill();
    await vm.boot();
    await logs.assertWhole();
  });

  await step("without zram too, journald keeps its history", async () => {
    await assertPinned(0);
    await logs.write();
    await logs.rotate();
    await vm.sh("journalctl --rotate; journalctl --rotate");
    await logs.assertWhole();
  });

  await step(
    "without zram too, O_DIRECT works, and a limited service lives",
    async () => {
      await vm.sh(
        `dd if=/root/seed of=$1 bs=64K oflag=direct status=none
       dd if=$1 bs=64K iflag=direct status=none | cmp - /root/seed`,
        "/var/log/direct",
      );
      await writeUnderLimit(vm, "/var/log", "no");
    },
  );

  await step("without zram, pin names a service that its RAM could count against", async () => {
    await vm.sh("systemd-run -qu limited -p MemoryMax=12M -p IOAccounting=yes sleep infinity");
    const { stderr } = await vm.attempt(["ramcache", "pin", "/srv/upgrades"]);
    if (PLATFORM !== "linux-5.10") {
      return assert.match(stderr, /"limited.service" is limited to 12/);
    }
    assert.doesNotMatch(stderr, /limited/);
    await writeUnderLimit(vm, "/var/log", "yes");
  });

  await step("uninstall writes it all back, and leaves nothing", async () => {
    await vm.sh("systemctl stop syslog.socket rsyslog nginx; ramcache uninstall --purge");
    await logs.assertWhole();
    await assertNothingLeft(vm, "/var");
    assert.equal(await vm.sh("find /run/systemd -name 'ramcache*.conf'"), "");
  });
});
