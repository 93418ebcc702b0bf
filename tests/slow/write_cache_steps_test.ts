// tests/support/every_step.ts, on pins that have spilled from zram.
import { Disks } from "../support/disk_copies.ts";
import { CHOSEN_STEPS, EveryStep } from "../support/every_step.ts";
import { assertNothingLeft } from "../system/rig/ram_disks.ts";
import { vmTest } from "../system/rig/vm.ts";
import { MACHINE_WITH_DISKS, setUpDisks } from "../system/rig/vm_disks.ts";

const NAME = `a kill or a power cut is mended at ${CHOSEN_STEPS}`;
vmTest(NAME, MACHINE_WITH_DISKS, async (vm, step, rig) => {
  const disks = await Disks.create(rig);
  await new EveryStep(rig, disks, await setUpDisks(vm, disks)).tryAll(step);
  await assertNothingLeft(vm, ...disks.homes);
});
