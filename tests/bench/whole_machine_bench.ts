// What a whole home server writes to its root disk: with no tool, under log2ram, and after
// `ramcache install` and `ramcache pin --auto`. It counts bytes and flushes, so a loaded host will do.
//
// The arm "wear" compares `ramcache wear` with the device's counters. Each arm is a VM of its own,
// and they run side by side for about half an hour. An arm's result is
// kept in dist/bench/whole_machine/SET.ARM.json. ARMS="first.none second.ramcache" runs only those,
// and ARMS="" only reports.
import { existsSync } from "node:fs";
import { MiB } from "../../lib/base/units.ts";
import { PROJECT, Rig } from "../support/rig.ts";
import { until } from "../support/shell.ts";
import { ARMS, INTERVAL_SECONDS, sampleWear } from "./home_server/arms.ts";
import { HomeServer, SETS } from "./home_server/machine.ts";
import { Report } from "./report.ts";

const RESULTS = `${PROJECT}/dist/bench/whole_machine`;
const SETTLE_SECONDS = 60;
const COUNT_SECONDS = 3 * INTERVAL_SECONDS;
const DAY_SECONDS = 86_400;
const TARGETS = {
  "none": { title: "no tool", bytes: 0.1, flushes: 0.05 },
  "log2ram": { title: "log2ram with its defaults", bytes: 0.25, flushes: 0.25 },
  "log2ram-alike": { title: "log2ram with the same directories and interval", bytes: 0.5 },
};

function resultOf(name) {
  const file = `${RESULTS}/${name}.json`;
  return existsSync(file) ? JSON.parse(Deno.readTextFileSync(file)) : {};
}

async function runArm(name) {
  const [set, arm] = name.split(".");
  const note = (more) =>
    Deno.writeTextFileSync(
      `${RESULTS}/${name}.json`,
      JSON.stringify({ ...resultOf(name), ...more }, null, 2),
    );
  const pinned = () =>
    until("ramcache has chosen", () => resultOf(`${set}.ramcache`).pins, 3600, 5000);
  await using rig = new Rig();
  const server = await HomeServer.start(rig, set);
  if (arm === "wear") return await sampleWear(server, { note });
  const tool = await ARMS[arm](server, { note, pinned });
  const running = await server.countAtWork(SETTLE_SECONDS, COUNT_SECONDS);
  note({ running });
  server.assertAllWorked(running, SETTLE_SECONDS + COUNT_SECONDS);
  await tool?.afterCount();
  note({ shutdown: await server.countShutdown() });
  await tool?.afterShutdown(running.stored);
  note({ isComplete: true });
}

function reportSet(report, set) {
  const results = Object.keys(ARMS).map((arm) => [arm, resultOf(`${set}.${arm}`)])
    .filter(([, { isComplete }]) => isComplete);
  for (const [arm, { running, shutdown }] of results) {
    const figure = (what, value, unit) => report.figure(`${set}, ${arm}, ${what}`, value, { unit });
    figure("bytes", running.bytes / MiB, "MiB");
    figure("flushes", running.flushes, "flushes");
    figure("bytes of a shutdown", shutdown.bytes / MiB, "MiB");
    figure("flushes of a shutdown", shutdown.flushes, "flushes");
  }
  const { ramcache, ...peers } = Object.fromEntries(results);
  if (ramcache === undefined) return;
  for (const [arm, { running }] of Object.entries(peers)) {
    for (const what of ["bytes", "flushes"]) {
      const ratio = ramcache.running[what] / running[what];
      report.figure(`${set}, ${what} against ${TARGETS[arm].title}`, ratio, {
        atMost: TARGETS[arm][what],
      });
    }
  }
}

function reportSample(report, set) {
  const { sample, device } = resultOf(`${set}.wear`);
  if (device === undefined) return;
  const disk = sample.disks.find(({ name }) => name === "nvme0n1");
  for (const what of ["bytes", "flushes"]) {
    const total = disk.total[`${what}_per_day`];
    const counted = device[what] / device.seconds * DAY_SECONDS;
    report.figure(`${set}, error of wear's ${what}`, 100 * Math.abs(total / counted - 1), {
      unit: "%",
      atMost: 5,
    });
    const attributed = 100 * (1 - disk.unexplained[`${what}_per_day`] / total);
    report.figure(`${set}, ${what} that wear attributes`, attributed, { unit: "%", atLeast: 90 });
  }
}

const all = Object.keys(SETS).flatMap((set) =>
  [...Object.keys(ARMS), "wear"].map((arm) => `${set}.${arm}`)
);
const wanted = Deno.env.get("ARMS")?.split(" ").filter(Boolean) ?? all;
const unknown = wanted.find((name) => !all.includes(name));
if (unknown) throw new Error(`There is no arm ${unknown}, only ${all.join(", ")}`);
Deno.mkdirSync(RESULTS, { recursive: true });
for (const name of wanted) Deno.writeTextFileSync(`${RESULTS}/${name}.json`, "{}");
// Each machine must get to end its own VM, whatever becomes of the others.
const runs = wanted.map((name) =>
  runArm(name).catch((error) => {
    console.error(`${name}:`, error);
    Deno.exitCode = 1;
  })
);
await Promise.all(runs);
const report = new Report("whole_machine");
for (const set of Object.keys(SETS)) {
  reportSet(report, set);
  reportSample(report, set);
}
