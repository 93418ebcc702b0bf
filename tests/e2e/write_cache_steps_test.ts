// tests/support/every_step.ts, on pins without zram.
import assert from "node:assert/strict";
import { Disks } from "../support/disk_copies.ts";
import { CHOSEN_STEPS, EveryStep } from "../support/every_step.ts";
import { copyDevice, manifest } from "../support/pins.ts";
import { rootTest } from "../support/rig.ts";
import { sh } from "../support/shell.ts";

rootTest(`a kill or a power cut is mended at ${CHOSEN_STEPS}`, async (rig, context) => {
  const disks = await Disks.create(rig);
  const { homes, pins } = disks;
  const runtime = rig.mkdir("run");
  await sh(
    'mount -t tmpfs run "$1"; for point; do mount --make-shared "$point"; done',
    runtime,
    ...homes,
  );
  rig.configure({ include_paths: homes, write_cache: { tmpfs_size: "64M", pinned_paths: pins } });
  const machine = {
    sh,
    ramcache: (args, prefix) => rig.ramcache(args, { prefix }),
    manifests: (directories) => Promise.all(directories.map(manifest)),
    async copyDisks(files) {
      for (const [i, disk] of disks.all.entries()) await copyDevice(disk, files[i]);
    },
    assertKind: async () => assert.match((await rig.ramcache(["status"])).stdout, /Without zram /),
  };
  const steps = new EveryStep(rig, disks, machine);
  const report = async (title, work) => assert.ok(await context.step(title, work), title);
  await steps.tryAll(report);
  await steps.tryRecovery(report);
});
