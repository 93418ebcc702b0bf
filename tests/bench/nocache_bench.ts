// `ramcache nocache` with each engine, beside Debian's nocache, and `cachestats` beside vmtouch.
//
// Everything runs on a fresh ext4 on a loop device with direct I/O. Residency is counted by vmtouch
// and by the original cachestats.
// - Left behind: 2,000 small files and one of 256 MiB, of which a directory and every eighth MiB
//   are cached beforehand. Output files count as cold pages. The worst of four commands is given.
//   A cached file that no command opens shows whether the host reclaims idle pages by itself.
// - Peak: the page cache of a cgroup around the whole run, read every 2 ms.
// - Times: medians of interleaved rounds, start-up included. Before each run the filesystem is
//   mounted afresh, so that names and inodes are cold too. cachestats and vmtouch run warm.
import { memoryCgroup } from "../support/cgroup.ts";
import {
  coldFile,
  coldTree,
  evict,
  MiB,
  PAGE,
  pageMap,
  peakCacheBytes,
  residency,
  warm,
} from "../support/page_cache.ts";
import { RAMCACHE, Rig } from "../support/rig.ts";
import { run, sh } from "../support/shell.ts";
import { median, Report, seconds } from "./report.ts";

const ENGINES = ["cgroup", "per-file"];
const UNDER = {
  cgroup: [RAMCACHE, "nocache", "--engine", "cgroup"],
  "per-file": [RAMCACHE, "nocache", "--engine", "per-file"],
  nocache: ["/usr/bin/nocache"],
};
const MAX_CACHE_BYTES = 64 * MiB;
const SMALL_FILE_BYTES = 32 * 1024;

const report = new Report("nocache");
await using rig = new Rig();
const disk = await rig.disk({ size: "12G", mkfs: ["-N", "300000"] });
const at = (name) => `${disk.point}/${name}`;
const out = at("out");
const targeted = (name, target) => ENGINES.includes(name) ? target : {};

async function startAfresh() {
  await sh('rm -rf "$1"; umount "$2"', out, disk.point);
  await disk.mount();
}

/** Median seconds of each named command. */
async function race(rounds, prepare, commands) {
  const times = Object.fromEntries(Object.keys(commands).map((name) => [name, []]));
  for (let round = 0; round < rounds; round++) {
    for (const [name, argv] of Object.entries(commands)) {
      await prepare();
      times[name].push(await seconds(() => run(...argv)));
    }
  }
  const medians = Object.entries(times).map(([name, values]) => [name, median(values)]);
  const detail = medians.map(([name, value]) => `${name} ${value.toFixed(2)} s`).join(", ");
  return { ...Object.fromEntries(medians), detail };
}

async function leftBehind() {
  const tree = await coldTree(at("mixed"), 2000, SMALL_FILE_BYTES);
  const large = await coldFile(`${tree}/large`, 256);
  const bystander = await coldFile(at("bystander"), 32);
  const stripes = Array.from({ length: 32 }, (_, i) => [i * 8 * MiB / PAGE, MiB / PAGE]);
  const commands = {
    cp: ["cp", "-a", tree, out],
    tar: ["tar", "-cf", out, "-C", tree, "."],
    rsync: ["rsync", "-a", tree, out],
    "static cat": ["sh", "-c", 'find "$0" -type f -exec busybox cat {} + >"$1"', tree, out],
  };
  for (const [name, wrapper] of Object.entries(UNDER)) {
    const results = [];
    for (const [command, argv] of Object.entries(commands)) {
      await startAfresh();
      await warm(large, ...stripes);
      await run("vmtouch", "-qt", `${tree}/0`);
      await run("vmtouch", "-qt", bystander);
      const stripesBefore = new Set(await pageMap(large));
      const before = (await residency(tree)).cached;
      await run(...wrapper, ...argv);
      const kept = (await pageMap(large)).filter((page) => stripesBefore.has(page)).length +
        (await residency(`${tree}/0`)).cached;
      const { cached, pages } = await residency(tree, out);
      const untouched = await residency(bystander);
      results.push({
        command,
        left: (cached - kept) / (pages - before),
        kept: kept / before,
        control: untouched.cached / untouched.pages,
      });
    }
    const percents = (key) => results.map((result) => 100 * result[key]);
    const detail = (key) =>
      results.map((result) => `${result.command} ${(100 * result[key]).toFixed(2)}`).join(", ");
    report.figure(`Cold pages left cached, ${name}`, Math.max(...percents("left")), {
      unit: "%",
      detail: detail("left"),
      ...targeted(name, { atMost: 1 }),
    });
    report.figure(`Pages cached before that still are, ${name}`, Math.min(...percents("kept")), {
      unit: "%",
      detail: `${detail("kept")}; of a file left alone: ${detail("control")}`,
      ...targeted(name, { atLeast: 100 }),
    });
  }
}

async function peakGrowth() {
  const huge = await coldFile(at("huge"), 4096);
  for (const [name, wrapper] of Object.entries(UNDER)) {
    await startAfresh();
    await evict(huge);
    const group = memoryCgroup(rig, 1024 * 1024 * MiB);
    // On cgroup v2 a limit of any size would rule out the cgroup engine, and that engine's cgroup
    // lies beside this one: there, the whole machine's cache is watched.
    const watched = group.v1 ? group : wholeMachine();
    const argv = [...group.v1 ? group.prefix : [], ...wrapper, "cp", huge, out];
    let peak;
    const time = await seconds(async () => peak = await peakCacheBytes(watched, run(...argv)));
    report.figure(`Peak cache, ${name}`, peak / MiB, { unit: "MiB" });
    report.figure(`Peak cache while copying 4 GiB, ${name}`, peak / MAX_CACHE_BYTES, {
      unit: "× 64 MiB",
      detail: `${(peak / MiB).toFixed(0)} MiB, ${time.toFixed(1)} s`,
      ...targeted(name, { atMost: 2 }),
    });
  }
  await run("rm", huge);
}

function wholeMachine() {
  const read = (key) =>
    PAGE * Number(new RegExp(`nr_${key} (\\d+)`).exec(Deno.readTextFileSync("/proc/vmstat"))[1]);
  const before = { active_file: read("active_file"), inactive_file: read("inactive_file") };
  return { stat: (key) => read(key) - before[key] };
}

async function smallFiles() {
  const copy = ["cp", "-a", await coldTree(at("small"), 8000, SMALL_FILE_BYTES), out];
  const times = await race(9, startAfresh, {
    plain: ["sh", "-c", '"$@" && sync', "sh", ...copy],
    ...Object.fromEntries(
      Object.entries(UNDER).map(([name, under]) => [name, [...under, ...copy]]),
    ),
  });
  const what = "cp -a of 8,000 small files";
  const { plain, cgroup, nocache, detail } = times;
  report.figure(`${what}, cgroup, time against cp and sync`, cgroup / plain, {
    atMost: 1.3,
    detail,
  });
  report.figure(`${what}, cgroup, speed against nocache`, nocache / cgroup, { atLeast: 3 });
  report.figure(`${what}, per-file, speed against nocache`, nocache / times["per-file"], {
    atLeast: 4,
  });
}

async function manyFiles() {
  const half = await coldTree(at("many/a"), 50_000, 8192);
  const tar = ["tar", "-cf", out, "-C", half, "."];
  const archive = await race(5, startAfresh, {
    cgroup: [...UNDER.cgroup, ...tar],
    nocache: [...UNDER.nocache, ...tar],
  });
  report.figure(
    "Cold tar of 50,000 files, cgroup, speed against nocache",
    archive.nocache / archive.cgroup,
    { atLeast: 1, detail: archive.detail },
  );
  await coldTree(at("many/b"), 50_000, 8192);
  await run("vmtouch", "-qt", half);
  const { cachestats, vmtouch, detail } = await race(5, () => {}, {
    cachestats: [RAMCACHE, "cachestats", at("many")],
    vmtouch: ["vmtouch", at("many")],
  });
  report.figure("cachestats over 100,000 files, time against vmtouch", cachestats / vmtouch, {
    atMost: 1,
    detail,
  });
}

const PARTS = { leftBehind, peakGrowth, smallFiles, manyFiles };
for (const name of Deno.args.length > 0 ? Deno.args : Object.keys(PARTS)) await PARTS[name]();
