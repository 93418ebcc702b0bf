// A home server in the machine like a Raspberry Pi, and the count of what its root disk is given.
import assert from "node:assert/strict";
import { PROJECT } from "../../support/rig.ts";
import { sleep } from "../../support/shell.ts";
import { baseImage } from "../../system/rig/image.ts";
import { RASPBERRY_PI, Vm } from "../../system/rig/vm.ts";

const HERE = `${PROJECT}/tests/bench/home_server`;
const COUNTERS = "/sys/block/nvme0n1/stat";
/** systemd runs this last of all, once the root is read-only. */
const LAST_WORDS = `#!/bin/sh\necho "counters: $(cat ${COUNTERS})" >/dev/console\n`;
/** An emulated machine on a loaded host misses some of its turns. */
const LEAST_SHARE_OF_WORK = 0.85;

/**
 * Each set has a directory here, with its `set_up.sh` and the `household.py` that keeps it busy.
 * `everySeconds` says how often each program stores something.
 */
export const SETS = {
  first: {
    packages: "cron docker-cli docker.io mosquitto mosquitto-clients nginx postgresql " +
      "redis-server rsyslog",
    units: "cron docker.socket docker logger mosquitto nginx postgresql postgresql@17-main " +
      "redis-server syslog.socket rsyslog",
    everySeconds: {
      journald: 5,
      rsyslog: 5,
      nginx: 5,
      cron: 60,
      PostgreSQL: 5,
      Redis: 2,
      Mosquitto: 10,
      SQLite: 2,
      container: 5,
    },
  },
  // ramcache was not developed or tuned with these.
  second: {
    packages: "apache2 collectd collectd-core curl influxdb librrd8t64 mariadb-server postfix " +
      "prometheus rrdtool vnstat",
    units: "apache2 collectd influxdb mariadb postfix prometheus vnstat",
    everySeconds: { Apache: 5, MariaDB: 5, InfluxDB: 5, Prometheus: 5, collectd: 10, Postfix: 900 },
  },
};

function parseCounters(text) {
  const fields = text.trim().split(/\s+/).map(Number);
  return { bytes: fields[6] * 512, flushes: fields[15] };
}

function difference(after, before) {
  return { bytes: after.bytes - before.bytes, flushes: after.flushes - before.flushes };
}

export class HomeServer {
  static async start(rig, name) {
    const set = SETS[name];
    const image = await baseImage(`${HERE}/image.sh`, ...set.packages.split(" "));
    const vm = await Vm.create(rig, { ...RASPBERRY_PI, memory: "2G" }, image);
    await vm.boot();
    await vm.put(`${HERE}/${name}`, "/opt/bench");
    await vm.write("/usr/lib/systemd/system-shutdown/counters", LAST_WORDS);
    await vm.sh(
      `chmod +x /usr/lib/systemd/system-shutdown/counters; /opt/bench/set_up.sh
       systemd-run -qu household python3 /opt/bench/household.py; sync`,
    );
    return Object.assign(new HomeServer(), { vm, set });
  }

  async #counters() {
    return parseCounters(await this.vm.read(COUNTERS));
  }

  /** What the root disk is given during `work`, by its own counters. */
  async count(work) {
    const [before, startMs] = [await this.#counters(), performance.now()];
    await work();
    const seconds = (performance.now() - startMs) / 1000;
    return { ...difference(await this.#counters(), before), seconds };
  }

  /** How many records each program has stored. */
  async stored() {
    return JSON.parse(await this.vm.run("python3", "/opt/bench/household.py", "count"));
  }

  /** Counts for `seconds` after a time to settle, with what the programs stored meanwhile. */
  async countAtWork(settleSeconds, seconds) {
    const storedBefore = await this.stored();
    await this.vm.run("sync");
    await sleep(settleSeconds * 1000);
    const written = await this.count(() => sleep(seconds * 1000));
    return { ...written, storedBefore, stored: await this.stored() };
  }

  assertAllWorked({ storedBefore, stored }, seconds) {
    for (const [program, every] of Object.entries(this.set.everySeconds)) {
      const [done, due] = [stored[program] - storedBefore[program], seconds / every];
      assert.ok(done >= LEAST_SHARE_OF_WORK * due, `${program} stored ${done} of ${due} records`);
    }
  }

  async countShutdown() {
    const before = await this.#counters();
    await this.vm.powerOff();
    return difference(parseCounters(/counters: (.*)/.exec(this.vm.console())[1]), before);
  }
}
