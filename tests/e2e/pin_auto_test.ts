// `pin --auto`, and what the controller keeps of the wear. Each run is held to the test's own disk.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { pinRig, statusOf } from "../support/pins.ts";
import { RAMCACHE, rootTest } from "../support/rig.ts";
import { start } from "../support/scheduler.ts";
import { AS_NOBODY } from "../support/shell.ts";
import { reportOn, startLoad, wear } from "../support/wear.ts";

async function pinnedPaths(rig) {
  return (await statusOf(rig)).pins.map(({ path }) => path);
}

/** Runs it on a terminal, and gives `reply` once it has asked. Returns what the terminal showed. */
async function answering(rig, { point }, reply, beforeReply = () => {}) {
  const command = '"$RAMCACHE" pin --auto --seconds 14 "$DISK"';
  const child = rig.spawn(["script", "-qec", command, "/dev/null"], {
    env: { RAMCACHE, DISK: point, SHELL: "/bin/sh", TERM: "xterm" },
    stdin: "piped",
    stdout: "piped",
  });
  let [screen, input] = ["", undefined];
  for await (const text of child.stdout.pipeThrough(new TextDecoderStream())) {
    if (!(screen += text).includes("[y/N]") || input) continue;
    await beforeReply();
    await (input = child.stdin.getWriter()).write(new TextEncoder().encode(`${reply}\n`));
  }
  assert.equal((await child.status).code, 0, screen);
  return screen;
}

rootTest("it pins what gains, says what it leaves, and then has nothing to do", async (rig) => {
  const disk = await pinRig(rig, { size: "2G" });
  const at = (name) => `${disk.point}/${name}`;
  const auto = (...more) => ["pin", "--auto", "--seconds", "14", ...more, disk.point];
  const database = await startLoad(rig, "database", at("var/lib/app/db"));
  await startLoad(rig, "database", at("var/lib/dpkg"));
  await startLoad(rig, "database", at("var/spool/postfix/active"));
  const download = await startLoad(rig, "download", at("big"));
  const mapper = await startLoad(rig, "mapper", at("var/lib/rrd"));
  const config = Deno.readTextFileSync(rig.env.RAMCACHE_CONFIG);

  const unasked = await rig.ramcache(auto());
  assert.match(unasked.stderr, /no terminal to ask on. Add --yes/);
  assert.equal(unasked.code, 2);

  const [shown, declined] = await Promise.all([
    rig.ok(...auto("--dry-run")),
    answering(rig, disk, "n"),
  ]);
  assert.match(
    shown,
    new RegExp(`^${at("var/lib/app")} +[\\d.]+ .iB +[\\d,]+ +5 min of commits +\\w`, "m"),
  );
  assert.ok(shown.includes(`${at("var/lib/dpkg")} stays on the disk: it holds a package database`));
  assert.ok(shown.includes(`${at("var/spool/postfix")} stays on the disk: it holds mail`));
  assert.ok(shown.includes(`${at("big")} stays on the disk: it takes new data`), shown);
  assert.match(
    declined,
    /Measuring writes +█+·+[^]*Pin these 2 directories now[^]*Nothing was changed/,
  );
  assert.equal(Deno.readTextFileSync(rig.env.RAMCACHE_CONFIG), config);
  assert.match(shown, new RegExp(`^${at("var/lib/rrd")} .* of commits +\\w`, "m"));
  await download.stop();
  await mapper.stop();

  // Without systemd nothing can be restarted, so the program ends before the answer.
  await answering(rig, disk, "y", () => database.stop());
  assert.deepEqual(await pinnedPaths(rig), [at("var/lib/app")]);
  const saved = Deno.readTextFileSync(rig.env.RAMCACHE_CONFIG);
  assert.ok(saved.includes(at("var/lib/app")));
  const history = () =>
    JSON.parse(
      Deno.readTextFileSync(`${rig.env.RAMCACHE_STATE_DIR}/wear.json`),
    );
  assert.deepEqual(history().baselines.map(({ path }) => path), [at("var/lib/app")]);

  const pinned = await startLoad(rig, "database", at("var/lib/app/other"));
  assert.match(await rig.ok(...auto("--yes")), /Nothing that is not pinned yet would gain/);
  assert.equal(Deno.readTextFileSync(rig.env.RAMCACHE_CONFIG), saved);

  await pinned.stop();
  await disk.sh('head -c 5M /dev/urandom >"$1"', at("var/lib/app/noise"));
  await rig.ok("internal-stop-pins");
  const ownBytes = history().disks.flatMap(({ days }) => days.map(({ own }) => own.bytes));
  assert.ok(Math.max(...ownBytes) > 5e6, "the merge of a shutdown counts against the pins");
});

rootTest("the controller counts its own writes against what a pin has saved", async (rig) => {
  const disk = await pinRig(rig);
  const history = `${rig.env.RAMCACHE_STATE_DIR}/wear.json`;
  const controller = await start(rig, disk);
  const database = await startLoad(rig, "database", disk.directory);
  await controller.shows("status names it", (text) => text.includes(`${disk.directory}: `));
  await controller.until(
    "explain has its cost",
    async () => /Writes in it cost .* flushes a day/.test(await rig.ok("explain", disk.directory)),
  );
  assert.ok(!existsSync(history));
  await database.stop();

  await rig.ok("pin", disk.directory);
  await controller.until("it has saved what the directory cost", () => existsSync(history));
  const savings = async () => reportOn(disk, await wear(rig, ["--seconds", "1", "--json"])).pins;
  const ownBytes = ({ after, seconds }) => after.bytes_per_day * seconds / 86_400;
  await disk.sh("head -c 20M /dev/urandom >noise");
  await rig.ok("sync");
  const saved = await savings();
  assert.ok(saved.before.flushes_per_day > 86_400 && saved.unmeasured_pins === 0);
  assert.ok(ownBytes(saved) > 15e6, JSON.stringify(saved));
  await rig.ok("unpin", disk.directory);
  assert.ok(ownBytes(await savings()) > 34e6, "the merge counts too");

  const forAll = await wear(rig, ["--json"], AS_NOBODY);
  assert.ok(reportOn(disk, forAll).days.length > 0 && !forAll.includes(disk.point));
  const series = `ramcache_wear_bytes_per_day{disk="${disk.device.slice(5)}"} `;
  assert.ok((await rig.ok("status", "--prometheus")).includes(series));
  await controller.stop();

  Deno.writeTextFileSync(history, '{"version":2}');
  await (await start(rig, disk)).warns(/history of wear cannot be kept/);
  assert.equal(Deno.readTextFileSync(history), '{"version":2}');
});
