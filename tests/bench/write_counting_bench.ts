// What measuring writes costs the programs that make them, and an idle server.
//
// Each load runs in pairs: once alone, and once under a controller that has nothing to lock and
// counts every write on the machine. The order alternates, and the figure is the median ratio of a
// pair's times. The loads are two real builds (Python's own modules to bytecode, on every core;
// ramcache's own executable) and, as the worst case, a program that does nothing but write bytes.
import { startController } from "../support/controller.ts";
import { PROJECT, Rig } from "../support/rig.ts";
import { run, sleep, until } from "../support/shell.ts";
import { median, Report, seconds } from "./report.ts";
import { cpuSeconds } from "./usage.ts";

const PAIRS = 11;
/** The writes of the whole_machine benchmark: a commit every 2 s, and six logs that grow every 5 s. */
const IDLE_SERVER = `import itertools, os, sqlite3, sys, time
os.chdir(sys.argv[1]); db = sqlite3.connect('db'); db.execute('create table t(n)')
for n in itertools.count():
  if n % 2 == 0: db.execute('insert into t values (?)', (n,)); db.commit()
  for log in range(n % 5, 6, 5):
    os.makedirs(str(log), exist_ok=True); open(f'{log}/log', 'a').write('x' * 99)
  time.sleep(1)`;

await using rig = new Rig();
const report = new Report("write_counting");
const output = rig.path("output");
const [python, library] = (await run(
  ...[
    "python3",
    "-c",
    "import os, sys; print(sys.executable); print(os.path.dirname(os.__file__))",
  ],
)).split("\n");

const LOADS = {
  "building Python's modules": {
    atMost: 1.03,
    argv: [python, "-X", `pycache_prefix=${output}`, "-m", "compileall", "-qq", "-j0"]
      .concat("-l", library),
  },
  "building ramcache": {
    atMost: 1.03,
    argv: [`${PROJECT}/task`, "build", "--output-dir", output],
  },
  "writing one byte at a time": {
    argv: ["dd", "if=/dev/zero", `of=${output}/bytes`, "bs=1", "count=100000", "status=none"],
  },
};

async function time(argv) {
  await run("rm", "-rf", output);
  rig.mkdir("output");
  return await seconds(() => run(...argv));
}

async function underController(work) {
  const settings = { check_interval_seconds: 30, selection_policy: "smallest" };
  const controller = await startController(rig, settings);
  await controller.steady();
  const result = await work(controller);
  await controller.stop();
  return result;
}

for (const [name, { argv, atMost }] of Object.entries(LOADS)) {
  await time(argv);
  const [alone, counted] = [[], []];
  const both = [
    async () => alone.push(await time(argv)),
    async () => counted.push(await underController(() => time(argv))),
  ];
  for (let pair = 0; pair < PAIRS; pair++) for (const side of both.reverse()) await side();
  const ratios = counted.map((time, i) => time / alone[i]).sort((a, b) => a - b);
  const [low, high] = [0.25, 0.75].map((at) => ratios[Math.floor(PAIRS * at)].toFixed(3));
  report.figure(`Time for ${name}, counted ÷ not`, median(ratios), {
    atMost,
    detail: `${median(alone).toFixed(2)} s alone; quartiles ${low} and ${high}`,
  });
}

await underController(async ({ pid }) => {
  const share = async (work) => {
    const before = cpuSeconds(pid);
    const elapsed = await seconds(work);
    return 100 * (cpuSeconds(pid) - before) / elapsed;
  };
  await sleep(2000);
  report.figure("The controller's CPU, idle", await share(() => sleep(10_000)), { unit: "%" });
  rig.mkdir("output");
  const server = rig.spawn([python, "-c", IDLE_SERVER, output]);
  await until("it is measured", async () => (await rig.ok("status")).includes(output), 90, 5000);
  await sleep(30_000);
  report.figure("The controller's CPU, on an idle server", await share(() => sleep(120_000)), {
    unit: "%",
    atMost: 0.2,
  });
  server.kill();

  const writer = `import sys, time
f = open(sys.argv[1], 'w', buffering=1)
while True: f.write('\\n'); time.sleep(0.005)`;
  rig.spawn([python, "-c", writer, `${output}/log`]);
  await sleep(20_000);
  const hot = await share(() => sleep(10_000));
  report.figure("The controller's CPU, beside a hot writer", hot, { unit: "%" });
});
