import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { metrics } from "../../lib/protocol/metrics/status_metrics.ts";
import { MiB, startController } from "../support/controller.ts";
import { pinned, pinRig } from "../support/pins.ts";
import { promtool } from "../support/promtool.ts";
import { PROJECT, RAMCACHE, rootTest, test } from "../support/rig.ts";
import { run, sh, until } from "../support/shell.ts";
import { writeTree } from "../support/tree.ts";

async function assertWellFormed(rig, text) {
  Deno.writeTextFileSync(rig.path("metrics"), text);
  await sh('"$1" check metrics <"$2"', await promtool(), rig.path("metrics"));
}

function lockTwoFiles(rig) {
  writeTree(rig.path("data"), { a: "a", b: "b" });
  rig.spawn([RAMCACHE, "run"], { stderr: "null" });
  return until(
    "both are locked",
    async () => {
      const status = JSON.parse((await rig.ramcache(["status", "--json"])).stdout);
      return status.locked_files === 2 && status.state === "steady" && status;
    },
    undefined,
    400,
  );
}

test("status --prometheus passes promtool, with and without a controller", async (rig) => {
  const down = await rig.ramcache(["status", "--prometheus"]);
  assert.deepEqual([down.code, down.stdout.match(/^\w.*/gm)], [3, ["ramcache_up 0"]]);
  await assertWellFormed(rig, down.stdout);

  const status = await lockTwoFiles(rig);
  const up = await rig.ok("status", "--prometheus");
  await assertWellFormed(rig, up);
  const samples = ["up 1", 'state{state="steady"} 1', `locked_bytes ${status.locked_bytes}`];
  for (const sample of samples) assert.ok(up.includes(`\nramcache_${sample}\n`), sample);
  assert.equal((await rig.ramcache(["status", "--prometheus", "--json"])).code, 2);

  const sizes = { data_bytes: 1, spilled_bytes: 0, free_bytes: 1, disk_written_bytes: 0 };
  const pins = ['/a"} 1\nevil{b="\\', "/\x1b[2J", "/\ufffd", "/\ufffd"]
    .map((path) => ({ path, ...sizes, ram_bytes: 1, last_sync_epoch: 2, writes_per_second: 0.5 }));
  const lines = metrics({ ...status, pins });
  await assertWellFormed(rig, lines.join("\n") + "\n");
  assert.deepEqual(lines.filter((line) => line.startsWith("ramcache_pin_ram_bytes")), [
    String.raw`ramcache_pin_ram_bytes{path="/a\"} 1\nevil{b=\"\\"} 1`,
    String.raw`ramcache_pin_ram_bytes{path="/\\x1b[2J"} 1`,
    'ramcache_pin_ram_bytes{path="/\ufffd"} 1',
  ]);
});

test("the controller keeps its metrics in a file, which says when it has stopped", async (rig) => {
  const controller = await startController(rig, { check_interval_seconds: 1 });
  const read = () => Deno.readTextFileSync(rig.path("run/ramcache.prom"));
  await until("the file is there", () => existsSync(rig.path("run/ramcache.prom")));
  await until("it is renewed", () => read().includes('\nramcache_state{state="steady"} 1\n'));
  await assertWellFormed(rig, read());
  await controller.stop();
  assert.deepEqual(read().match(/^\w.*/gm), ["ramcache_up 0"]);
});

rootTest("the guide's alerts fire when they should, on metrics that exist", async (rig) => {
  const guide = Deno.readTextFileSync(`${PROJECT}/docs/guides/monitoring.md`);
  await pinned(rig);
  await startController(rig);
  const exported = await rig.ok("status", "--prometheus");
  for (const name of guide.match(/\bramcache_(?!wear_)\w+/g)) {
    assert.match(exported, new RegExp(`^${name}\\b`, "m"));
  }

  const [stopped, silent] = ["RamcacheCheckpointsStopped", "RamcacheNotReporting"];
  const well = { up: "1x20", status_timestamp_seconds: "0+60x20", pin_last_sync_failed: "0x20" };
  const cases = [
    [well, undefined],
    [{ ...well, pin_last_sync_failed: "1x20" }, stopped],
    [{ ...well, pin_last_sync_overdue: "1x20" }, stopped],
    [{ ...well, status_timestamp_seconds: "0x20" }, silent],
    [{ up: "0x20" }, silent],
    [{}, silent],
  ];
  const tests = cases.map(([series, firing]) => ({
    interval: "1m",
    input_series: Object.entries(series)
      .map(([name, values]) => ({ series: `ramcache_${name}`, values })),
    alert_rule_test: [stopped, silent].map((alertname) => ({
      alertname,
      eval_time: "15m",
      exp_alerts: alertname === firing ? [{}] : [],
    })),
  }));
  Deno.writeTextFileSync(rig.path("rules.yml"), /^```yaml\n([^]*?)^```/m.exec(guide)[1]);
  Deno.writeTextFileSync(
    rig.path("cases.yml"),
    JSON.stringify({ rule_files: ["rules.yml"], tests }),
  );
  await run(await promtool(), "test", "rules", rig.path("cases.yml"));
});

rootTest("status tells a pin's sizes and wear, and what is weaker without zram", async (rig) => {
  const disk = await pinRig(rig);
  const weaker = /Without zram .* cannot spill.* memory limit/;
  assert.match(await rig.ok("pin", disk.directory), weaker);
  assert.match((await rig.ramcache(["doctor"])).stdout, weaker);
  await disk.sh("head -c 4M /dev/urandom >random; yes | head -c 8M >text");
  const byDevice = await disk.bytesWrittenBy(() => rig.ok("sync"));
  const sizes =
    /12\.\d MiB before compression, 0 B spilled, .* free, 4\.\d MiB written to the disk/;
  const alone = (await rig.ramcache(["status"])).stdout;
  await startController(rig, { write_cache: { tmpfs_size: "64M" } });
  for (const text of [alone, await rig.ok("status")]) {
    for (const pattern of [sizes, weaker]) assert.match(text, pattern);
  }

  const { pins: [pin], warnings } = JSON.parse(await rig.ok("status", "--json"));
  assert.deepEqual([pin.ram_kind, pin.spilled_bytes, warnings], ["loop", 0, []]);
  assert.ok(pin.disk_written_bytes <= byDevice && pin.disk_written_bytes > 0.9 * byDevice);
  assert.ok(Math.abs(pin.ram_bytes + pin.free_bytes - 64 * MiB) < 2 * MiB);
  const text = await rig.ok("status", "--prometheus");
  await assertWellFormed(rig, text);
  for (const name of ["data_bytes", "spilled_bytes", "disk_written_bytes", "can_spill"]) {
    const sample = `ramcache_pin_${name}{path="${disk.directory}"} ${pin[name] ?? 0}\n`;
    assert.ok(text.includes(sample), sample);
  }
});

rootTest("status reports what a merge has kept aside, until that is removed", async (rig) => {
  const disk = await pinRig(rig, { size: "32M" });
  await rig.ok("pin", disk.directory);
  // More than one block of attributes, which the disk's ext4 does not hold.
  await disk.sh(`touch file; setfattr -n user.large -v ${"x".repeat(8000)} file`);
  await rig.ok("internal-stop-pins");
  const warnings = async () =>
    JSON.parse((await rig.ramcache(["status", "--json"])).stdout).warnings;
  const [warning] = await warnings();
  const [, kept] = /could be written back in place: see "(.*)\/refused"/.exec(warning);
  await startController(rig);
  assert.ok((await rig.ok("status")).includes(warning));
  await run("rm", "-r", kept);
  assert.deepEqual(await warnings(), []);
});

test("status --watch redraws in place, and follows a controller that starts", async (rig) => {
  const screen = rig.path("screen");
  Deno.writeTextFileSync(screen, "");
  const env = { TERM: "xterm", NO_COLOR: "1", SHELL: "/bin/sh", RAMCACHE };
  const command = 'exec "$RAMCACHE" status --watch';
  rig.spawn(["script", "-qfc", command, screen], { env, stdin: "piped", stdout: "null" });
  const shown = () => Deno.readTextFileSync(screen).replaceAll("\x1b", "^");
  await until("it has drawn", () => shown().includes("No controller is running"));
  await lockTwoFiles(rig);
  const frames = await until("it has drawn the files twice", () => {
    const frames = shown().split("^[J").slice(0, -1);
    return frames.filter((frame) => frame.includes("2 files")).length >= 2 && frames;
  });
  assert.ok(frames.at(-1).includes(`^[${frames.at(-2).split("\n").length - 1}F`), frames.at(-1));
});

test("status --watch writes plain text to a pipe, and ends when that closes", async (rig) => {
  const text = await sh(
    '"$1" status --runtime-dir "$2" --watch | head -n 3',
    RAMCACHE,
    rig.path("run"),
  );
  assert.match(text, /^(No controller is running[ -~]*\n)\n\1$/);
});

test("status names each damaged pin record, and leaves it alone", async (rig) => {
  const records = { "a.json": '{"version":1}', "b.json": "{", "c.json": '{"version":99}' };
  writeTree(rig.path("state/pins"), records);
  const assertNamed = async (exitCode) => {
    const { code, stdout } = await rig.ramcache(["status"]);
    const { warnings } = JSON.parse((await rig.ramcache(["status", "--json"])).stdout);
    assert.equal(code, exitCode);
    for (const [name, text] of Object.entries(records)) {
      assert.match(
        stdout,
        new RegExp(`^Warning .*/pins/${name}": it (is damaged|has format)`, "m"),
      );
      assert.ok(warnings.some((warning) => warning.includes(name)), name);
      assert.equal(Deno.readTextFileSync(rig.path("state/pins", name)), text);
    }
  };
  await assertNamed(3);
  await lockTwoFiles(rig);
  await assertNamed(0);
});
