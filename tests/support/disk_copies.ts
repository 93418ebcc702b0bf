// Power cuts that leave a machine running: a copy of its disks is what a cut at that moment would
// leave. The copies are mounted and recovered here, at the same paths, wherever they were taken.
import assert from "node:assert/strict";
import { isDeepStrictEqual } from "node:util";
import { isFree, manifest } from "./pins.ts";
import { run, sh, until } from "./shell.ts";

export const TYPES = ["ext4", "xfs", "btrfs"];
export const DISK_SIZE = "320M";
/** After a power cut, our own half-done write to a file could be someone else's, and is kept aside. */
export const HALF_DONE_WRITES = /^$|\/ramcache-kept-[^/]*\/disk/;

/** A disk of each type with a directory to pin. The first also holds the state directory. */
export class Disks {
  static async create(rig) {
    const all = [];
    for (const type of TYPES) all.push(await rig.disk({ type, size: DISK_SIZE }));
    const disks = new Disks(rig, all);
    rig.env.RAMCACHE_STATE_DIR = `${disks.homes[0]}/state`;
    await run("mkdir", ...disks.pins);
    return disks;
  }

  constructor(rig, all) {
    Object.assign(this, { rig, all });
    this.homes = all.map(({ point }) => point);
    this.pins = this.homes.map((home) => `${home}/pinned`);
  }

  /** Where the copy called `name` of each disk belongs. */
  filesOf(name) {
    return this.all.map(({ image }) => `${image}.${name}`);
  }

  async mountCopies(name) {
    await run("umount", ...this.homes);
    for (const { device, image, mount } of this.all) {
      await until("the disk is let go", () => isFree(device));
      await run("cp", "--sparse=always", `${image}.${name}`, image);
      await mount();
    }
  }

  /** `survivable` has, for each pin, the manifests that the cut may leave. */
  async recoverCopies(name, survivable) {
    await this.mountCopies(name);
    await this.rig.ok("recover");
    for (const [i, pin] of this.pins.entries()) {
      const found = await manifest(pin);
      const same = survivable[i].find((state) => isDeepStrictEqual(found, state));
      assert.deepEqual(found, same ?? survivable[i][0], `${TYPES[i]}, after the cut "${name}"`);
    }
    await this.assertClean(sh, HALF_DONE_WRITES);
  }

  /** `sh` runs a script where the pins were. `keptAside` matches what may be left in ramcache-kept-*. */
  async assertClean(sh, keptAside) {
    const left = await sh(
      `cut -d ' ' -f 2 /proc/mounts | grep -E "^$1/.*/(pinned|ram)$" || :
       [ ! -d "$2/state/pins" ] || ls "$2/state/pins"
       shift; find "$@" -path '*/.ramcache-*' -o -path '*/ramcache-kept-*/*'`,
      ...[this.rig.directory, ...this.homes],
    );
    assert.deepEqual(left.split("\n").filter((line) => !keptAside.test(line)), []);
  }
}
