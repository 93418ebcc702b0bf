// A scratch pin that the user no longer wants to be one.
import assert from "node:assert/strict";
import { assertSurvivesCut, pinRig, statusOf } from "../support/pins.ts";
import { rootTest } from "../support/rig.ts";
import { start } from "../support/scheduler.ts";

rootTest("a plain pin saves all that a scratch pin holds", async (rig) => {
  const pin = await pinRig(rig, { size: "32M" });
  await pin.sh("echo disk | tee changed >removed");
  await rig.ok("pin", "--scratch", pin.directory);
  await pin.sh("echo ram | tee new >>changed; rm removed");
  await rig.ok("sync");
  const { code, stdout, stderr } = await rig.ramcache(["pin", "--save", pin.directory]);
  assert.match(stderr + stdout, /was a scratch pin, and is saved from now on[^]*A checkpoint is/);
  assert.equal(code, 0);
  await assertSurvivesCut(rig, pin);
});

rootTest("a scratch pin is saved once its entry in the config no longer says so", async (rig) => {
  const pin = await pinRig(rig);
  const path = pin.directory;
  const controller = await start(rig, pin, { pinned_paths: [{ path, scratch: true }] });
  await controller.pins(path);
  pin.write("file", "wanted");
  controller.set({ pinned_paths: [path] });
  await controller.logs(/is saved from now on/);
  assert.equal((await statusOf(rig)).pins[0].scratch, false);
  await rig.ok("unpin", path);
  assert.equal(pin.read("file"), "wanted");
});

rootTest("a scratch pin is saved once its entry has an exception that it lacks", async (rig) => {
  const pin = await pinRig(rig);
  const path = pin.directory;
  await pin.sh("mkdir backups");
  const controller = await start(rig, pin, { pinned_paths: [{ path, scratch: true }] });
  await controller.pins(path);
  controller.set({ pinned_paths: [{ path, scratch: true, except: ["backups"] }] });
  await controller.logs(/is saved from now on/);
  pin.write("backups/file", "wanted");
  await rig.ok("unpin", path);
  assert.equal(pin.read("backups/file"), "wanted");
});
