// Installs into images. Installs on a running machine are in tests/system.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { PYTHON_CONTROLLER } from "../support/python_controller.ts";
import { RAMCACHE, rootTest, test } from "../support/rig.ts";
import { AS_NOBODY, attempt, run, until } from "../support/shell.ts";
import { listTree, writeTree } from "../support/tree.ts";

const CONFIG = "etc/ramcache-controller/config.jsonc";
const RECORD = "var/lib/ramcache-controller/install.json";
const SYSCTLS = "etc/sysctl.d/90-ramcache.conf";
const UNIT = "etc/systemd/system/ramcache-controller.service";
const read = (root, name) => Deno.readTextFileSync(`${root}/${name}`);

function image(rig, files = {}) {
  const root = rig.mkdir('an image\'s "root"');
  writeTree(root, { "etc/hostname": "image\n", "usr/local/bin/other": "", ...files });
  return root;
}

async function refused(rig, root, code, message, options = {}) {
  const before = await listTree(root);
  const outcome = await rig.ramcache(["install", "--root", root], options);
  assert.match(outcome.stderr, message);
  assert.equal(outcome.code, code);
  assert.deepEqual(await listTree(root), before);
}

test("install fills an image whatever the umask, and --purge leaves it as it was", async (rig) => {
  const root = image(rig);
  const before = await listTree(root);
  const prefix = ["sh", "-c", 'umask 077 && exec "$@"', "sh"];
  assert.equal((await rig.ramcache(["install", "--root", root], { prefix })).code, 0);

  await run("cmp", RAMCACHE, `${root}/usr/local/bin/ramcache`);
  assert.match(await run(`${root}/usr/local/bin/ramcache`, "--version"), /^ramcache \d/);
  for (const kind of ["hibernate", "hybrid-sleep", "suspend-then-hibernate"]) {
    Deno.lstatSync(`${root}/etc/systemd/system/${kind}.target.wants/ramcache-hibernate.service`);
  }
  const wanted = "etc/systemd/system/multi-user.target.wants/ramcache-controller.service";
  assert.equal(Deno.readLinkSync(`${root}/${wanted}`), `/${UNIT}`);
  assert.match(read(root, SYSCTLS), /^fs.inotify.max_user_watches = 1048576$/m);
  const closed = await run("find", root, "!", "-perm", "-o=r", "-printf", "%P\n");
  assert.equal(closed, "var/lib/ramcache-controller\n");
  await rig.ok("--config", `${root}/${CONFIG}`, "config", "check");

  await rig.ok("uninstall", "--root", root, "--purge");
  assert.deepEqual(await listTree(root), before);
  assert.match(await rig.ok("uninstall", "--root", root), /not installed/);
});

test("--dry-run prints just what a real run does, and does none of it", async (rig) => {
  const root = image(rig, PYTHON_CONTROLLER);
  for (const command of ["install", "uninstall"]) {
    const before = await listTree(root);
    const foretold = (await rig.ok(command, "--root", root, "--dry-run")).split("\n").slice(1, -1);
    assert.deepEqual(await listTree(root), before);
    const done = (await rig.ok(command, "--root", root)).split("\n\n")[0].split("\n");
    assert.deepEqual(foretold, done);
    assert.ok(done.length > 8);
  }
});

test("an upgrade and an uninstall keep the config and the history", async (rig) => {
  const root = image(rig);
  await rig.ok("install", "--root", root);
  const mine = { [CONFIG]: '{"max_locked_bytes": "1G"}', "var/lib/ramcache-controller/usage": "u" };
  writeTree(root, { ...mine, "usr/local/bin/ramcache": "an older release" });
  const changes = (await rig.ok("install", "--root", root)).match(/^(Write|Replace|Link).*/gm);
  assert.deepEqual(changes, [`Replace ${root}/usr/local/bin/ramcache`]);
  assert.match(await rig.ok("uninstall", "--root", root), /Kept the config.*\nKept the history/);
  for (const [name, text] of Object.entries(mine)) assert.equal(read(root, name), text);
  assert.ok(!existsSync(`${root}/${UNIT}`) && !existsSync(`${root}/${RECORD}`));
});

test("install takes over from the Python controller, but not a file of the owner's", async (rig) => {
  const own = { "etc/sysctl.d/99-cache-aggressive.conf": "vm.vfs_cache_pressure=50\n" };
  const root = image(rig, { ...PYTHON_CONTROLLER, ...own });
  const output = await rig.ok("install", "--root", root);
  assert.match(output, /Took over.*\n.*config\.json\n.*no effect: base_target_ratio/);
  assert.match(
    output,
    /Left vm.vfs_cache_pressure alone: .*99-cache-aggressive.conf sets it to 50/,
  );
  assert.match(read(root, UNIT), /^ExecStart=\/usr\/local\/bin\/ramcache run$/m);
  assert.deepEqual(read(root, SYSCTLS).match(/^\w\S+/gm), ["fs.inotify.max_user_watches"]);
  for (const gone of [CONFIG, "opt/ramcache-controller", "etc/sysctl.d/99-ramcache-inotify.conf"]) {
    assert.ok(!existsSync(`${root}/${gone}`), gone);
  }
  assert.ok(existsSync(`${root}/etc/sysctl.d/99-cache-aggressive.conf`));
});

test("an image's symlinks lead where they would once it boots, never out of it", async (rig) => {
  const root = image(rig);
  const outside = rig.mkdir("outside");
  Deno.symlinkSync(outside, `${root}/usr/local/share`);
  Deno.symlinkSync("../../../outside", `${root}/etc/sysctl.d`);
  const before = await listTree(root);
  await rig.ok("install", "--root", root);
  assert.deepEqual(await listTree(outside), []);
  assert.ok(existsSync(`${root}${outside}/man/man1/ramcache.1`));
  assert.ok(existsSync(`${root}/outside/90-ramcache.conf`));
  await rig.ok("uninstall", "--root", root, "--purge");
  assert.deepEqual(await listTree(root), before);
});

const OBSTACLES = [
  [{ [CONFIG]: '{\n"max_locked_bytes": "lots"}' }, 2, /config.jsonc:2: max_locked_bytes/],
  [{ [RECORD]: '{"version": 2}' }, 1, /install.json": it has format version 2/],
  [{ [`${SYSCTLS}/file`]: "" }, 1, /90-ramcache.conf": it is a directory/],
  [{ "etc/systemd": "" }, 1, /etc\/systemd": Not a directory/],
];
for (const [files, code, message] of OBSTACLES) {
  test(`install changes nothing when it finds ${Object.keys(files)} unfit`, async (rig) => {
    await refused(rig, image(rig, files), code, message);
  });
}

test("install does not unmask the service", async (rig) => {
  const root = image(rig, { "etc/systemd/system/other": "" });
  Deno.symlinkSync("/dev/null", `${root}/${UNIT}`);
  await refused(rig, root, 1, /masked. Run: sudo systemctl unmask/);
});

rootTest("install changes nothing on a full or read-only disk", async (rig) => {
  const root = image(rig);
  await run("mount", "-t", "tmpfs", "-o", "size=8M", "small", `${root}/usr/local`);
  await refused(rig, root, 1, /usr\/local" has 8.0 MiB free, and needs/);
  await run("mount", "-o", "remount,ro", `${root}/usr/local`);
  await refused(rig, root, 1, /usr\/local": Read-only file system/);
});

rootTest("without root or systemd, install says what to do instead", async (rig) => {
  await run("cp", RAMCACHE, rig.path("ramcache"));
  for (const command of ["install", "uninstall"]) {
    const { code, stderr } = await attempt([...AS_NOBODY, rig.path("ramcache"), command]);
    assert.deepEqual([code, /takes root.*sudo/.test(stderr)], [1, true], stderr);
  }
  const prefix = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs empty /run && exec "$@"', "sh"];
  const { code, stderr } = await rig.ramcache(["install", "--dry-run"], { prefix });
  assert.match(stderr, /systemd is not running.*ramcache run.*--root DIR/);
  assert.equal(code, 1);
});

rootTest("uninstall waits for a controller that was started by hand", async (rig) => {
  rig.spawn([RAMCACHE, "run"], { stderr: "null" });
  await until("it is up", async () => (await rig.ramcache(["status"])).code === 0);
  const standardPlace =
    'mount -t tmpfs empty /run && ln -s "$0" /run/ramcache-controller && exec "$@"';
  const prefix = ["unshare", "--mount", "sh", "-c", standardPlace, rig.path("run")];
  const { code, stderr } = await rig.ramcache(["uninstall", "--dry-run"], { prefix });
  assert.match(stderr, /a controller is running that is not the service/);
  assert.equal(code, 75);
});

test("an empty --root is not taken for this machine", async (rig) => {
  for (const command of ["install", "uninstall"]) {
    assert.equal((await rig.ramcache([command, "--dry-run", "--root", ""])).code, 2);
  }
});

test("uninstall clears a half-finished install with a broken config and record", async (rig) => {
  const broken = { [CONFIG]: "{{{", [RECORD]: '{"vers' };
  const root = image(rig, { ...broken, [UNIT]: "", "usr/local/bin/.ramcache.812.tmp": "half" });
  const { code, stderr } = await rig.ramcache(["uninstall", "--root", root]);
  assert.match(stderr, /warning: .*install.json": it is damaged/);
  assert.equal(code, 0);
  const files = (await run("find", root, "-type", "f", "-printf", "%P\n")).trim().split("\n");
  assert.deepEqual(files.sort(), ["etc/hostname", CONFIG, "usr/local/bin/other", RECORD]);
});

rootTest(
  "a purge removes nothing from a filesystem that is mounted among its files",
  async (rig) => {
    const root = image(rig, { [CONFIG]: "{}" });
    const [elsewhere, point] = [rig.mkdir("elsewhere"), `${root}/etc/ramcache-controller/mounted`];
    writeTree(elsewhere, { file: "kept" });
    Deno.mkdirSync(point);
    await run("mount", "--bind", elsewhere, point);
    const { code, stderr } = await rig.ramcache(["uninstall", "--purge", "--root", root]);
    assert.match(stderr, /mounted": something is mounted there/);
    assert.equal(code, 1);
    assert.equal(read(elsewhere, "file"), "kept");
  },
);

test("install finishes when its output is closed", async (rig) => {
  const root = image(rig);
  await run("sh", "-c", '"$0" install --root "$1" | true', RAMCACHE, root);
  assert.ok(existsSync(`${root}/${UNIT}`));
});

test("--directories adds to its setting, in a new config and in one that exists", async (rig) => {
  const root = image(rig);
  assert.match(
    await rig.ok("install", "--root", root, "--directories", "/srv/films/"),
    /no content/,
  );
  await rig.ok("install", "--root", root, "--directories", "/music", "--directories", "/srv/films");
  const shown = await rig.ok("--config", `${root}/${CONFIG}`, "config", "show");
  assert.match(shown, /"directory_cache_paths": \[\s*"\/srv\/films",\s*"\/music"\s*\]/);
  const { code, stderr } = await rig.ramcache(["install", "--root", root, "--directories", "x"]);
  assert.equal(code, 2);
  assert.match(stderr, /--directories: expected an absolute path/);
});

test("--auto-pin adds to the setting, and keeps the rest of the config", async (rig) => {
  const root = image(rig);
  const roots = async () => {
    const shown = await rig.ok("--config", `${root}/${CONFIG}`, "config", "show");
    return JSON.parse(/"auto_pin_roots": (\[[^\]]*\])/.exec(shown)[1]);
  };
  const install = (...paths) =>
    rig.ramcache(["install", "--root", root, ...paths.flatMap((path) => ["--auto-pin", path])]);
  assert.match((await install("/srv/", '/a "b"')).stdout, /a power cut loses/);
  assert.deepEqual(await roots(), ["/srv", '/a "b"']);
  Deno.chmodSync(`${root}/${CONFIG}`, 0o600);
  await install("/srv", "/home/pi");
  assert.deepEqual(await roots(), ["/srv", '/a "b"', "/home/pi"]);
  assert.match(read(root, CONFIG), /\/\/ "pinned_paths"/);
  assert.equal(Deno.statSync(`${root}/${CONFIG}`).mode & 0o777, 0o600);

  assert.match((await install("srv")).stderr, /--auto-pin: expected an absolute path, got "srv"/);
  const twice = '{ "write_cache": {}, "write_cache": {} }';
  writeTree(root, { [CONFIG]: twice });
  await install("/srv");
  assert.deepEqual(await roots(), ["/srv"]);
});

test("install neither replaces nor shadows another nocache", async (rig) => {
  const [root, name] = [image(rig), "usr/local/bin/nocache"];
  await rig.ok("install", "--root", root);
  assert.ok(existsSync(`${root}/${name}`));
  writeTree(root, { "usr/bin/nocache": "the distribution's" });
  await rig.ok("install", "--root", root);
  assert.ok(!existsSync(`${root}/${name}`));

  Deno.renameSync(`${root}/usr/bin/nocache`, `${root}/${name}`);
  for (const command of ["install", "uninstall"]) await rig.ok(command, "--root", root);
  assert.equal(read(root, name), "the distribution's");
});
