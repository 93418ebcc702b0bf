// A checkpoint reads what has changed, and saves the same where the block trace cannot tell it that.
// The long mode: CHURN_ROUNDS=100 CHURN_SEED=$RANDOM ./task test THIS_FILE
import assert from "node:assert/strict";
import { hash } from "node:crypto";
import { existsSync } from "node:fs";
import { LogCatalog } from "../../lib/write_cache/checkpoint/log_catalog.ts";
import {
  assertSurvivesCut,
  faultAt,
  pinned,
  pinRig,
  python,
  startPython,
  startReady,
  tracedLogPath,
  withFault,
} from "../support/pins.ts";
import { PROJECT, RAMCACHE, rootTest } from "../support/rig.ts";
import { attempt, run, sh } from "../support/shell.ts";

const MiB = 2 ** 20;
/** What the runtime reads of itself varies from run to run. */
const NOISE_BYTES = 8 * MiB;
const ROUNDS = Number(Deno.env.get("CHURN_ROUNDS") ?? 1);
const SEED = Number(Deno.env.get("CHURN_SEED") ?? 1);
const NO_TRACING = faultAt("fsopen", "1+", "error=ENODEV");
const CHANGE_A_PAGE = 'head -c 4K /dev/urandom | dd of="$1" bs=4K seek="$2" conv=notrunc';

async function bytesReadBySync(rig) {
  const script = '"$0" sync >/dev/null && sed -n "s/^rchar: //p" /proc/$$/io';
  const { code, stdout, stderr } = await attempt(["sh", "-c", script, RAMCACHE], { env: rig.env });
  assert.equal(code, 0, stderr);
  return Number(stdout);
}

/** The directory of the tracing instance that serves the rig's pins. */
async function instanceOf(rig) {
  await run("mount", "-t", "tracefs", "none", rig.mkdir("tracing"));
  const name = `ramcache-${hash("sha256", rig.path("run/ram"), "hex").slice(0, 16)}`;
  return rig.path("tracing/instances", name);
}

for (
  const [name, flags, prefix] of [
    ["an overlay", [], []],
    ["a copy", ["--copy"], []],
    ["an overlay that cannot be traced", [], NO_TRACING],
  ]
) {
  rootTest(`every kind of change to the large files of ${name} is saved`, async (rig) => {
    const pin = await pinRig(rig, { area: "256M" });
    const churn = [await python(), "-S", `${PROJECT}/tests/support/churn.py`, pin.directory];
    const sync = async () => assert.equal((await rig.ramcache(["sync"], { prefix })).stderr, "");
    await run(...churn, SEED, 60);
    for (let round = 0; round < ROUNDS; round++) {
      await rig.ok("pin", ...flags, pin.directory);
      const busy = await startReady(rig, [...churn, `${SEED} ${round}`, "0"]);
      for (let i = 0; i < 3; i++) await sync();
      await busy.stop();
      await sync();
      await run(...churn, `${SEED} ${round} alone`, 80);
      await sync();
      await assertSurvivesCut(rig, pin);
    }
  });
}

rootTest("names that come, move and go in a large directory are saved", async (rig) => {
  const pin = await pinned(rig);
  // Long names fill a block soon, so that blocks are split all the time.
  const setUp = `import random; os.chdir(path); name = lambda n: str(n).ljust(200, '.')
names = [name(-n) for n in range(1, 400)]
for one in names: open(one, 'w').close()`;
  const loop = `old = names.pop(random.randrange(len(names))); names.append(name(n))
if n % 3 == 0: os.rename(old, name(n))
else: open(name(n), 'w').close(); os.unlink(old) if n % 3 == 1 or n > 1200 else names.append(old)
time.sleep(0.0005)`;
  const writer = await startPython(rig, { setUp, loop }, pin.directory);
  for (let i = 0; i < 4 * ROUNDS; i++) await rig.ok("sync");
  await writer.stop();
  await rig.ok("sync");
  await assertSurvivesCut(rig, pin);
});

rootTest("one changed page costs a checkpoint the same in a large file", async (rig) => {
  const pin = await pinned(rig, { area: "128M" }, "yes | head -c 40M >db");
  await pin.sh(CHANGE_A_PAGE, "db", 1);
  await rig.ok("sync");
  const idle = await bytesReadBySync(rig);
  await pin.sh(CHANGE_A_PAGE, "db", 7777);
  assert.ok(await bytesReadBySync(rig) < idle + NOISE_BYTES);
  await assertSurvivesCut(rig, pin);
});

rootTest("a checkpoint looks at few of the entries that changed earlier", async (rig) => {
  const pin = await pinned(rig, {}, "echo old >old");
  await pin.sh("mkdir -p a/b; cd a/b; seq 3000 | xargs touch; echo new >>../../old");
  await rig.ok("sync");
  await pin.sh("echo changed | tee -a old >a/b/1500");
  const prefix = ["strace", "-o", rig.path("calls"), "-e", "trace=statx,openat2"];
  assert.equal((await rig.ramcache(["sync"], { prefix })).code, 0);
  assert.ok(Number(await sh('wc -l <"$1"', rig.path("calls"))) < 1000);
  await pin.sh("mv a/b c; rm c/7; mv c/8 a/b; touch c/new");
  await rig.ok("sync");
  await assertSurvivesCut(rig, pin);
});

rootTest(
  "among many entries, a change through a hard link from outside is no conflict",
  async (rig) => {
    const pin = await pinned(rig, {}, "yes | head -c 1M >linked; ln linked ../outside");
    await pin.sh("seq 1100 | xargs touch; echo inside >>linked");
    await rig.ok("sync");
    await pin.sh(CHANGE_A_PAGE, "../outside", 3);
    await rig.ok("sync");
    const view = await pin.manifest();
    await pin.powerCut();
    await rig.ok("recover");
    assert.deepEqual(await pin.manifest(), view);
  },
);

const MISHAPS = {
  "its buffer overflows": async (rig, change) => {
    await sh('echo 4 >"$1/buffer_size_kb"', await instanceOf(rig));
    await change();
  },
  "someone else reads it": async (rig, change) => {
    await change();
    const script =
      'sync -f "$2"/*/upper; dd if="$1/trace_pipe" iflag=nonblock of=/dev/null || true';
    await sh(script, await instanceOf(rig), rig.path("run/ram"));
  },
  "someone turns it off": async (rig, change) => {
    await sh('echo 0 >"$1/tracing_on"', await instanceOf(rig));
    await change();
    await sh('sync -f "$1"/*/upper', rig.path("run/ram"));
  },
  "someone removes it": async (rig, change) => {
    await change();
    await sh('sync -f "$2"/*/upper; rmdir "$1"', await instanceOf(rig), rig.path("run/ram"));
  },
  "a checkpoint is killed with its events": async (rig, change, pin) => {
    await change();
    const path = await tracedLogPath(pin);
    await withFault(rig, ["sync"], { call: "pwrite64", nth: 1, path });
  },
};

for (const [name, mishap] of Object.entries(MISHAPS)) {
  rootTest(`a change is saved without the trace if ${name}, and tracing goes on`, async (rig) => {
    const pin = await pinned(rig, { keeper: false }); // it could drain the trace before the mishap
    await pin.sh("yes | head -c 16M >db");
    await rig.ok("sync");
    const setUp =
      "f = os.open(path, os.O_RDWR)\nfor i in range(0, 4096, 4): os.pwrite(f, b'new', i << 12)";
    const change = async () => (await startPython(rig, { setUp }, `${pin.directory}/db`)).stop();
    await mishap(rig, change, pin);
    const compared = await bytesReadBySync(rig);
    await pin.sh(CHANGE_A_PAGE, "db", 5);
    assert.ok(await bytesReadBySync(rig) < compared - NOISE_BYTES);
    await assertSurvivesCut(rig, pin);
  });
}

rootTest("pins share one tracing instance, which goes with the last of them", async (rig) => {
  const pin = await pinned(rig);
  const [instance, other] = [await instanceOf(rig), `${pin.home}/other`];
  await pin.sh("mkdir ../other; yes | head -c 16M >db");
  await rig.ok("sync");
  const idle = await bytesReadBySync(rig);
  await pin.sh(CHANGE_A_PAGE, "db", 5);
  await rig.ok("pin", other);
  await sh('sync -f "$1"/*/upper; echo x >"$2/file"', rig.path("run/ram"), other);
  await rig.ok("sync", other);
  await rig.ok("unpin", other);
  assert.ok(await bytesReadBySync(rig) < idle + NOISE_BYTES);
  assert.ok(existsSync(instance));
  await assertSurvivesCut(rig, pin);
  await rig.ok("pin", other);
  await rig.ok("unpin", other);
  assert.ok(!existsSync(instance));
});

rootTest("a page with the XXH64 of the one that it replaces is saved", async (rig) => {
  const pin = await pinned(rig, {}, "head -c 4096 /dev/zero | tr '\\0' A >file");
  const setUp = `M, P1, P2 = 2**64, 0x9E3779B185EBCA87, 0xC2B2AE3D27D4EB4F
def lane(word):
  mixed = (P1 + P2 + int.from_bytes(word, 'little') * P2) % M
  return (mixed << 31 | mixed >> 33) % M * P1
fifth = int.from_bytes(b'A' * 8, 'little') + (lane(b'A' * 8) - lane(b'CHANGED!')) * pow(P2, -1, M)
os.write(os.open(path, os.O_RDWR), b'CHANGED!' + b'A' * 24 + (fifth % M).to_bytes(8, 'little'))`;
  await (await startPython(rig, { setUp }, `${pin.directory}/file`)).stop();
  await rig.ok("sync");
  await assertSurvivesCut(rig, pin);
});

rootTest("an unpin saves changes that the trace and the ctimes have hidden", async (rig) => {
  const pin = await pinned(rig, {}, "yes | head -c 1M >db");
  await pin.sh(CHANGE_A_PAGE, "db", 5);
  await rig.ok("sync");
  const catalogFile = (await sh('echo "$1"/*.catalog', rig.path("run/ram"))).trim();
  await run("cp", catalogFile, rig.path("earlier"));
  const log = (await pin.sh("realpath ../.ramcache-*/checkpoint.log")).trim();
  await run("cp", log, rig.path("earlier.log"));
  for (const page of [5, 6]) await pin.sh(CHANGE_A_PAGE, "db", page);
  await rig.ok("sync");
  {
    // The catalog now has the new digests and times, and the places of the old pages.
    using now = new LogCatalog(catalogFile);
    using earlier = new LogCatalog(rig.path("earlier"));
    const [pages, old] = [now, earlier].map((catalog) => catalog.value("select pages from chunks"));
    for (let at = 8; at < pages.length; at += 12) pages.set(old.subarray(at, at + 4), at);
    now.transaction(() => {
      now.run("update chunks set pages = ? where chunk = 0", pages);
      now.run("delete from frames");
      for (const row of earlier.rows("select * from frames")) {
        now.run("insert into frames values (?, ?, ?, ?, ?)", ...Object.values(row));
      }
      now.state.end = earlier.state.end;
    });
  }
  await run("cp", rig.path("earlier.log"), log);
  const view = await pin.manifest();
  await rig.ok("unpin", "--all");
  assert.deepEqual(await pin.manifest(), view);
});

for (const size of [10, 300_000]) {
  rootTest(`a file of ${size} bytes is saved while a program keeps its lease`, async (rig) => {
    const pin = await pinRig(rig);
    await rig.ok("pin", "--copy", pin.directory);
    const setUp = `import fcntl, signal
signal.signal(signal.SIGIO, signal.SIG_IGN)
f = os.open(path, os.O_RDWR | os.O_CREAT); os.write(f, b'x' * ${size})
fcntl.fcntl(f, fcntl.F_SETLEASE, fcntl.F_WRLCK); os.pwrite(f, b'leased', 2)`;
    const holder = await startPython(rig, { setUp }, `${pin.directory}/file`);
    await rig.ok("sync");
    // Had the checkpoint waited, the kernel would have taken the lease away in the end.
    assert.match(Deno.readTextFileSync("/proc/locks"), new RegExp(`LEASE .* ${holder.pid} `));
    await pin.powerCut(() => holder.stop());
    await rig.ok("recover");
    assert.equal(pin.read("file"), "xxleased".padEnd(size, "x"));
  });
}

rootTest("a checkpoint needs no room in the RAM area", async (rig) => {
  const pin = await pinned(rig, { area: "8M" });
  pin.write("first", "1");
  await rig.ok("sync");
  await attempt(["dd", "if=/dev/zero", `of=${rig.path("run/ram/all.filler")}`, "bs=4K"]);
  await pin.sh("seq 200 | xargs touch");
  await rig.ok("sync");
  await assertSurvivesCut(rig, pin);
});
