// Every command in both kinds of executable, on a small and a large input. It prints the table of
// docs/reference/performance.md. `commands_bench.ts ROUNDS LARGE` changes the two numbers below.
//
// - The input is a warm tree on a fresh ext4: 10 files, or 20,000, of up to 8 KiB. `sync` and `unpin`
//   find every file changed. `recover` finds nothing to do. Pins have no zram.
// - Commands that ask a controller have one that has locked the tree. `run` is timed until it has.
// - A time is the median of 5 rounds, from the start of the process to its end, as bash measures it.
//   An empty program is timed in the same way: compiled, and under the launcher's `deno run`.
// - There is no systemd, so `status` runs no `systemctl`, and `install` fills an image.
// - A cold start reads the compiled executable from a disk with the kernel's usual read-ahead of
//   128 KiB. With none, it reads just the pages that it touches. The command is the one of a boot.
// - The compiled kind needs a runtime for `deno compile`, and is left out without one.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { loadProgram } from "../../lib/cli/command_tree.ts";
import { startController } from "../support/controller.ts";
import { launcher } from "../support/launcher.ts";
import { coldTree, evict } from "../support/page_cache.ts";
import { pinRig } from "../support/pins.ts";
import { RAMCACHE, Rig } from "../support/rig.ts";
import { attempt, run } from "../support/shell.ts";
import { median, Report, seconds } from "./report.ts";

const [ROUNDS = 5, LARGE = 20_000] = Deno.args.map(Number);
const SIZES = { small: 10, large: LARGE };
const ZRAM_CONTROL = "/sys/class/zram-control";
const TIMED = 'TIMEFORMAT=%3R; { time "$@" >/dev/null 2>&3; } 3>&2 2>&1';
const AGAINST_EMPTY = { "--version": 1.7, "--help": 1.7, "status": 1.7, "nocache true": 2.5 };

/** By row, and then by column: the milliseconds of each round. */
const times = {};
const note = (row, column, seconds) => ((times[row] ??= {})[column] ??= []).push(1000 * seconds);

async function timed(argv, env = {}) {
  const { code, stdout, stderr } = await attempt(["bash", "-c", TIMED, "bash", ...argv], { env });
  // `doctor` exits 1 on a machine that lacks anything.
  assert.ok(code === 0 || argv[1] === "doctor", `${argv.join(" ")} exited ${code}: ${stderr}`);
  return Number(stdout);
}

async function emptyProgram(rig, kind) {
  const [source, compiled] = [rig.path("empty.js"), rig.path("empty")];
  Deno.writeTextFileSync(source, "");
  if (kind === "launcher") return [Deno.execPath(), "run", "--no-config", source];
  const flags = ["-q", "--no-config", "--no-check", "--no-code-cache"];
  await run(Deno.execPath(), "compile", ...flags, "--output", compiled, source);
  return [compiled];
}

async function measure(kind, executable, size) {
  await using rig = new Rig();
  const disk = await pinRig(rig, { size: "2G", area: "1G", keeper: true });
  const tree = await coldTree(disk.directory, SIZES[size], 8192);
  await run("vmtouch", "-qt", tree);
  const [image, settings] = [rig.mkdir("image"), rig.path("log2ram.conf")];
  rig.mkdir("image/etc");
  Deno.writeTextFileSync(settings, `PATH_DISK=${tree}\n`);
  const empty = await emptyProgram(rig, kind);
  const column = `${kind}, ${size}`;
  const time = async (row, ...args) =>
    note(row, column, await timed([executable, ...args], rig.env));
  const changeAll = () => disk.sh("find . -type f -exec truncate -s +1 {} +");
  const config = { include_paths: [tree], check_interval_seconds: 30 };
  const prefix = ["sh", "-c", 'shift; exec "$0" "$@"', executable];

  async function withoutInput() {
    note("An empty program", column, await timed(empty));
    await time("--version", "--version");
    await time("--help", "--help");
    await time("nocache true", "nocache", "true");
    await time("completions", "completions", "bash");
    await time("config check", "config", "check");
    await time("migrate --dry-run", "migrate", "--dry-run", settings);
    await time("doctor", "doctor");
    await time("wear --seconds 1", "wear", "--seconds", "1");
    await time("install --root", "install", "--root", image);
    await time("uninstall --root", "uninstall", "--purge", "--root", image);
  }

  async function withController() {
    let controller;
    const start = async () => {
      controller = await startController(rig, config, { prefix });
      await controller.steady(({ locked_files }) => locked_files === SIZES[size]);
    };
    note("run", column, await seconds(start));
    await time("status", "status");
    await time("explain", "explain", tree);
    await time("keep", "keep", tree);
    await time("forget", "forget", tree);
    await time("release", "release");
    await time("resume", "resume");
    await controller.stop();
  }

  async function withPin() {
    rig.configure({ ...config, write_cache: { tmpfs_size: "1G" } });
    await time("pin", "pin", tree);
    await changeAll();
    await time("sync", "sync");
    await changeAll();
    await time("unpin", "unpin", tree);
    await time("recover", "recover");
  }

  await run(executable, "--version"); // a launcher unpacks itself
  for (let round = 0; round < ROUNDS; round++) {
    if (size === "small") await withoutInput();
    await withController();
    await time("plan", "plan");
    await withPin();
    await time("cachestats", "cachestats", tree);
    await time("nocache grep -r", "nocache", "grep", "-rc", "", tree);
    await time("bench grep -r", "bench", "--runs", "1", "grep", "-rc", "", tree);
    await time("cachedel", "cachedel", tree);
    await run("vmtouch", "-qt", tree);
  }
}

async function coldStarts(report) {
  await using rig = new Rig();
  const { point, device } = await rig.disk();
  const [empty] = await emptyProgram(rig, "compiled");
  await run("cp", empty, `${point}/empty`);
  await run("cp", RAMCACHE, `${point}/ramcache`);
  const inSys = (name) => `/sys/block/${device.slice("/dev/".length)}/${name}`;
  const readMiB = () => Deno.readTextFileSync(inSys("stat")).trim().split(/ +/)[2] / 2048;
  const setReadAhead = (kib) => Deno.writeTextFileSync(inSys("queue/read_ahead_kb"), kib);
  const usual = Deno.readTextFileSync(inSys("queue/read_ahead_kb"));
  rig.defer(() => setReadAhead(usual)); // it would outlast the loop device
  for (const kib of ["128", "0"]) {
    setReadAhead(kib);
    for (const [name, ...args] of [["empty"], ["ramcache", "internal-start-pins"]]) {
      await evict(point);
      const before = readMiB();
      await timed([`${point}/${name}`, ...args], rig.env);
      report.figure(`Cold start of ${name}, read-ahead ${kib} KiB`, readMiB() - before, {
        unit: "MiB",
      });
    }
  }
}

if (existsSync(ZRAM_CONTROL)) await run("mount", "-t", "tmpfs", "none", ZRAM_CONTROL);
await using rig = new Rig();
const kinds = { compiled: RAMCACHE, launcher: await launcher(rig) };
if (kinds.launcher === RAMCACHE) delete kinds.compiled;
for (const [kind, executable] of Object.entries(kinds)) {
  for (const size of Object.keys(SIZES)) await measure(kind, executable, size);
}

const columns = Object.keys(times.status);
console.log(`| Command | ${columns.join(" | ")} |\n|${" --- |".repeat(columns.length + 1)}`);
for (const [row, byColumn] of Object.entries(times)) {
  const cells = columns.map((column) => byColumn[column] ? median(byColumn[column]).toFixed() : "");
  console.log(`| ${row.startsWith("An ") ? row : `\`${row}\``} | ${cells.join(" | ")} |`);
}

const report = new Report("commands");
for (const kind of Object.keys(kinds)) {
  const ms = (row) => median(times[row][`${kind}, small`]);
  for (const [row, atMost] of Object.entries(AGAINST_EMPTY)) {
    report.figure(`${row}, ${kind}, against an empty program`, ms(row) / ms("An empty program"), {
      ...kind === "compiled" && { atMost },
      detail: `${ms(row)} and ${ms("An empty program")} ms`,
    });
  }
}
if (kinds.compiled) await coldStarts(report);

const timedNames = Object.keys(times).map((row) => row.split(" ")[0]);
const { subcommands } = await loadProgram();
const untimed = subcommands.filter(({ name, internal }) => !internal && !timedNames.includes(name));
assert.deepEqual(untimed.map(({ name }) => name), [], "every command needs a row");
