// A year in an hour: three services that never close their files, each in a pin of its own, on a
// disk that ends 70% full. A round stands for a day, and ends with a checkpoint of each pin. SOAK_ROUNDS
// sets their number.
import assert from "node:assert/strict";
import { median } from "../bench/report.ts";
import { PROJECT, RAMCACHE } from "../support/rig.ts";
import { assertNothingLeft, configure, MiB, zramTotal } from "../system/rig/ram_disks.ts";
import { RASPBERRY_PI, vmTest } from "../system/rig/vm.ts";

const ROUNDS = Number(Deno.env.get("SOAK_ROUNDS") ?? 365);
const KINDS = ["logs", "database", "cache"];
const AREA_BYTES = 64 * MiB;

/** It prints how long the command "$2" took, in milliseconds. */
const ROUND = `echo $1 >/run/round.new; mv /run/round.new /run/round
  for kind in ${KINDS.join(" ")}; do
    until read -r n </run/$kind.done || :; [ "$n" = $1 ]; do
      ! systemctl -q is-failed soak-$kind || { journalctl -u soak-$kind >&2; exit 1; }
      sleep 0.2
    done 2>/dev/null
  done
  start=$(date +%s%3N); $2 >/dev/null; echo $(($(date +%s%3N) - start))`;

async function setUp(vm, disk, idleBytes) {
  await vm.sh(
    `rm -f /run/round /run/*.done; mkfs.ext4 -q -m0 -b4096 -E lazy_itable_init=0,lazy_journal_init=0 $1
     mount $1 /mnt; cd /mnt; mkdir ${KINDS.join(" ")}; [ $2 = 0 ] || fallocate -l $2 films
     for kind in ${KINDS.join(" ")}; do echo 0 >/run/$kind.done; done`,
    ...[`/dev/${disk}`, idleBytes],
  );
}

function startServices(vm) {
  return vm.sh(
    `for kind; do systemd-run -q -u soak-$kind python3 -S /root/service.py $kind /mnt/$kind; done`,
    ...KINDS,
  );
}

async function counters(vm, disk) {
  const fields = (await vm.read(`/sys/block/${disk}/stat`)).trim().split(/ +/).map(Number);
  return { bytes: fields[6] * 512, flushes: fields[15] };
}

/** Returns what the disk was sent, from `before` until the services have stopped and `last` has run. */
async function finish(vm, disk, before, last) {
  await vm.sh(`systemctl stop 'soak-*'; ${last}; sync -f /mnt`);
  const after = await counters(vm, disk);
  const content = await vm.sh(
    `cd /mnt; sqlite3 database/states.db 'pragma integrity_check' .sha3sum
     cat cache/* | cksum; zcat -f logs/* | cksum`,
  );
  const [total, used] = (await vm.sh("df -B1 --output=size,used /mnt | tail -1")).trim().split(
    / +/,
  );
  const sent = { bytes: after.bytes - before.bytes, flushes: after.flushes - before.flushes };
  return { ...sent, content, totalBytes: Number(total), usedBytes: Number(used) };
}

async function keeperBytes(vm) {
  const status = await vm.sh(
    "cat /proc/$(cat /run/ramcache-controller/keeper.*.lock | xargs)/status",
  );
  return Number(/RssAnon:\s+(\d+)/.exec(status)[1]) * 1024;
}

/** The database grows to 33 MiB. With less free room, its pin would be given up on the way. */
const MACHINE = { ...RASPBERRY_PI, cpus: 1, disks: ["600M", "600M"] };
vmTest("a pin can stay for a year", MACHINE, async (vm, step) => {
  await vm.put(RAMCACHE, "/usr/local/bin/ramcache");
  await vm.put(`${PROJECT}/tests/support/soak_service.py`, "/root/service.py");
  await configure(vm, { tmpfs_size: AREA_BYTES });
  let plain;

  await step("the services run on the plain disk", async () => {
    await setUp(vm, "vda", 0);
    const before = await counters(vm, "vda");
    await startServices(vm);
    for (let round = 1; round <= ROUNDS; round++) await vm.sh(ROUND, round, "sync -f /mnt");
    plain = await finish(vm, "vda", before, ":");
    await vm.run("umount", "/mnt");
  });

  await step("pinned, they meet no error, and leave the same files", async () => {
    await setUp(vm, "vdb", Math.ceil(plain.totalBytes * 0.7 - plain.usedBytes));
    const before = await counters(vm, "vdb");
    await vm.sh("for kind; do ramcache pin /mnt/$kind; done", ...KINDS);
    await startServices(vm);
    const [timesMs, keeperSizes, ramSizes, spilledSizes] = [[], [], [], []];
    for (let round = 1; round <= ROUNDS; round++) {
      timesMs.push(Number(await vm.sh(ROUND, round, "ramcache sync")));
      if (round % 10 > 0) continue;
      keeperSizes.push(await keeperBytes(vm));
      ramSizes.push(await zramTotal(vm, "ramBytes"));
      spilledSizes.push(await zramTotal(vm, "spilledBytes"));
      assert.ok(ramSizes.at(-1) <= AREA_BYTES);
    }
    console.log(await vm.sh("journalctl -qo cat -u 'ramcache-keeper-*' | grep -v ^Start || :"));
    const pinned = await finish(vm, "vdb", before, "ramcache unpin --all");
    assert.equal(pinned.content, plain.content);
    assert.ok(pinned.usedBytes >= pinned.totalBytes * 0.69);
    await assertNothingLeft(vm, "/mnt");

    const byQuarter = (values) =>
      [0, 1, 2, 3].map((i) =>
        median(values.slice(i * values.length / 4, (i + 1) * values.length / 4))
      );
    const [keeperMiB, ramMiB, spilledMiB] = [keeperSizes, ramSizes, spilledSizes]
      .map((sizes) => byQuarter(sizes).map((bytes) => Math.round(bytes / MiB)));
    console.log(`By quarter: the pins had ${ramMiB} MiB in RAM, and ${spilledMiB} MiB spilled`);
    console.log(`By quarter: sync took ${byQuarter(timesMs)} ms, and the keeper ${keeperMiB} MiB`);
    for (const [name, { bytes, flushes }] of Object.entries({ plain, pinned })) {
      console.log(`${name}: ${(bytes / MiB).toFixed(1)} MiB and ${flushes} flushes`);
    }
    assert.ok(keeperMiB[3] <= keeperMiB[1] * 1.25, "the keeper grows");
    assert.ok(pinned.bytes < plain.bytes / 2 && pinned.flushes < plain.flushes / 2);
  });
});
