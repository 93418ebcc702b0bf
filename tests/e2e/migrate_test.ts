import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { SAMPLES } from "../support/other_tools.ts";
import { failing, keepersOf, pinRig } from "../support/pins.ts";
import { rootTest, test } from "../support/rig.ts";
import { run } from "../support/shell.ts";
import { writeTree } from "../support/tree.ts";

/** A prefix under which these files are all that /etc holds. */
function withEtc(rig, files) {
  writeTree(rig.mkdir("etc"), files);
  return ["unshare", "-m", "sh", "-ec", 'mount --bind "$0" /etc; exec "$@"', rig.path("etc")];
}

const text = (rig) => Deno.readTextFileSync(rig.env.RAMCACHE_CONFIG);

rootTest("migrate finds every tool, shows the result, and only ever adds", async (rig) => {
  const prefix = withEtc(rig, {
    ...Object.fromEntries(Object.entries(SAMPLES).map(([name, { text }]) => [name, text])),
    "rampipe-state.json":
      '{ "/srv/projects": { "type": "overlay" }, "/srv/notes": { "type": "move" } }',
  });
  const before = '{\n  // mine\n  "priority_paths": ["/opt"]\n}\n';
  rig.configure(before);
  const { stdout: preview } = await rig.ramcache(["migrate", "--dry-run"], { prefix });
  assert.equal(text(rig), before);
  for (const { tool } of Object.values(SAMPLES)) {
    assert.match(
      preview,
      new RegExp(`^${tool}, from /etc/.*\n  No equivalent:\n(  .*\n)+  To turn it off, `, "m"),
    );
  }
  assert.match(preview, /\/usr\/lib: ramcache does not pin a system directory/);
  assert.match(preview, /nginx: the pin of "\/srv\/logs" covers it/);

  const { stdout, code } = await rig.ramcache(["migrate"], { prefix });
  assert.equal(code, 0);
  assert.ok(stdout.startsWith(preview.replace("Would save", "Saved")));
  const { priority_paths, write_cache } = JSON.parse(await rig.ok("config", "show"));
  assert.deepEqual(write_cache.pinned_paths, [
    ...["logs", "voilà", "db", "rrd cache", "spool", "my http", "graphs"].map((name) =>
      `/srv/${name}`
    ),
    { path: "/srv/projects", sync_interval_seconds: 60 },
    { path: "/srv/notes", copy: true, sync_interval_seconds: 60 },
    "/var/log",
    "/srv/rrd",
    { path: "/srv/tmp", scratch: true },
    { path: "/srv/apt", scratch: true },
    "/srv/typo",
  ]);
  assert.deepEqual(priority_paths, ["/opt", "/srv/index", ...SAMPLES["memlockd.cfg"].priorities]);
  const after = text(rig);
  assert.match(after, /\/\/ mine/);
  assert.match((await rig.ramcache(["migrate"], { prefix })).stdout, /nothing to add/);
  assert.equal(text(rig), after);
});

test("a file that is named is read and never run, and its size carries over", async (rig) => {
  const [file, trace] = [rig.path("old.txt"), rig.path("trace")];
  Deno.writeTextFileSync(
    file,
    `touch ${trace}\nSIZE=20M\nPATH_DISK="/var/log/;$(touch ${trace})"\n`,
  );
  await failing(rig, ["migrate", file, rig.path("none")], /No such file/);
  assert.doesNotMatch(text(rig), /pinned_paths/);
  assert.match(await rig.ok("migrate", file), /it was not run[^]*only a shell could tell/);
  assert.deepEqual(JSON.parse(text(rig)).write_cache, {
    pinned_paths: ["/var/log"],
    tmpfs_size: "40M",
  });
  assert.ok(!existsSync(trace));
});

rootTest(
  "pin refuses what another tool manages, or will at the next boot, until it is off",
  async (rig) => {
    const { directory } = await pinRig(rig);
    const link = "systemd/system/sysinit.target.wants/log2ram.service";
    const prefix = withEtc(rig, { "log2ram.conf": `PATH_DISK=${directory}\n`, [link]: "" });
    const refusal =
      /log2ram manages it.*ramcache migrate.*systemctl disable log2ram.service` and reboot/;
    await failing(rig, ["pin", directory], refusal, { prefix });
    await run("mount", "-t", "tmpfs", "log2ram", directory);
    await rig.ramcache(["migrate"], { prefix });
    Deno.removeSync(rig.path("etc", link)); // as systemctl disable does
    await failing(rig, ["pin", directory], refusal, { prefix });
    await run("umount", directory); // as the reboot does
    assert.match(
      (await rig.ramcache(["internal-start-pins"], { prefix })).stderr,
      /Pinned .* \(it is in pinned_paths\)/,
    );
    // The pin lies in that prefix's mount namespace, which its keeper keeps alive.
    const inside = ["nsenter", "--mount", `--target=${keepersOf(rig)[0]}`];
    assert.equal((await rig.ramcache(["unpin", "--all"], { prefix: inside })).code, 0);
  },
);

const saved = (rig) => JSON.parse(text(rig)).write_cache;

async function migrateFile(rig, name, content) {
  rig.configure({});
  Deno.writeTextFileSync(rig.path(name), content);
  return await rig.ok("migrate", rig.path(name));
}

test("what a directory could hold carries over, and not what that took compressed", async (rig) => {
  const said = await migrateFile(rig, "ztab", "log zstd 20M 60M /var/log /log.bind\n");
  assert.match(said, /mem_limit 20M for \/var\/log: .* the size before compression carries over/);
  assert.equal(saved(rig).tmpfs_size, "60M");
  await migrateFile(rig, "log2ram.conf", "SIZE=40M\nZL2R=true\nLOG_DISK_SIZE=100M\n");
  assert.equal(saved(rig).tmpfs_size, "100M");
  await migrateFile(rig, "log2ram.conf", "SIZE=40M\nZL2R=false\nLOG_DISK_SIZE=100M\n");
  assert.equal(saved(rig).tmpfs_size, "40M");
  const partly = await migrateFile(
    rig,
    "folder2ram.conf",
    "tmpfs\t/srv/a\tsize=9M\ntmpfs\t/srv/b\n",
  );
  assert.match(
    partly,
    /Its capacity of 9.0 MiB: all pins share write_cache.tmpfs_size, which stays/,
  );
});

test("a scratch pin is never put around a directory that is saved", async (rig) => {
  const yaml = 'tmpfs_size: "64M"\npaths: |\n  /srv/cache = drop\n  /srv/cache/db = flush\n';
  assert.match(
    await migrateFile(rig, "config.yaml", yaml),
    /Dropping \/srv\/cache: a directory in/,
  );
  assert.deepEqual(saved(rig), { pinned_paths: ["/srv/cache"], tmpfs_size: "64M" });
});

rootTest("DietPi's present settings count, and its passwords are not shown", async (rig) => {
  const first = "AUTO_SETUP_GLOBAL_PASSWORD=sesame\nAUTO_SETUP_LOGGING_INDEX=-1\n" +
    "AUTO_SETUP_RAMLOG_MAXSIZE=70\n";
  assert.match(await migrateFile(rig, "copy", first), /Clearing the logs every hour: a pin keeps/);
  assert.deepEqual(saved(rig), { pinned_paths: ["/var/log"], tmpfs_size: "70M" });

  rig.configure({});
  writeTree(rig.mkdir("boot"), { "dietpi.txt": first, "dietpi/.installed": "INDEX_LOGGING=-2\n" });
  const prefix = [
    ...withEtc(rig, { fstab: "tmpfs /var/log tmpfs noatime,size=200M,nodev\n" }),
    ...["sh", "-ec", 'mount --bind "$0" /boot; exec "$@"', rig.path("boot")],
  ];
  const { stdout } = await rig.ramcache(["migrate"], { prefix });
  assert.match(
    stdout,
    /DietPi-RAMlog, from \/boot\/dietpi.txt[^]*logfile_storage[^]*uninstall 103/,
  );
  assert.doesNotMatch(stdout, /sesame/);
  assert.deepEqual(saved(rig), { pinned_paths: ["/var/log"], tmpfs_size: "200M" });
  Deno.writeTextFileSync(rig.path("boot/dietpi/.installed"), "INDEX_LOGGING=-3\n");
  assert.match((await rig.ramcache(["migrate"], { prefix })).stdout, /Found no settings/);
});

rootTest("profile-sync-daemon's browsers become pins of their profiles", async (rig) => {
  writeTree(rig.mkdir("home"), {
    "ann/.config/psd/psd.conf": "BROWSERS=(firefox vivaldi)\nUSE_OVERLAYFS=yes\n",
    "ann/.config/chromium/Local State": "",
    "ann/.mozilla/firefox/profiles.ini": "[Profile0]\nPath=x1.work\n[Profile1]\nPath=/var/tmp\n",
    "bob/.config/psd/psd.conf": "#BROWSERS=()\n",
    "bob/.config/chromium/Local State": "",
  });
  // While the daemon runs, a profile is a link to its copy in RAM.
  Deno.symlinkSync(rig.mkdir("ram"), rig.path("home/ann/.mozilla/firefox/x1.work"));
  const prefix = [
    ...withEtc(rig, {}),
    ...["sh", "-ec", 'mount --bind "$0" /home; exec "$@"', rig.path("home")],
  ];
  const { stdout } = await rig.ramcache(["migrate"], { prefix });
  assert.match(stdout, /vivaldi: it has no profile in ~\/.config\/vivaldi/);
  assert.match(stdout, /\/var\/tmp: it is outside the home directory/);
  assert.deepEqual(saved(rig).pinned_paths, [
    "/home/ann/.mozilla/firefox/x1.work",
    "/home/bob/.config/chromium",
  ]);
  const said = await migrateFile(rig, "copy", 'BROWSERS="firefox chromium"\n');
  assert.match(said, /give ~\/.mozilla\/firefox and ~\/.config\/chromium to/);
});
