// A release has left a pin mounted. Today's build leaves it alone, and a package has it written back.
// tests/slow/upgrade_test.ts does the upgrades that take systemd.
import assert from "node:assert/strict";
import { RUNTIME_DIRECTORY, STATE_DIRECTORY } from "../../../lib/config/locations.ts";
import { LOCAL, PACKAGED } from "../../../lib/install/layout.ts";
import { script } from "../../../tools/package/contents.ts";
import { startController } from "../../support/controller.ts";
import { failing, faultAt, mountsUnder, pinned, pinRig, startPython } from "../../support/pins.ts";
import { forReleases } from "../../support/release.ts";
import { findRecord, pinWithRelease } from "../../support/released_pins.ts";
import { rootTest } from "../../support/rig.ts";
import { attempt, run, sh } from "../../support/shell.ts";

const ADVICE =
  /Another release of ramcache has pinned "[^"]*pinned".*unpin --all.*install --restart/;

/** The mounts, and all that is stored for the pin. */
async function stateOf(rig, pin) {
  const { file, record } = findRecord(rig);
  const stored = await sh(
    'find "$@" -type f ! -name spill -exec cksum {} +',
    file,
    `${record.home}/${record.storeName}`,
  );
  return [mountsUnder(pin.point), mountsUnder(rig.path("run")), stored];
}

forReleases(rootTest, "every command leaves a mounted pin alone", async (rig, old) => {
  const pin = await pinRig(rig);
  const { view } = await pinWithRelease(old, pin);
  const other = `${pin.point}/other`;
  Deno.mkdirSync(other);
  const write_cache = { tmpfs_size: "32M", pinned_paths: [pin.directory, other] };
  rig.configure({ write_cache });
  const before = await stateOf(rig, pin);

  const refused = [
    ...[["pin", other], ["sync"], ["unpin", "--save", pin.directory], ["recover"]],
    ...[["internal-keep", "1"], ["internal-stop-pins"]],
  ];
  await Promise.all(refused.map((args) => failing(rig, args, ADVICE)));
  for (const name of ["status", "doctor", "internal-start-pins"]) {
    const { stdout, stderr } = await rig.ramcache([name]);
    assert.match(stdout + stderr, ADVICE, name);
    assert.doesNotMatch(stdout, /ramcache recover/);
  }
  // An image that turns out to be a running system.
  const image = rig.mkdir("image");
  await sh(
    `mkdir -p "$1$2" "$1$4"; mount --rbind "$3" "$1$2"; cp -r "$5/pins" "$1$4"`,
    ...[image, RUNTIME_DIRECTORY, rig.path("run"), STATE_DIRECTORY, rig.env.RAMCACHE_STATE_DIR],
  );
  await failing(rig, ["install", "--root", image], ADVICE);
  await run("umount", "--recursive", image + RUNTIME_DIRECTORY);
  // Uninstall knows only the machine's own directories, so it gets new ones.
  const setUp = `mount -t tmpfs run /run; mount -t tmpfs lib /var/lib; mkdir "$1" "$3"
    mount --rbind "$2" "$1"; mount --bind "$4" "$3"; shift 4; exec "$@"`;
  const places = [RUNTIME_DIRECTORY, rig.path("run"), STATE_DIRECTORY, rig.env.RAMCACHE_STATE_DIR];
  const prefix = ["unshare", "--mount", "sh", "-ec", setUp, "sh", ...places];
  await failing(rig, ["uninstall", "--dry-run"], ADVICE, { prefix });

  const controller = await startController(rig, { write_cache });
  await controller.steady(({ warnings }) => ADVICE.test(warnings.join()));
  assert.deepEqual(await stateOf(rig, pin), before);
  await controller.stop();
  assert.deepEqual(await stateOf(rig, pin), before);

  await old.ok("unpin", "--all");
  assert.deepEqual(await pin.manifest(), view);
  pin.assertClean();
});

forReleases(rootTest, "the controller pins once the release's pin has gone", async (rig, old) => {
  const pin = await pinRig(rig);
  const other = `${pin.point}/other`;
  Deno.mkdirSync(other);
  await old.ok("pin", pin.directory);
  const controller = await startController(rig, {
    include_paths: [rig.path("data")],
    write_cache: { tmpfs_size: "32M", pinned_paths: [other] },
  });
  await controller.steady(({ warnings }) => ADVICE.test(warnings.join()));
  await old.ok("unpin", "--all");
  await controller.steady(({ pins, warnings }) => pins.length === 1 && warnings.length === 0);
  await controller.stop();
  pin.assertClean();
}, ["0.2.0"]);

forReleases(
  rootTest,
  "a pin whose view or area has gone is not taken for a lost one",
  async (rig, old) => {
    const pin = await pinRig(rig);
    const { view } = await pinWithRelease(old, pin);
    await run("umount", pin.directory);
    await failing(rig, ["recover"], ADVICE);
    await old.ok("recover");
    assert.deepEqual(await pin.manifest(), view);

    // A recovery that is killed leaves its barrier, and no area.
    const { saved } = await pinWithRelease(old, pin);
    await pin.powerCut();
    const { signal } = await old.ramcache(["recover"], { prefix: faultAt("umount2", 1) });
    assert.deepEqual([signal, pin.isPinned()], ["SIGKILL", true]);
    await failing(rig, ["recover"], ADVICE);
    await old.ok("unpin", "--all");
    assert.deepEqual(await pin.manifest(), saved);
    pin.assertClean();
  },
);

rootTest("an empty RAM area of another release is no obstacle", async (rig) => {
  const pin = await pinRig(rig);
  await run("mount", "-t", "tmpfs", "ramcache", rig.mkdir("run/ram"));
  await rig.ok("pin", pin.directory);
  pin.write("file", "kept");
  await rig.ok("unpin", "--all");
  assert.equal(pin.read("file"), "kept");
  pin.assertClean();
});

rootTest("a controller of another layout gets no step done by this executable", async (rig) => {
  const pin = await pinned(rig);
  const locations = {
    runtimeDirectory: rig.path("run"),
    stateDirectory: rig.env.RAMCACHE_STATE_DIR,
  };
  const request = { locations, step: { action: "unpin", why: "" } };
  const prefix = ["sh", "-c", 'echo "$0" | "$@"', JSON.stringify({ revision: 1, request })];
  const { stdout } = await rig.ramcache(["internal-child", "pin-task"], { prefix });
  assert.match(JSON.parse(stdout).failure, /Restart the controller/);
  assert.ok(pin.isPinned());
  await rig.ok("unpin", "--all");
});

/** Runs the package's first script on the rig's directories, where no controller runs as a service. */
async function beforeInstall(rig, installed) {
  const text = (await script("before_install"))
    .replaceAll(LOCAL.executable, rig.path("absent"))
    .replaceAll(PACKAGED.executable, installed)
    .replaceAll("/run/systemd/system", rig.path("absent"))
    .replaceAll(RUNTIME_DIRECTORY, rig.path("run"))
    .replaceAll(STATE_DIRECTORY, rig.env.RAMCACHE_STATE_DIR);
  return await attempt(["sh", "-c", text, "preinst", "upgrade"], { env: rig.env });
}

forReleases(
  rootTest,
  "a package has the release write its pin back, or refuses",
  async (rig, old) => {
    const pin = await pinRig(rig);
    const { view } = await pinWithRelease(old, pin);
    const assertRefuses = async (installed) => {
      const { code, stderr } = await beforeInstall(rig, installed);
      assert.match(stderr, /has not been upgraded/);
      assert.deepEqual([code, pin.isPinned()], [1, true]);
    };
    await assertRefuses(rig.path("absent"));
    const user = await startPython(rig, { setUp: "os.chdir(path)" }, pin.directory);
    await assertRefuses(old.executable);
    await user.stop();
    assert.equal((await beforeInstall(rig, old.executable)).code, 0);
    assert.deepEqual(await pin.manifest(), view);
    pin.assertClean();
  },
);

rootTest("a package leaves today's pins mounted, and a lost pin for later", async (rig) => {
  const pin = await pinned(rig);
  assert.deepEqual([(await beforeInstall(rig, "/bin/false")).code, pin.isPinned()], [0, true]);
  await pin.powerCut();
  assert.equal((await beforeInstall(rig, "/bin/false")).code, 0);
});
