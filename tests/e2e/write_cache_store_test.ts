// Where a pin's store lies, and what happens when it vanishes.
import assert from "node:assert/strict";
import { assertSurvivesCut, pinRig } from "../support/pins.ts";
import { rootTest } from "../support/rig.ts";
import { sh } from "../support/shell.ts";

const HOMES = {
  "var/lib/docker/volumes/app": "./var",
  "volumes/app/_data": ".",
  "services/app": ".",
  "owned/by/user": ".",
};

rootTest("a store lies in the first directory of its disk, and not beside the pin", async (rig) => {
  const { point } = await pinRig(rig, { size: "32M" });
  await sh('cd "$1"; shift; mkdir -p "$@"; chown nobody owned', point, ...Object.keys(HOMES));
  for (const [path, home] of Object.entries(HOMES)) {
    await rig.ok("pin", `${point}/${path}`);
    assert.equal(await sh('cd "$1"; find . -name ".ramcache-*" -printf %h', point), home, path);
    await rig.ok("unpin", "--all");
  }
});

for (const flags of [[], ["--copy"]]) {
  rootTest(`a store that vanishes is made again, whole, and reported: [${flags}]`, async (rig) => {
    const pin = await pinRig(rig, { size: "32M" });
    await pin.sh("echo old >file");
    await rig.ok("pin", ...flags, pin.directory);
    await pin.sh("echo more | tee new >>file");
    await rig.ok("sync");
    // Unless its mount is taken away, the disk copy is in the store, where nothing can remove it.
    await pin.sh(`${flags.length ? "umount ../.ramcache-*/disk" : ":"}; rm -r ../.ramcache-* || :`);
    const { code, stderr } = await rig.ramcache(["sync"]);
    assert.equal(code, 0, stderr);
    const told = /removed the checkpoints of/;
    assert.match(stderr, told);
    assert.match((await rig.ramcache(["status"])).stdout.replace(/\s+/g, " "), told);
    assert.equal(await pin.sh("cat ../.ramcache-*/disk/file"), "old\n");
    await assertSurvivesCut(rig, pin);
    pin.assertClean();
  });
}
