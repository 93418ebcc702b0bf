// What happens to people: a boot, a film, and a program that takes the memory for a while. Each is
// followed by the starts of Python, Node.js and curl, with no tool, with Debian's preload, and with
// ramcache. Both tools have their default settings, and have seen those programs run for a minute.
//
// The machine is the emulated Raspberry Pi of the system tests, on a disk that allows 200 reads and
// 40 MB a second. Emulation distorts time, so the main figure is disk time: what that disk needs for
// the reads that programs wait for. Those are all reads but the tool's own background reading. At a
// boot, what the tool reads until it is ready counts against it.
//
// The last figure is what ramcache takes of that machine's memory, with four pins. PEOPLE=memory
// measures only that.
import { MiB } from "../support/controller.ts";
import { RAMCACHE, Rig } from "../support/rig.ts";
import { sleep } from "../support/shell.ts";
import { counter, locked, property, UNIT } from "../system/rig/service.ts";
import { RASPBERRY_PI, Vm } from "../system/rig/vm.ts";
import { Report } from "./report.ts";

const DISK = { reads: 200, bytes: 40e6 };
const TOOLS = { "no tool": undefined, preload: "preload.service", ramcache: UNIT };
const isOnlyMemory = Deno.env.get("PEOPLE") === "memory";
const LATER_SECONDS = 100;
const PINS = [1, 2, 3, 4].map((number) => `/srv/pin${number}`);

/** Each runs until its input ends, $1 seconds later. preload learns only of programs that last. */
const STARTS = `
sleep $1 | python3 -c 'import argparse, http.client, json, sqlite3, sys; sys.stdin.read()' &
sleep $1 | node -e 'require("http"); new Intl.DateTimeFormat().format(); process.stdin.resume()' &
sleep $1 | curl -so /dev/null -T - http://localhost/ &
wait`;

/** Prints the uptime, the disk's counters, and those of the tool, if one runs. */
const COUNTERS = `cat /proc/uptime /sys/block/nvme0n1/stat
cat /sys/fs/cgroup/system.slice/preload.service/io.stat /sys/fs/cgroup/system.slice/${UNIT}/io.stat 2>/dev/null || :`;

const FIRST_STARTS_UNIT = `[Unit]
After=nginx.service rsyslog.service systemd-user-sessions.service
[Service]
Type=oneshot
ExecStart=sh -ec 'curl -so /dev/null http://localhost/; sh /root/starts.sh 0; sh /root/counters.sh >/run/boot.txt'
[Install]
WantedBy=multi-user.target
`;
const NOTE_OWN_START = "[Service]\nExecStartPost=sh -c 'sh /root/counters.sh >/run/ready.txt'\n";
const HOG = "import mmap; mmap.mmap(-1, 780 * 2**20, mmap.MAP_PRIVATE | mmap.MAP_POPULATE)";

function parseCounters(text) {
  const [uptime, disk] = text.split("\n").map((line) => line.trim().split(/\s+/).map(Number));
  const ofTool = (key) => Number(new RegExp(`${key}=(\\d+)`).exec(text)?.[1] ?? 0);
  // The disk counts requests that it has merged apart, and a cgroup counts them with the others.
  const all = { reads: disk[0] + disk[1], bytes: disk[2] * 512 };
  return { seconds: uptime[0], all, tool: { reads: ofTool("rios"), bytes: ofTool("rbytes") } };
}

const minus = (a, b) => ({ reads: a.reads - b.reads, bytes: a.bytes - b.bytes });
const diskSeconds = ({ reads, bytes }) => reads / DISK.reads + bytes / DISK.bytes;
const describe = ({ reads, bytes }) => `${reads} reads, ${(bytes / MiB).toFixed(1)} MiB`;

async function furnish(vm) {
  await vm.putArchives("/srv/archives", ["nodejs", "preload"]);
  await vm.write("/root/starts.sh", STARTS);
  await vm.write("/root/counters.sh", COUNTERS);
  await vm.write("/etc/systemd/system/first-starts.service", FIRST_STARTS_UNIT);
  await vm.write("/etc/systemd/system.conf.d/io.conf", "[Manager]\nDefaultIOAccounting=yes\n");
  for (const unit of [TOOLS.preload, UNIT]) {
    await vm.write(`/etc/systemd/system/${unit}.d/bench.conf`, NOTE_OWN_START);
  }
  await vm.sh(`cd /srv/archives
    for package in *.deb; do
      dpkg-deb --fsys-tarfile "$package" | tar -x --keep-directory-symlink -C /
    done
    rm -r /srv/archives; ldconfig; truncate -s 1200M /srv/film.mkv
    systemctl -q enable nginx rsyslog first-starts`);
}

async function timeStarts(vm) {
  const script = "sh /root/counters.sh; echo =; sh /root/starts.sh 0; sh /root/counters.sh";
  const [before, after] = (await vm.sh(script)).split("=\n").map(parseCounters);
  const waited = minus(minus(after.all, before.all), minus(after.tool, before.tool));
  return { waited, seconds: after.seconds - before.seconds };
}

async function timeBoot(vm, unit) {
  await vm.reboot();
  const { seconds, all, tool } = parseCounters(await vm.read("/run/boot.txt"));
  const ownStart = unit ? parseCounters(await vm.read("/run/ready.txt")).tool : tool;
  // A tool that is not ready yet has read nothing in the background.
  const waited = ownStart.bytes < tool.bytes ? minus(all, minus(tool, ownStart)) : all;
  const loginMicroseconds = await property(
    vm,
    "ActiveEnterTimestampMonotonic",
    "systemd-user-sessions",
  );
  const login = `logins at ${(loginMicroseconds / 1e6).toFixed(1)} s`;
  return { waited, seconds, detail: `; its own start ${describe(ownStart)}; ${login}` };
}

async function runEvents(vm, unit) {
  const boot = await timeBoot(vm, unit);
  if (unit === UNIT) await locked(vm, 0);
  const after = async (argv, seconds) => {
    await vm.run(...argv);
    await sleep(unit ? seconds * 1000 : 0);
    return await timeStarts(vm);
  };
  const [film, hog] = [["dd", "if=/srv/film.mkv", "of=/dev/null", "bs=1M"], [
    "python3",
    "-Sc",
    HOG,
  ]];
  return {
    "a boot": boot,
    "a film": await after(film, 0),
    "a large program, at once": await after(hog, 0),
    [`a large program, ${LATER_SECONDS} s later`]: await after(hog, LATER_SECONDS),
  };
}

async function availableBytes(vm) {
  await vm.sh("sync; echo 3 >/proc/sys/vm/drop_caches; sleep 5");
  return await counter(vm, "/proc/meminfo", "MemAvailable") * 1024;
}

async function measureOwnMemory(vm, report) {
  await vm.sh(
    'mkdir "$@"; ramcache pin "$@"; for pin; do echo 1 >"$pin/note"; done; ramcache sync',
    ...PINS,
  );
  await locked(vm, 0);
  const beside = await availableBytes(vm);
  const lockedBytes = await counter(vm, "/proc/meminfo", "Mlocked") * 1024;
  const heaps = await vm.sh(
    "for pid in $(pgrep ramcache); do grep -h RssAnon /proc/$pid/status; done",
  );
  await vm.run("systemctl", "stop", UNIT);
  await vm.run("ramcache", "unpin", "--all");
  const fall = await availableBytes(vm) - beside - lockedBytes;
  report.figure("Fall in MemAvailable beside locked files, with four pins", fall / MiB, {
    unit: "MiB",
    atMost: 100,
    detail: `${Math.round(lockedBytes / MiB)} MiB locked; heaps of ${heaps.match(/\d{4,}/g)} KiB`,
  });
}

await using rig = new Rig();
const report = new Report("people");
const vm = await Vm.create(rig, RASPBERRY_PI);
await vm.boot();
await vm.put(RAMCACHE, "/root/ramcache");
if (!isOnlyMemory) await furnish(vm);
vm.limitReads(DISK);

let withoutTool;
if (isOnlyMemory) await vm.run("/root/ramcache", "install");
for (const [name, unit] of isOnlyMemory ? [] : Object.entries(TOOLS)) {
  if (unit === UNIT) await vm.run("/root/ramcache", "install");
  else if (unit) await vm.sh("systemctl daemon-reload; systemctl -q enable --now preload");
  if (unit) await vm.sh("sh /root/starts.sh 0; sh /root/starts.sh 65");
  const events = await runEvents(vm, unit);
  withoutTool ??= events;
  for (const [event, { waited, seconds, detail = "" }] of Object.entries(events)) {
    const ratio = diskSeconds(waited) / diskSeconds(withoutTool[event].waited);
    report.figure(`Disk time after ${event}: ${name}`, diskSeconds(waited), {
      unit: "s",
      atMost: unit === UNIT ? diskSeconds(withoutTool[event].waited) / 2 : undefined,
      detail: `${ratio.toFixed(2)} of no tool; ${describe(waited)}; took ${
        seconds.toFixed(1)
      } s${detail}`,
    });
  }
  if (unit === TOOLS.preload) await vm.run("systemctl", "disable", "--now", "preload");
}
await measureOwnMemory(vm, report);
