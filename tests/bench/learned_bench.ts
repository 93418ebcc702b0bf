// What each way of ranking does for real programs on a slow disk.
//
// The disk is a Debian workstation (./workstation.sh) on a loop device with direct I/O. Programs run
// in a chroot of it, in cgroups that allow 200 reads a second and 1 GiB of memory. Before each
// measurement that cgroup reads more than its memory, and the disk's unlocked pages are evicted,
// whoever they are charged to. Directories and inodes stay cached, except in one row. The controller
// is outside those cgroups, so that it warms up quickly.
//
// The working set is the files that the measured commands open, and every budget is 1.5 times that.
// Training runs other commands, twice each. Bytes are the device's count, with metadata.
// Each learned run is followed by a fully warm one, and those rows are medians of 11 such pairs.
import { MiB, startController } from "../support/controller.ts";
import { Rig } from "../support/rig.ts";
import { run, sh, sleep } from "../support/shell.ts";
import { median, Report } from "./report.ts";
import { MEASURED, TRAINING, workstation } from "./workstation.ts";

const ROUNDS = 11;

await using rig = new Rig();
const report = new Report("learned");
const machine = await workstation(rig);
const mib = (bytes) => `${(bytes / MiB).toFixed(1)} MiB`;

const workingSet = await machine.filesOpenedBy(MEASURED);
const setBytes = workingSet.reduce((sum, { size }) => sum + size, 0);
const config = {
  include_paths: [machine.root],
  max_locked_bytes: Math.round(1.5 * setBytes),
  check_interval_seconds: 2,
};
console.log(`Working set: ${workingSet.length} files, ${mib(setBytes)}`);

async function timeCold(beforeRun = () => {}) {
  await machine.flush();
  await beforeRun();
  return await machine.time(MEASURED);
}

async function measure(name) {
  return record(name, [await timeCold()]);
}

function record(name, runs) {
  const [seconds, bytes] = ["seconds", "bytes"].map((key) => median(runs.map((one) => one[key])));
  const detail = runs.map((one) => one.seconds.toFixed(2)).join(", ") + " s; " + runs[0].detail;
  report.figure(`Start time: ${name}`, seconds, { unit: "s", detail });
  report.figure(`Read from disk: ${name}`, bytes / MiB, { unit: "MiB" });
  return { seconds, bytes };
}

async function settled(controller) {
  await sleep(2 * config.check_interval_seconds * 1000);
  await controller.steady(undefined, 600);
  return controller;
}

async function start(settings = {}) {
  const controller = await startController(rig, { ...config, ...settings });
  await controller.steady(undefined, 600);
  return controller;
}

async function withController(settings, action) {
  await using _controller = await start(settings);
  return await action();
}

const none = await measure("no ramcache");
const touchedBytes = await machine.residentBytes(workingSet);

const smallest = await withController({ selection_policy: "smallest" }, () => measure("smallest"));
// With no second check, it learns nothing from being measured.
const byClass = await withController({ check_interval_seconds: 3600 }, () => measure("no history"));

// Measuring teaches it too. So each run has a new controller, and knows only what training taught.
const warmRuns = [];
async function trained(name, prepare, beforeRun = () => {}) {
  const runs = [], ratios = [];
  for (let round = 0; round < ROUNDS; round++) {
    await rig.ok("forget");
    await using _controller = await prepare();
    runs.push(await timeCold(beforeRun));
    warmRuns.push(await machine.time(MEASURED));
    ratios.push(runs.at(-1).seconds / warmRuns.at(-1).seconds);
  }
  return { ...record(name, runs), ratios };
}

async function train() {
  const controller = await start();
  for (let round = 0; round < 2; round++) await machine.time(TRAINING, { slow: false });
  await settled(controller);
  await rig.ok("forget", rig.path("nothing")); // makes it store the history
  await run("cp", rig.path("state/history.json"), rig.path("trained.json"));
  return controller;
}

async function restart() {
  await run("cp", rig.path("trained.json"), rig.path("state/history.json"));
  return await start();
}

async function sweep() {
  const controller = await restart();
  await sh('tar -cf - --one-file-system -C "$1" . | cat >/dev/null', machine.root);
  return await settled(controller);
}

const learned = await trained("learned", train);
const restarted = await trained("learned, after a restart", restart);
await trained("learned, with directories cold too", restart, machine.forgetDirectories);
const swept = await trained("learned, after a sweep", sweep);
record("fully warm", warmRuns);

for (
  const [name, row] of Object.entries({
    "": learned,
    ", after a restart": restarted,
    ", after a sweep": swept,
  })
) {
  report.figure(`Bytes read, learned against no ramcache${name}`, 100 * row.bytes / none.bytes, {
    unit: "%",
    atMost: 5,
  });
  report.figure(`Start time, learned against fully warm${name}`, median(row.ratios), {
    atMost: 1.2,
    detail: row.ratios.map((ratio) => ratio.toFixed(2)).join(", "),
  });
}
report.figure("Bytes read, no history against smallest", byClass.bytes / smallest.bytes, {
  atMost: 0.5,
});
report.figure(
  "Share of the working set that is locked but never read",
  100 * (1 - touchedBytes / setBytes),
  {
    unit: "%",
    detail: `${mib(touchedBytes)} of ${mib(setBytes)} came into the cache, read-ahead included`,
  },
);
