// The disks of tests/support/disk_copies.ts, in a VM.
import { DISK_SIZE, TYPES } from "../../support/disk_copies.ts";
import { PROJECT, RAMCACHE } from "../../support/rig.ts";
import { configure, manifestsIn, untilSpilled } from "./ram_disks.ts";

export const MACHINE_WITH_DISKS = { cpus: 1, disks: TYPES.map(() => DISK_SIZE) };

/**
 * Gives the VM ramcache, and its own disks at the paths that `disks` have here. Its RAM area is so small
 * that each pin spills, and it makes only the checkpoints that a test asks for.
 */
export async function setUpDisks(vm, { rig, homes, pins }) {
  await vm.put(RAMCACHE, "/usr/local/bin/ramcache");
  await vm.put(`${PROJECT}/tests/support/trees.py`, "/root/trees.py");
  await configure(vm, { tmpfs_size: "4M", pinned_paths: pins, sync_interval_seconds: 3600 });
  for (const [i, home] of homes.entries()) {
    await vm.sh(
      `mkfs.$1 -q $2; mkdir -p "$3"; mount $2 "$3"; mkdir "$3/pinned"
       echo $2 "$3" $1 >>/etc/fstab; sync`,
      ...[TYPES[i], `/dev/vd${"abc"[i]}`, home],
    );
  }
  const env = { RAMCACHE_STATE_DIR: rig.env.RAMCACHE_STATE_DIR };
  return {
    sh: vm.sh.bind(vm),
    ramcache: (args, prefix = []) => vm.attempt([...prefix, "ramcache", ...args], { env }),
    manifests: (directories) => manifestsIn(vm, directories),
    copyDisks: (files) => vm.copyDisks(files),
    assertKind: () => untilSpilled(vm, pins.length),
  };
}
