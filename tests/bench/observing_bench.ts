// What it costs to observe use. The build is as open-heavy as builds get: empty C files that include
// many headers, on every core, so that the controller's own time counts too. Rounds with and without
// observing take turns to go first; `release` takes the fanotify marks away.
import { KiB, startController } from "../support/controller.ts";
import { Rig } from "../support/rig.ts";
import { run, sleep } from "../support/shell.ts";
import { median, Report, seconds } from "./report.ts";
import { cpuSeconds } from "./usage.ts";
import { workstation } from "./workstation.ts";

const ROUNDS = 31;
const SOURCES = 80;
const HEADERS = `stdio stdlib string unistd fcntl signal pthread time errno dirent netdb termios
  sys/socket sys/stat sys/wait sys/mman sys/ioctl sys/epoll netinet/in arpa/inet`.split(/\s+/);

await using rig = new Rig();
const report = new Report("observing");
const { root, inside } = await workstation(rig);
const text = HEADERS.map((name) => `#include <${name}.h>\n`).join("");
const objects = Array.from({ length: SOURCES }, (_, i) => {
  Deno.writeTextFileSync(`${root}/tmp/${i}.c`, text);
  return `${i}.o`;
});
const build = () =>
  seconds(() => run(...inside(`cd /tmp; make -B -j$(nproc) ${objects.join(" ")}`)));

const config = { include_paths: [root], check_interval_seconds: 30, max_locked_bytes: 64 * KiB };
const controller = await startController(rig, config);
await controller.steady(undefined, 600);
await build();

let [ownSeconds, buildSeconds] = [0, 0];

async function observed() {
  await rig.ok("resume");
  await sleep(300);
  const before = cpuSeconds(controller.pid);
  const time = await build();
  ownSeconds += cpuSeconds(controller.pid) - before;
  buildSeconds += time;
  return time;
}

async function unobserved() {
  await rig.ok("release");
  await sleep(300);
  return await build();
}

const ratios = [];
for (let round = 0; round < ROUNDS; round++) {
  const early = round % 2 === 0 && await unobserved();
  ratios.push(await observed() / (early || await unobserved()));
}
report.figure("An open-heavy build, observed against not", median(ratios), {
  atMost: 1.03,
  detail: `rounds: ${ratios.map((ratio) => ratio.toFixed(2)).join(", ")}`,
});
report.figure("The controller's share of one core meanwhile", 100 * ownSeconds / buildSeconds, {
  unit: "%",
});
