// What status and the log say when the clock is set, and to whom.
import assert from "node:assert/strict";
import { describeLockedFiles } from "../../lib/protocol/status_file.ts";
import { KiB, startController, writeSeries } from "../support/controller.ts";
import { rootTest, test } from "../support/rig.ts";
import { AS_NOBODY, attempt, run } from "../support/shell.ts";
import { withFailedService } from "../support/systemd.ts";

const DAY = 86400;

/** Programs under `prefix` have a wall clock of their own, which `set` moves. */
async function ownClock(rig) {
  const set = (days) => {
    Deno.writeTextFileSync(rig.path("clock.new"), `${days < 0 ? "" : "+"}${days}d\n`);
    Deno.renameSync(rig.path("clock.new"), rig.path("clock"));
  };
  set(0);
  const env = {
    LD_PRELOAD: (await run("faketime", "-m", "-f", "+0", "printenv", "LD_PRELOAD")).trim(),
    FAKETIME_TIMESTAMP_FILE: rig.path("clock"),
    FAKETIME_NO_CACHE: "1",
    FAKETIME_DONT_FAKE_MONOTONIC: "1",
    NO_FAKE_STAT: "1",
  };
  const prefix = (asUser = []) => [
    // The library leaves files in /dev/shm.
    ...["unshare", "-m", "sh", "-c", 'mount -t tmpfs none /dev/shm && exec "$@"', "sh"],
    ...[...asUser, "env", ...Object.entries(env).map((pair) => pair.join("="))],
  ];
  return { prefix, set };
}

rootTest("ages and scores stay as they are when the clock is set", async (rig) => {
  const clock = await ownClock(rig);
  const [file] = writeSeries(rig, "data", 1, KiB);
  const history = `${rig.mkdir("state")}/history.json`;
  const began = Math.floor(Date.now() / 1000);
  const files = [[file, 16, 0]];
  Deno.writeTextFileSync(history, JSON.stringify({ version: 1, aged_epoch: began, files }));
  const controller = await startController(rig, { check_interval_seconds: 3600 }, {
    prefix: clock.prefix(),
  });
  const scanned = (await controller.steady()).last_scan_epoch;
  for (const days of [-400, 400]) {
    clock.set(days);
    // Root's status has the controller write its file again. Another user's reads the old one.
    for (const user of [AS_NOBODY, []]) {
      const { stdout } = await rig.ramcache(["status", "--json"], { prefix: clock.prefix(user) });
      const { state, last_scan_epoch } = JSON.parse(stdout);
      assert.notEqual(state, "stuck");
      assert.ok(Math.abs(last_scan_epoch - days * DAY - scanned) <= 2, stdout);
    }
    await controller.check();
    const stored = JSON.parse(Deno.readTextFileSync(history));
    assert.ok(stored.files.find(([path]) => path === file)[1] >= 16, JSON.stringify(stored));
  }
});

rootTest("only those who cannot see a cause are sent to root's status", async (rig) => {
  const write_cache = { pinned_paths: [rig.path("absent")] };
  const controller = await startController(rig, { write_cache });
  await controller.warns(/should be pinned is not/);
  const { stdout } = await rig.ramcache(["status"], { prefix: AS_NOBODY });
  assert.match(stdout, /should be pinned is not\. Root's status says why/);
  assert.match(await rig.ok("status"), /^Held up .*absent[^]*should be pinned is not$/m);
});

test("progress is drawn on a terminal, and never logged", async (rig) => {
  const log = new URL("../../lib/base/output/log.ts", import.meta.url);
  const script = `import { log } from "${log}";
    for (const hours of [0, 1]) performance.now = () => hours * 3600_000, log.progress("Scanning");`;
  const env = { DENO: Deno.execPath(), SCRIPT: script, TERM: "xterm" };
  const command = '"$DENO" eval "$SCRIPT"';
  const { code, stderr } = await attempt(["sh", "-c", command], { env });
  assert.deepEqual([code, stderr], [0, ""]);
  const { stdout } = await attempt(["script", "-qec", command, rig.path("screen")], { env });
  assert.match(stdout, /Scanning/);
});

Deno.test("no more files are said to be locked than they are counted out of", () => {
  const of = (locked_files) => describeLockedFiles({ locked_files, selected_files: 8952 });
  assert.deepEqual([12, 8952, 9733].map(of), ["12 of 8,952 files", "8,952 files", "9,733 files"]);
});

test("install --root names each package once", async (rig) => {
  const { stdout, stderr } = await rig.ramcache(["install", "--root", rig.mkdir("image")]);
  assert.equal(`${stdout}${stderr}`.match(/util-linux/g).length, 1);
});

rootTest("an ordinary user's status says that the service has failed", async (rig) => {
  const { prefix, env } = withFailedService(rig);
  const status = (runtimeDirectory) =>
    rig.ramcache(["status"], {
      prefix: [...prefix, ...AS_NOBODY],
      env: {
        ...env,
        HOME: rig.path("home"),
        XDG_RUNTIME_DIR: rig.path("session"),
        RAMCACHE_RUNTIME_DIR: runtimeDirectory,
      },
    });
  const { code, stdout, stderr } = await status("");
  assert.equal(code, 3, stderr);
  assert.match(stdout, /sudo systemctl start ramcache-controller.*\nService +failed/);
  assert.doesNotMatch((await status(rig.path("other"))).stdout, /service/i);
});
