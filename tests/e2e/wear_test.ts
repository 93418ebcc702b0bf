// `ramcache wear` without a controller.
import assert from "node:assert/strict";
import { MiB } from "../support/controller.ts";
import { startPython } from "../support/pins.ts";
import { rootTest, test } from "../support/rig.ts";
import { AS_NOBODY, run, sh, sleep } from "../support/shell.ts";
import { reportOn, startLoad, wear } from "../support/wear.ts";

const DAY_SECONDS = 86_400;

function countersOf({ device }) {
  const fields = Deno.readTextFileSync(`/sys/block/${device.slice(5)}/stat`).trim().split(/ +/);
  return { bytes: fields[6] * 512, flushes: Number(fields[15]) };
}

const QUIET_EXT4 = { mkfs: ["-E", "lazy_itable_init=0,lazy_journal_init=0"] };
const FILESYSTEMS = {
  "ext4": (rig) => rig.disk(QUIET_EXT4),
  "XFS": (rig) => rig.disk({ type: "xfs" }),
  "a compressed btrfs subvolume": async (rig) => {
    const disk = await rig.disk({ type: "btrfs", options: "compress" });
    await run("btrfs", "subvolume", "create", `${disk.point}/volume`);
    await run("mount", "-o", "subvol=volume,compress", disk.device, rig.mkdir("home"));
    await run("umount", disk.point);
    return { ...disk, point: rig.path("home") };
  },
};

rootTest("it ranks by what reaches the disk, and explains nearly all of that", async (rig) => {
  const disks = {};
  for (const [name, makeDisk] of Object.entries(FILESYSTEMS)) {
    const disk = disks[name] = await makeDisk(rig);
    await run("sync", "-f", disk.point);
    await startLoad(rig, "database", `${disk.point}/app`);
    await startLoad(rig, "chatter", `${disk.point}/chatter`);
  }
  const [json, text, metrics] = await Promise.all(
    [["--json"], [], ["--prometheus"]].map((more) => wear(rig, ["--seconds", "6", ...more])),
  );
  for (const [name, disk] of Object.entries(disks)) {
    const { total, unexplained, directories } = reportOn(disk, json);
    const shown = `${name}: ${text}`;
    assert.deepEqual(directories.map(({ path }) => path), [
      `${disk.point}/app`,
      `${disk.point}/chatter`,
    ]);
    assert.match(directories[0].writers[0].name, /^python|\.service$/);
    for (const unit of ["bytes_per_day", "flushes_per_day"]) {
      assert.ok(directories[0][unit] > 0.7 * total[unit], shown);
      assert.ok(unexplained[unit] < 0.1 * total[unit], shown);
      assert.match(
        metrics,
        new RegExp(`^ramcache_wear_directory_${unit}.*${disk.point}/app"`, "m"),
      );
    }
    assert.match(text, new RegExp(`iB +\\d+% +[\\d,]+ +\\d+% +${disk.point}/app +\\w`));
  }
  assert.ok(text.includes(`sudo mount -o remount,noatime ${disks.XFS.point},`), text);
  assert.ok(text.includes(`sudo mount -o remount,commit=60 ${disks.ext4.point},`), text);
  assert.ok(!text.includes(`commit=60 ${disks.XFS.point}`), text);
});

rootTest("its total is the device's, and what has no path is unexplained", async (rig) => {
  const disk = await rig.disk({ ...QUIET_EXT4, size: "100M", options: "noatime,commit=60" });
  await sh('cd "$1"; mkdir direct mapped late covered', disk.point);
  using hidden = Deno.createSync(`${disk.point}/covered/file`);
  await run("mount", "-t", "tmpfs", "none", `${disk.point}/covered`);
  const mapper = await startPython(rig, {
    setUp:
      "f = open(path, 'w+b'); f.write(bytes(2 << 20)); f.flush(); m = mmap.mmap(f.fileno(), 0)",
    end: "m[:] = os.urandom(2 << 20); m.flush()",
  }, `${disk.point}/mapped/file`);
  await run("sync", "-f", disk.point);
  const before = countersOf(disk);
  const measuring = wear(rig, ["--seconds", "9", "--json"]);
  await sleep(5000);
  await mapper.stop();
  hidden.writeSync(new Uint8Array(5 * MiB));
  await sh(
    `cd "$1"; dd if=/dev/zero of=direct/file bs=1M count=3 oflag=direct
     head -c 4M /dev/zero >late/file; sync -f .`,
    disk.point,
  );
  const json = await measuring;
  const { total, unexplained, directories, causes } = reportOn(disk, json);
  const days = JSON.parse(json).seconds / DAY_SECONDS;
  const bytes = countersOf(disk).bytes - before.bytes;
  assert.ok(Math.abs(total.bytes_per_day * days / bytes - 1) < 0.06, `${bytes} bytes: ${json}`);
  const mebibytes = (part) => Math.round(part.bytes_per_day / total.bytes_per_day * bytes / MiB);
  assert.deepEqual(
    directories.slice(0, 3).map((it) => [it.path.slice(disk.point.length), mebibytes(it)]).sort(),
    [["/direct", 3], ["/late", 4], ["/mapped", 2]],
  );
  assert.equal(mebibytes(unexplained), 5);
  assert.deepEqual(causes, []);
});

rootTest("on a card without a write cache, each fsync counts as a flush", async (rig) => {
  const disk = await rig.disk(QUIET_EXT4);
  const setting = `/sys/block/${disk.device.slice(5)}/queue/write_cache`;
  rig.defer(() => Deno.writeTextFileSync(setting, "write back"));
  Deno.writeTextFileSync(setting, "write through");
  await startLoad(rig, "database", `${disk.point}/app`);
  const before = countersOf(disk);
  const report = reportOn(disk, await wear(rig, ["--seconds", "2", "--json"]));
  assert.equal(countersOf(disk).flushes, before.flushes);
  assert.equal(report.has_write_cache, false);
  assert.ok(report.directories[0].flushes_per_day > DAY_SECONDS / 2);
  assert.equal(report.total.flushes_per_day, report.directories[0].flushes_per_day);
});

rootTest("it names a container's log, and shows no path to anyone but root", async (rig) => {
  const disk = await rig.disk(QUIET_EXT4);
  const home = `${disk.point}/docker/containers/${"ab".repeat(32)}`;
  await sh(`mkdir -p "$1"; echo '{"Name":"/web"}' >"$1/config.v2.json"`, home);
  const loop = "open(path, 'a').write('line'); time.sleep(0.1)";
  await startPython(rig, { loop }, `${home}/${"ab".repeat(32)}-json.log`);
  await startLoad(rig, "database", `${disk.point}/se"cret\x1b`);
  const [asRoot, asNobody, json] = await Promise.all([
    wear(rig, ["--seconds", "2"]),
    wear(rig, ["--seconds", "2"], AS_NOBODY),
    wear(rig, ["--seconds", "2", "--json"], AS_NOBODY),
  ]);
  assert.match(
    asRoot,
    /The container web has a log of its own.*\n.*docker run --log-driver journald/,
  );
  assert.ok(asRoot.includes('se"cret') && !asRoot.includes("\x1b"), asRoot);
  assert.match(asNobody, new RegExp(`^${disk.device.slice(5)} .* flushes a day$`, "m"));
  assert.doesNotMatch(asNobody + json, /cret|docker/);
  assert.ok(reportOn(disk, json).total.flushes_per_day > 0);
});

test("it refuses a time that makes no sense", async (rig) => {
  for (const seconds of ["0", "soon", "1e9", "86401"]) {
    const { code, stderr } = await rig.ramcache(["wear", "--seconds", seconds]);
    assert.match(stderr, /--seconds: expected/);
    assert.equal(code, 2);
  }
});
