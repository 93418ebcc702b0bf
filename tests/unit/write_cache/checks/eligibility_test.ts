import assert from "node:assert/strict";
import { parseMountInfo } from "../../../../lib/linux/mounts/mount_table.ts";
import { checkPlace } from "../../../../lib/write_cache/checks/eligibility.ts";

const mounts = (...lines) => parseMountInfo(lines.join("\n"));
const ROOT = "1 0 8:1 / / rw shared:1 - ext4 /dev/sda1 rw";

Deno.test("system directories and network filesystems are refused", () => {
  const table = mounts(ROOT, "2 1 0:40 / /mnt/share rw - nfs4 host:/share rw");
  const locations = { stateDirectory: "/nowhere/state", runtimeDirectory: "/nowhere/run" };
  const check = (path) => checkPlace(path, locations, [], table);
  for (
    const path of [
      "/",
      "/etc",
      "/etc/ssl",
      "/etc/systemd/system",
      "/etc/pam.d",
      "/etc/rc2.d",
      "/etc/ramcache-controller",
      "/usr",
      "/usr/lib",
      "/usr/share",
      "/usr/local",
      "/usr/local/bin",
      "/usr/lib/systemd/system",
      "/usr/lib/modules",
      "/usr/lib/aarch64-linux-gnu/perl",
      "/usr/local/share/ca-certificates",
      "/lib64",
      "/boot",
      "/var",
      "/var/lib",
    ]
  ) {
    assert.throws(() => check(path), /system directory/);
  }
  assert.throws(() => check("/mnt/share/a"), /on nfs4/);
  for (
    const path of [
      "/var/log",
      "/library",
      "/etc/pihole",
      "/etc/openhab/persistence",
      "/etc/sshguard",
      "/usr/src/linux",
      "/usr/share/hassio",
      "/usr/lib/unifi/data",
      "/usr/local/nagios/var",
      "/home/ann/.cache",
    ]
  ) check(path);
});
