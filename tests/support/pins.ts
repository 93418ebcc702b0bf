// A disk with a directory to pin, and the ways in which a machine can fail.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { O, open } from "../../lib/linux/fd.ts";
import { unless } from "../../lib/linux/libc.ts";
import { thaw } from "../../lib/linux/mounts/freeze.ts";
import { PROJECT } from "./rig.ts";
import { run, sh, until } from "./shell.ts";

/** Put before ramcache to make it take the way that it takes before Linux 6.5. */
export const OLD_KERNEL = ["setarch", "--uname-2.6"];

/** The system calls by which the write cache changes anything. "?": not on every architecture. */
// deno-fmt-ignore
export const STEPS = [
  "?rename", "?renameat", "renameat2", "unlinkat", "?unlink", "linkat", "mkdirat", "pwrite64",
  "ftruncate", "fallocate", "fchownat", "setxattr", "utimensat", "fsync", "syncfs", "move_mount",
  "umount2", "fsmount",
];

let interpreter;
/** Past any version manager's wrapper, which is slow and would hide the process id. */
export async function python() {
  return interpreter ??= (await run("python3", "-c", "import sys; print(sys.executable)")).trim();
}

async function trees(...args) {
  return await run(await python(), "-S", `${PROJECT}/tests/support/trees.py`, ...args);
}

export async function manifest(directory) {
  return JSON.parse(await trees("manifest", directory));
}

export function mutate(seed, count, ...directories) {
  return trees("mutate", seed, count, ...directories);
}

export function withoutTimes(entries) {
  return Object.fromEntries(Object.entries(entries).map(([path, e]) => [path, { ...e, mtime: 0 }]));
}

/** A prefix under which ramcache meets `fault` as it enters its `nth` call of `call`. */
export function faultAt(call, nth, fault = "signal=KILL", log = "/dev/null") {
  return ["strace", "-o", log, "-e", `trace=${call}`, "-e", `inject=${call}:${fault}:when=${nth}`];
}

/** Runs ramcache with a fault as in `faultAt`, which must strike. With `path`, only calls on it count. */
export async function withFault(rig, args, { call, nth, fault = "signal=KILL", path = undefined }) {
  const log = rig.path(`fault-${crypto.randomUUID()}`);
  const prefix = [...faultAt(call, nth, fault, log), ...path ? [`--trace-path=${path}`] : []];
  const result = await rig.ramcache(args, { prefix });
  assert.match(
    Deno.readTextFileSync(log),
    /\((INJECTED|DELAYED)\)|killed by SIGKILL/,
    `${args[0]} never met ${fault} at ${call} ${nth}: ${result.stderr}`,
  );
  return result;
}

/** The log's path as strace sees it, from the detached mount through which ramcache reaches it. */
export async function tracedLogPath(pin) {
  return (await pin.sh('cd ..; echo "/$(echo .ramcache-*)/checkpoint.log"')).trim();
}

/** Kills an unpin in the middle of its merge, as it moves `name` into place. */
export function killAsItPlaces(rig, name) {
  return withFault(rig, ["unpin", "--all"], { call: "?renameat,?renameat2", nth: 1, path: name });
}

export async function failing(rig, args, reason, options = {}) {
  const { code, stdout, stderr } = await rig.ramcache(args, options);
  assert.match(stderr, reason, stdout);
  assert.equal(code, 1);
}

/** It answers with or without a controller. */
export async function statusOf(rig) {
  return { pins: [], ...JSON.parse((await rig.ramcache(["status", "--json"])).stdout) };
}

/** The process ids that the keepers of the rig's pins have written in their locks. */
export function keepersOf(rig) {
  const runtime = rig.env.RAMCACHE_RUNTIME_DIR;
  return [...Deno.readDirSync(runtime)].filter(({ name }) => /^keeper\..*\.lock$/.test(name))
    .map(({ name }) => Number(Deno.readTextFileSync(`${runtime}/${name}`)));
}

export function mountsUnder(directory) {
  return Deno.readTextFileSync("/proc/self/mountinfo").split("\n").map((line) => line.split(" ")[4])
    .filter((point) => `${point}/`.startsWith(`${directory}/`));
}

/** Starts a program that prints a line when it is ready, and waits for that. */
export async function startReady(rig, argv, options = {}) {
  const child = rig.spawn(argv, { stdin: "piped", stdout: "piped", ...options });
  const reader = child.stdout.getReader();
  assert.ok((await reader.read()).value, `${argv.join(" ")} ended early`);
  return {
    pid: child.pid,
    kill: () => (child.kill("SIGKILL"), child.status),
    /** Closes its input, and returns the rest of its output. It must succeed. */
    async stop() {
      await child.stdin.close();
      reader.releaseLock();
      const output = (await Array.fromAsync(child.stdout.pipeThrough(new TextDecoderStream())))
        .join("");
      assert.equal((await child.status).code, 0, `${argv[0]} failed`);
      return output;
    },
  };
}

/** Runs `setUp`, then `loop` again and again (or nothing) until it is stopped. */
export async function startPython(rig, { setUp = "", loop = "", end = "", prefix = [] }, ...args) {
  const indent = (code) => code.replace(/^/gm, "  ");
  const script = [
    "import mmap, os, select, socket, sqlite3, sys, time",
    "path = sys.argv[1]; n = 0",
    setUp,
    "print('ready', flush=True)",
    `while not select.select([0], [], [], ${loop ? 0 : "None"})[0]:`,
    indent(`n += 1\n${loop}`),
    end,
  ].join("\n");
  return await startReady(rig, [...prefix, await python(), "-S", "-c", script, ...args]);
}

export function isFree(device) {
  using opened = unless(["EBUSY"], () => open(device, O.EXCL));
  return opened !== undefined;
}

function deviceCounters(device) {
  return Deno.readTextFileSync(`/sys/block/${device.slice(5)}/stat`).trim().split(/ +/).map(Number);
}

/** An exact image of what has reached the device, for a filesystem that cannot be shut down. */
export async function copyDevice({ device, image }, copy) {
  const writes = () => {
    const fields = deviceCounters(device);
    return fields[8] === 0 && fields[4]; // none in flight, and how many have ended
  };
  await until("the device is still", async () => {
    const before = writes();
    await run("cp", "--sparse=always", image, copy);
    return before !== false && before === writes();
  });
}

/**
 * `directory` is on a disk of its own, which also holds the state directory unless `whole` makes
 * it the disk's root. `shared` makes mounts spread to other namespaces, as under systemd. With
 * `overlay`, it is in an overlay whose layers are `lower` and `upper` on that disk.
 *
 * A test that chooses sizes usually means to fill them, and a keeper would empty the pin behind its
 * back. So unless it asks for a `keeper`, we hold that one's lock, and none is started.
 */
export async function pinRig(
  rig,
  {
    type = "ext4",
    size = "400M",
    area = "64M",
    whole = false,
    shared = false,
    overlay = false,
    options = "defaults",
    mkfs = [],
    keeper = size === "400M" && area === "64M",
  } = {},
) {
  const disk = await rig.disk({ type, size, options, mkfs });
  const runtime = rig.mkdir("run");
  const home = overlay ? `${disk.point}/root` : disk.point;
  const directory = whole ? home : `${home}/pinned`;
  const mountOverlay = () =>
    sh(
      `cd "$1"; mkdir -p lower upper work root
      mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work,xino=off overlay root`,
      disk.point,
    );
  const boot = async () => {
    await run("mount", "-t", "tmpfs", "run", runtime);
    if (overlay) await mountOverlay();
    for (const point of shared ? [disk.point, runtime] : []) {
      await run("mount", "--make-shared", point);
    }
    if (keeper) return;
    const mountId = (await run("findmnt", "-no", "ID", home)).trim();
    const lock = open(`${runtime}/keeper.${mountId}.lock`, O.RDWR | O.CREAT);
    lock.lock("exclusive");
    rig.defer(() => lock.close());
  };
  await boot();
  rig.configure({ include_paths: [disk.point], write_cache: { tmpfs_size: area } });
  if (!whole) rig.env.RAMCACHE_STATE_DIR = `${disk.point}/state`;
  Deno.mkdirSync(directory, { recursive: true });

  const byCopy = !["ext4", "xfs"].includes(type) || whole; // a whole disk's pin leaves no way to it
  const dropMounts = async () => {
    // A RAM disk that a killed command has left frozen would outlive its mounts, and keep its loop device.
    for (const point of mountsUnder(runtime).filter((point) => /\/[0-9a-f]{16}$/.test(point))) {
      using layers = open(point, O.RDONLY);
      thaw(layers);
    }
    const points = [...mountsUnder(runtime), ...mountsUnder(disk.point)].reverse();
    await sh('for point; do umount --lazy --no-canonicalize "$point"; done', ...points);
  };
  return {
    ...disk,
    home,
    directory,
    mountOverlay,
    /** Runs a script in the directory. */
    sh: (script, ...args) => sh(`cd "$1"; shift; ${script}`, directory, ...args),
    read: (name) => Deno.readTextFileSync(`${directory}/${name}`),
    write: (name, text) => Deno.writeTextFileSync(`${directory}/${name}`, text),
    manifest: () => manifest(directory),
    isPinned: () => mountsUnder(directory).length > (whole ? 1 : 0),

    /** As the kernel's own writeback would, sooner or later. */
    flush: () => sh('mount "$1" "$2"; sync -f "$2"; umount "$2"', disk.device, rig.mkdir("side")),

    async bytesWrittenBy(action) {
      const sectors = async () => (await this.flush(), deviceCounters(disk.device)[6]);
      const before = await sectors();
      await action();
      return (await sectors() - before) * 512;
    },

    /** What has not reached the device is lost, and so is all RAM. `stop` ends the programs. */
    async powerCut(stop = () => {}, { flushed = false } = {}) {
      if (flushed) await this.flush();
      if (byCopy) await copyDevice(disk, `${disk.image}.cut`);
      else await run("xfs_io", "-x", "-c", "shutdown", disk.point);
      await stop();
      await dropMounts();
      await until("the disk is let go", () => isFree(disk.device));
      if (byCopy) await run("cp", "--sparse=always", `${disk.image}.cut`, disk.image);
      if (type === "ext2") await sh('e2fsck -fy "$1" || [ $? = 1 ]', disk.device);
      await disk.mount();
      await boot();
    },

    /** No mount, RAM, record or store is left. */
    assertClean() {
      const names = (path) => [...Deno.readDirSync(path)].map(({ name }) => name);
      assert.deepEqual([...mountsUnder(disk.point), ...mountsUnder(runtime)], [
        ...new Set([disk.point, home]),
        runtime,
      ]);
      assert.deepEqual(names(home).filter((name) => name.includes("ramcache")), []);
      const records = `${rig.env.RAMCACHE_STATE_DIR}/pins`;
      assert.deepEqual(existsSync(records) ? names(records) : [], []);
    },
  };
}

export async function pinned(rig, options = {}, onDisk = ":") {
  const pin = await pinRig(rig, options);
  await pin.sh(onDisk);
  await rig.ok("pin", pin.directory);
  return pin;
}

export async function assertSurvivesCut(rig, pin) {
  const view = await pin.manifest();
  await pin.powerCut();
  await rig.ok("recover");
  assert.deepEqual(await pin.manifest(), view);
}
