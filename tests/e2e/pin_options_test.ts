// --except and --scratch, through all that can happen to a pin.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { MiB } from "../support/controller.ts";
import { chooseSteps, CHOSEN_STEPS, stepsIn, traceSteps } from "../support/every_step.ts";
import {
  failing,
  faultAt,
  OLD_KERNEL,
  pinRig,
  startPython,
  startReady,
  statusOf,
} from "../support/pins.ts";
import { rootTest } from "../support/rig.ts";
import { attempt, run, sh, until } from "../support/shell.ts";

const TREE = "mkdir -p data/backups/old; echo 1 >data/backups/old/first; echo disk >data/state";

async function withException(rig, options = {}, ...flags) {
  const pin = await pinRig(rig, { shared: true, ...options });
  await pin.sh(TREE);
  await rig.ok("pin", pin.directory, "--except", "data/backups", ...flags);
  return pin;
}

const files = (pin) => pin.sh("find . -type f | sort | xargs grep -H .");
const typeAt = async (pin, path) => (await pin.sh('findmnt -no FSTYPE -T "$1"', path)).trim();

for (const [type, prefix] of [["ext4", []], ["xfs", OLD_KERNEL], ["btrfs", []]]) {
  rootTest(`an exception stays on ${type}, and moves with its parent`, async (rig) => {
    const pin = await pinRig(rig, { type, shared: true });
    await pin.sh(TREE);
    const ok = async (...args) => {
      const { code, stdout, stderr } = await rig.ramcache(args, { prefix });
      assert.deepEqual({ code, stderr }, { code: 0, stderr: "" });
      return stdout;
    };
    assert.match(await ok("pin", pin.directory, "--except", "data/backups"), /stays on the disk/);
    await pin.sh(`head -c 80M /dev/zero >data/backups/large; rm data/backups/large
      echo 2 >data/backups/second; chmod 700 data/backups; echo ram >data/state
      mv data moved; mkdir -p data/backups; echo 3 >data/backups/third`);
    const { pins: [{ except, scratch }], warnings } = await statusOf(rig);
    assert.deepEqual([except, scratch, warnings], [[`${pin.directory}/moved/backups`], false, []]);

    const user = await startPython(rig, { setUp: "f = open(path)" }, `${except[0]}/second`);
    const busy = await rig.ramcache(["unpin", pin.directory], { prefix });
    assert.match(busy.stderr, /has "moved\/backups\/second" open/);
    assert.equal(busy.code, 75);
    await user.stop();
    assert.equal(await typeAt(pin, "moved/backups"), type);

    const view = await pin.manifest();
    await ok("unpin", pin.directory);
    assert.deepEqual(await pin.manifest(), view);
    await pin.sh("touch moved/backups/writable");
    pin.assertClean();
  });
}

rootTest("a power cut loses nothing in an exception, and finds no conflict there", async (rig) => {
  const pin = await withException(rig);
  await pin.sh("mv data moved; echo saved >moved/state");
  await rig.ok("sync");
  await pin.sh("echo 2 >moved/backups/second; mv moved/backups/old/first moved/backups");
  const expected = await files(pin);
  await pin.sh("echo lost >moved/state; mv moved lost");
  await pin.powerCut(undefined, { flushed: true });
  assert.match(await rig.ok("recover"), /from its last checkpoint/);
  assert.equal(await files(pin), expected);
  pin.assertClean();
});

rootTest("nothing that is done to the overlay can remove or change an exception", async (rig) => {
  const pin = await withException(rig);
  const script = `mount --bind "$0" "$1"; cd "$1"; mkdir empty
    ! echo 2 >data/backups/old/first && ! echo 2 >data/backups/new && ! mv data/backups out &&
    ! rm -r data && ! mv -T empty data && rmdir empty`;
  await run("unshare", "-m", "sh", "-c", script, pin.directory, rig.mkdir("bound"));
  await pin.sh("umount data/backups; ! rm -r data");
  await rig.ok("sync");
  assert.equal(await typeAt(pin, "data/backups"), "ext4");
  await rig.ok("unpin", "--all");
  assert.equal(await files(pin), "./data/backups/old/first:1\n");
  pin.assertClean();
});

rootTest("an exception is as read-only in a sandbox as the rest of its pin", async (rig) => {
  const pin = await pinRig(rig, { shared: true });
  await pin.sh(TREE);
  const sandbox = await startReady(rig, [
    ...["unshare", "-m", "--propagation", "slave", "sh", "-c"],
    ...['mount -o remount,bind,ro "$0"; echo ready; cat', pin.point],
  ]);
  await rig.ok("pin", pin.directory, "--except", "data/backups");
  const file = `${pin.directory}/data/backups/new`;
  const { stderr } = await attempt(["nsenter", "-m", "-t", `${sandbox.pid}`, "touch", file]);
  assert.match(stderr, /Read-only file system/);
  await rig.ok("unpin", "--all");
  await sandbox.stop();
  pin.assertClean();
});

rootTest("a scratch pin writes nothing, and ends as it began", async (rig) => {
  const pin = await withException(rig, {}, "--scratch", "--save");
  const change = (name) =>
    pin.sh(`head -c 8M /dev/urandom >scrap; rm data/state; echo kept >data/backups/${name}`);
  const bytes = await pin.bytesWrittenBy(async () => {
    await change("a");
    assert.match(await rig.ok("sync"), /is a scratch pin, so nothing in it is saved/);
    assert.match((await rig.ramcache(["status"])).stdout, /scratch: never saved/);
    assert.match(await rig.ok("unpin", "--all"), /again as it was before the pin/);
  });
  assert.ok(bytes < MiB, `${bytes} bytes`);

  await rig.ok("internal-start-pins");
  await change("b");
  await rig.ok("sync");
  await pin.powerCut(undefined, { flushed: true });
  await rig.ok("internal-start-pins");
  const { pins: [{ scratch, except }], warnings } = await statusOf(rig);
  assert.deepEqual([scratch, except, warnings], [true, [`${pin.directory}/data/backups`], []]);
  assert.doesNotMatch((await rig.ramcache(["status"])).stdout, /Went back/);
  assert.match(await rig.ok("pin", pin.directory), /already pinned.\nIt is a scratch pin/);
  await rig.ok("unpin", "--all");
  assert.equal(
    await files(pin),
    "./data/backups/a:kept\n./data/backups/b:kept\n./data/backups/old/first:1\n./data/state:disk\n",
  );

  await rig.ok("unpin", "--save", pin.directory);
  await rig.ok("pin", "--scratch", "--copy", pin.directory);
  await pin.sh("rm -r data");
  await rig.ok("unpin", "--all");
  assert.equal(pin.read("data/state"), "disk\n");
  pin.assertClean();
});

for (const scratch of [false, true]) {
  rootTest(`a pin that is emptied keeps its exception, and scratch: ${scratch}`, async (rig) => {
    const flags = scratch ? ["--scratch"] : [];
    const pin = await withException(rig, { area: "32M", keeper: true }, ...flags);
    await pin.sh("mv data moved; echo 2 >moved/backups/second; head -c 25M /dev/urandom >large.gz");
    const { pins: [now] } = await until("it is emptied", async () => {
      const status = await statusOf(rig);
      return status.pins[0]?.data_bytes < MiB && status.pins[0].except.length > 0 && status;
    });
    const place = scratch ? "data/backups" : "moved/backups";
    assert.deepEqual([now.scratch, now.except], [scratch, [`${pin.directory}/${place}`]]);
    assert.equal(pin.read(`${place}/second`), "2\n");
    await rig.ok("unpin", "--all");
    assert.equal(existsSync(`${pin.directory}/large.gz`), !scratch);
  });
}

rootTest(`an exception outlasts a kill at each mount, and at ${CHOSEN_STEPS}`, async (rig) => {
  const pin = await pinRig(rig, { shared: true, keeper: false });
  const pinning = ["pin", pin.directory, "--except", "data/backups"];
  const log = rig.path("trace");
  for (const args of [pinning, ["unpin", pin.directory]]) {
    const prepare = async () => {
      await pin.sh(`rm -rf ./*; ${TREE}`);
      if (args === pinning) return "data";
      await rig.ok(...pinning);
      await pin.sh("mv data moved; echo 2 >moved/backups/second");
      return "moved";
    };
    await prepare();
    await rig.ramcache(args, { prefix: traceSteps(log) });
    await rig.ok("unpin", "--all");
    const steps = stepsIn(Deno.readTextFileSync(log));
    const mounts = steps.filter(({ call, line }) => /mount/.test(call) && /backups/.test(line));
    const next = mounts.map((step) => steps[steps.indexOf(step) + 1]);
    assert.ok(mounts.length > 0);
    for (const { call, nth } of new Set([...mounts, ...next, ...chooseSteps(steps, 1)])) {
      const parent = await prepare();
      const expected = await files(pin);
      await rig.ramcache(args, { prefix: faultAt(call, nth) });
      await rig.ok("recover");
      assert.equal(await typeAt(pin, `${parent}/backups`), "ext4", `${args[0]}: ${call} ${nth}`);
      await rig.ok("unpin", "--all");
      assert.equal(await files(pin), expected, `${args[0]}: ${call} ${nth}`);
      pin.assertClean();
    }
  }
});

rootTest("an exception that cannot be one is refused, and nothing is pinned", async (rig) => {
  const pin = await pinRig(rig);
  const { directory } = pin;
  await pin.sh(`${TREE}; ln -s / link`);
  for (const name of [directory, pin.point, "..", `${directory}/link`]) {
    const { code, stderr } = await rig.ramcache(["pin", directory, "--except", name]);
    assert.match(stderr, /is not inside a directory that is being pinned/);
    assert.equal(code, 2);
  }
  for (const name of ["none", "data/state", "link"]) {
    await failing(rig, ["pin", directory, "--except", name], /its exception .* is not a directory/);
  }
  await failing(rig, ["pin", "--copy", directory, "--except", "data"], /can have no exceptions/);
  assert.equal((await rig.ramcache(["pin", "--scratch", "--interval=1m", directory])).code, 2);

  const check = async (except) => {
    rig.configure({ write_cache: { pinned_paths: [{ path: directory, except }] } });
    const { stdout, stderr } = await rig.ramcache(["config", "check"]);
    return stdout + stderr;
  };
  assert.match(await check(["../beside"]), /except: expected a directory inside "path"/);
  assert.match(await check([`${directory}/none`]), /its exception .* is not a directory/);
  pin.assertClean();
});

rootTest("a directory in /usr can be pinned unless a package owns a file in it", async (rig) => {
  const pin = await pinRig(rig, { keeper: false });
  await pin.sh(`mkdir -p share/app/data share/app/code lib/dpkg/info lib/pacman/local/other-1.0-1
    touch share/app/code/main share/app/data/db
    printf '/usr/share/app/%s\\n' data code code/main >lib/dpkg/info/app.list`);
  const inPlace = (script) => ({
    prefix: ["unshare", "-m", "sh", "-ec"].concat(
      `mount --bind "$0/share" /usr/share; mount --bind "$0/lib" /var/lib; ${script}`,
      pin.directory,
    ),
  });
  const owned = /"\/usr\/share\/app\/code\/main" belongs to the package app\./;
  await failing(rig, ["pin", "/usr/share/app"], owned, inPlace('exec "$@"'));
  const both = `"$@" pin /usr/share/app/data; echo new >/usr/share/app/data/db; "$@" unpin --all
    "$@" pin /usr/share/app --except code; "$@" unpin --all`;
  const { code, stderr } = await rig.ramcache([], inPlace(both));
  assert.equal(code, 0, stderr);
  assert.equal(pin.read("share/app/data/db"), "new\n");

  await pin.sh("printf '%%FILES%%\\nusr/share/app/data/db\\n' >lib/pacman/local/other-1.0-1/files");
  await failing(rig, ["pin", "/usr/share/app/data"], /package other-1.0-1/, inPlace('exec "$@"'));

  await pin.sh("rm -r lib/pacman; mkdir lib/rpm");
  const spec = (ghost) =>
    `Name: app${ghost.length}\nVersion: 1\nRelease: 1\nSummary: -\nLicense: -\nBuildArch: noarch\n` +
    `%description\n%install\ninstall -D /dev/null %{buildroot}/usr/share/app/data/db\n` +
    `%files\n${ghost} /usr/share/app/data/db\n`;
  const rpmHome = rig.mkdir("rpm");
  Deno.writeTextFileSync(`${rpmHome}/.rpmmacros`, `%_dbpath ${pin.directory}/lib/rpm\n`);
  for (const ghost of ["%ghost", ""]) {
    Deno.writeTextFileSync(`${rpmHome}/app.spec`, spec(ghost));
    await sh(
      'cd "$1"; export HOME=$1; rpmbuild -bb app.spec; rpm -i --justdb --nodeps --force rpmbuild/RPMS/*/*',
      rpmHome,
    );
    const options = { ...inPlace('"$@"; "$1" unpin --all'), env: { HOME: rpmHome } };
    const { code, stderr } = await rig.ramcache(["pin", "/usr/share/app/data"], options);
    assert.equal(code, ghost ? 0 : 1, stderr);
    if (!ghost) assert.match(stderr, /belongs to the package app0/);
  }
});
