// `recover --root` on another machine's disk, and on trees that cannot be trusted.
import assert from "node:assert/strict";
import { open } from "../../lib/linux/fd.ts";
import { AS_DIRECTORY } from "../../lib/linux/files/beneath.ts";
import { readLog } from "../../lib/write_cache/store/log_reader.ts";
import { LogWriter } from "../../lib/write_cache/store/log_writer.ts";
import { failing, killAsItPlaces, manifest, pinRig } from "../support/pins.ts";
import { forReleases } from "../support/release.ts";
import { pinWithRelease } from "../support/released_pins.ts";
import { rootTest } from "../support/rig.ts";
import { run, sh } from "../support/shell.ts";

/** Cuts the power, and mounts the disk at another path, on a machine that knows nothing of it. */
async function moveCard(rig, pin, { hasRecord = true } = {}) {
  await pin.powerCut(() => {}, { flushed: true });
  const card = rig.mkdir("card");
  await sh('umount "$1"; mount "$2" "$3"', pin.point, pin.device, card);
  const state = `${card}/var/lib/ramcache-controller`;
  if (hasRecord) await sh('mkdir -p "$1/var/lib"; mv "$1/state" "$2"', card, state);
  return card;
}

async function assertRecovered(rig, card, expected) {
  await rig.ok("recover", "--root", card);
  assert.deepEqual(await manifest(`${card}/pinned`), expected);
  const left = 'cd "$1"; find . -name ".ramcache-*" -o -name "*-kept-*" -o -path "./var/*.json"';
  assert.equal(await sh(left, card), "");
  assert.doesNotMatch(await run("ls", rig.path("run")), /recover/);
}

for (const flags of [[], ["--copy"]]) {
  for (const hasRecord of [true, false]) {
    const how = hasRecord ? "with" : "without";
    rootTest(`a disk is recovered elsewhere, ${how} its record: [${flags}]`, async (rig) => {
      const pin = await pinRig(rig, { size: "32M" });
      const { saved } = await pinWithRelease(rig, pin, ...flags);
      await assertRecovered(rig, await moveCard(rig, pin, { hasRecord }), saved);
    });
  }
}

forReleases(rootTest, "so is its card", async (rig, old) => {
  const pin = await pinRig(rig, { size: "32M" });
  const { saved } = await pinWithRelease(old, pin);
  const card = await moveCard(rig, pin);
  await run("cp", "-a", card, rig.path("copy"));
  await failing(rig, ["recover", "--root", rig.path("copy")], /before 0\.3\.0/);
  await assertRecovered(rig, card, saved);
});

rootTest("a merge that a cut has stopped is finished elsewhere", async (rig) => {
  const pin = await pinRig(rig, { size: "32M" });
  const { view } = await pinWithRelease(rig, pin);
  await killAsItPlaces(rig, "remade");
  await assertRecovered(rig, await moveCard(rig, pin), view);
});

rootTest("a pin of this machine is left alone", async (rig) => {
  const pin = await pinRig(rig, { size: "32M" });
  const { view } = await pinWithRelease(rig, pin);
  await failing(rig, ["recover", "--root", pin.point], /pin of this machine/);
  await failing(rig, ["recover", "--root", "/"], /leave out --root/);
  await rig.ok("unpin", "--all");
  assert.deepEqual(await pin.manifest(), view);
});

/** A backup of the pin's disk that lies on that very disk. */
async function pinWithBackup(rig) {
  const pin = await pinRig(rig, { size: "32M" });
  await rig.ok("pin", pin.directory);
  pin.write("file", "saved");
  await rig.ok("sync");
  await sh('cd "$1"; rsync -ax --exclude=/backup . backup', pin.point);
  return pin;
}

rootTest(
  "a pin of this machine goes on when a backup of it is recovered beside it",
  async (rig) => {
    const pin = await pinWithBackup(rig);
    await failing(rig, ["recover", "--root", pin.point], /pin of this machine/);
    assert.equal(pin.read("../backup/pinned/file"), "saved");
    pin.write("file", "newer");
    await rig.ok("unpin", pin.directory);
    assert.equal(pin.read("file"), "newer");
    pin.assertClean();
  },
);

rootTest("a card keeps its record while only a backup on it is recovered", async (rig) => {
  const card = await moveCard(rig, await pinWithBackup(rig));
  await sh('mkfifo "$(echo "$1"/.ramcache-*)/obstacle"', card);
  await failing(rig, ["recover", "--root", card], /neither a file nor a directory/);
  assert.match(await sh('ls "$1"/var/lib/*/pins', card), /\.json/);
});

rootTest("a store that another user could have filled is not merged in place", async (rig) => {
  const card = await moveCard(rig, await pinWithBackup(rig));
  await sh('rm -r "$1/backup"; chown nobody "$1"/.ramcache-*', card);
  await failing(rig, ["recover", "--root", card], /not root's alone/);
  assert.equal(await sh('ls -A "$1/pinned"', card), "");
});

/** Adds a checkpoint to the log in `top`'s store, with a changed copy of the entry `upper/file`. */
async function forge(top, change) {
  using store = open((await sh('echo "$1"/.ramcache-*', top)).trim(), AS_DIRECTORY);
  const { snapshot, end, diskDigests } = readLog(store, () => {});
  using writer = new LogWriter(store, end);
  writer.commit({ basis: diskDigests, changed: [change(snapshot.table.get("upper/file"))] });
}

async function pinWithOutside(rig) {
  const pin = await pinRig(rig, { size: "32M" });
  const outside = rig.mkdir("outside");
  await sh('cd "$1"; echo mine >file; echo mine >checkpoint.log; mkdir pinned pins', outside);
  pin.write("file", "old\n");
  await rig.ok("pin", pin.directory);
  await pin.sh("echo more >>file");
  await rig.ok("sync");
  return { pin, outside };
}

rootTest("no link or path in a backup leads out of it", async (rig) => {
  const { pin, outside } = await pinWithOutside(rig);
  const copy = rig.path("copy");
  const inCopy = (script) => () => sh(`cd "$1"/.ramcache-*; ${script}`, copy, outside);
  const named = (path) => () => forge(copy, (node) => ({ path, node }));
  const cases = [
    [inCopy('ln -sf "$2/checkpoint.log" .'), /neither a file nor a directory/],
    [inCopy("rm disk.rows; mkfifo disk.rows"), /neither a file nor a directory/],
    [inCopy('ln -sf "$2/file" disk/file'), /missing or changed for "file"/],
    [inCopy("chown nobody ."), /not root's alone/],
    [inCopy('rmdir ../pinned; ln -s "$2/pinned" ../pinned')],
    [inCopy('cd ../state; rm -r pins; ln -s "$2/pins" pins')],
    [inCopy('ln disk/file "$2/shared"')],
    [named("upper/../../../outside/file"), /damaged/],
    [named(`upper/${outside}/file`), /damaged/],
    [named(`upper/${outside.replaceAll("/", "\u012f")}\u012ffile`), /damaged/],
  ];
  const contents = async () =>
    Object.entries(await manifest(outside)).map(([path, entry]) => [path, { ...entry, links: 0 }]);
  for (const [tamper, refusal] of cases) {
    await sh('rm -rf "$2"; rsync -ax "$1/" "$2"', pin.point, copy);
    await tamper();
    const before = await contents();
    if (refusal) await failing(rig, ["recover", "--root", copy], refusal);
    else {
      await rig.ok("recover", "--root", copy, "--state-dir", "/state");
      assert.equal(Deno.readTextFileSync(`${copy}/pinned/file`), "old\nmore\n");
    }
    assert.deepEqual(await contents(), before);
  }
});

rootTest("no handle in a log reaches past the root, on the same disk", async (rig) => {
  const pin = await pinRig(rig, { size: "32M" });
  await pin.sh(
    "mkdir -p inner/pinned; echo old >inner/pinned/file; ln inner/pinned/file ../outside",
  );
  await run("mount", "--bind", `${pin.directory}/inner`, rig.mkdir("part"));
  rig.env.RAMCACHE_STATE_DIR = rig.path("part/state");
  await rig.ok("pin", rig.path("part/pinned"));
  await sh('echo more >>"$1"', rig.path("part/pinned/file"));
  await rig.ok("sync");
  await sh('umount -R "$1"', rig.path("part"));
  await pin.powerCut();
  await rig.ok("recover", "--root", `${pin.directory}/inner`, "--state-dir", "/state");
  assert.equal(await pin.sh("cat inner/pinned/file ../outside"), "old\nmore\nold\n");
});

rootTest("nor does a card's merge write through a link in its store", async (rig) => {
  const { pin, outside } = await pinWithOutside(rig);
  const before = await manifest(outside);
  const card = await moveCard(rig, pin);
  await sh(
    'cd "$1"/.ramcache-*; mkdir kept; ln -s "$2" kept/disk; echo x >>../pinned/file; ln -s "$2" kept/checkpoint',
    card,
    outside,
  );
  await failing(rig, ["recover", "--root", card], /Cannot recover the pin/);
  assert.deepEqual(await manifest(outside), before);
});
