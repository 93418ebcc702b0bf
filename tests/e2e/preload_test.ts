// After a start, the history's files are read first, in the order of the disk, and behind programs.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { KiB, procFile, startController } from "../support/controller.ts";
import { cachedPages, evict } from "../support/page_cache.ts";
import { rootTest } from "../support/rig.ts";
import { run, sh, sleep } from "../support/shell.ts";
import { storeHistory } from "../support/use.ts";

/** Cold files with a history. Neither their names, inodes nor ranks follow their places on the disk. */
async function setUp(rig) {
  const disk = await rig.disk({ at: "data", size: "64M", options: "no_prefetch_block_bitmaps" });
  const paths = Array.from({ length: 40 }, (_, i) => rig.path("data", `used${i}`));
  await run("touch", ...paths);
  for (const i of paths.keys()) {
    using file = Deno.openSync(paths[i * 17 % paths.length], { write: true });
    file.writeSync(new Uint8Array(100 * KiB));
    file.syncSync();
  }
  await evict(disk.point);
  storeHistory(rig, Object.fromEntries(paths.map((path, i) => [path, 1 + i])));
  return { disk, paths };
}

rootTest(
  "they are read in the order of their blocks, before a scan or a worker starts",
  async (rig) => {
    const { paths } = await setUp(rig);
    const block = async (path) =>
      /^ +0: +0\.\. +\d+: +(\d+)/m.exec(await run("filefrag", "-v", path))[1];
    const blocks = new Map();
    for (const path of paths) blocks.set(path, await block(path));
    const expected = paths.toSorted((a, b) => blocks.get(a) - blocks.get(b));
    assert.notDeepEqual(expected, paths);

    // With -D the controller stays our child. Only its main thread is traced.
    const prefix = ["strace", "-D", "-y", "-o", rig.path("trace"), "-e", "fadvise64,%process"];
    const controller = await startController(rig, {}, { prefix });
    await controller.steady((status) => status.locked_files === paths.length);
    await controller.stop();
    const calls = readFileSync(rig.path("trace"), "utf8").split("\n");
    const sweep = calls.slice(calls.findIndex((line) => line.includes("WILLNEED")))
      .slice(0, paths.length).map((line) => /<(.*)>/.exec(line)?.[1]);
    assert.deepEqual(sweep, expected);
    assert.match(controller.log, /Read 3\.9 MiB of files in use[^]*Scanned 40 files/);
  },
);

rootTest("they are locked before the scan starts", async (rig) => {
  const { paths } = await setUp(rig);
  const slowly = {
    vmtouch_chunk_max_paths: 10,
    vmtouch_feed_pause_seconds: 0.3,
    scan_cooldown_every: 1,
    scan_cooldown_seconds: 1,
  };
  const controller = await startController(rig, slowly);
  const isScan = (pid) => procFile(pid, "cmdline").includes("internal-child\0scan");
  await controller.until("it scans", () => controller.children().some(isScan));
  assert.deepEqual(controller.locked, paths.toSorted());
});

rootTest(
  "nothing is read while a program uses the disk, and a release need not wait",
  async (rig) => {
    const { disk, paths } = await setUp(rig);
    await sh('dd if=/dev/zero of="$1" bs=1M count=1 oflag=direct', rig.path("data/busy"));
    const script = `import mmap, os, sys, time
fd, page = os.open(sys.argv[1], os.O_DIRECT), mmap.mmap(-1, 4096)
os.nice(-20); print(flush=True)
while True: os.preadv(fd, [page], 0); time.sleep(0.002)`;
    const program = rig.spawn(["python3", "-c", script, rig.path("data/busy")], {
      stdout: "piped",
    });
    await program.stdout.getReader().read();
    const controller = await startController(rig, { exclude_globs: ["busy"] });
    await sleep(1500);
    // It has to read a little to find out.
    assert.ok(await cachedPages(...paths) <= 16 * 25);
    assert.equal(controller.status.last_scan_epoch, 0);
    await rig.ok("release", paths[0]);

    program.kill("SIGKILL");
    await controller.locks(paths.slice(1));
    await rig.ok("release", disk.point);
    await run("umount", disk.point);
  },
);
