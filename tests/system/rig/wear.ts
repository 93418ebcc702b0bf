import assert from "node:assert/strict";

const LOGGER = `import sqlite3, time; db = sqlite3.connect('/var/lib/logger/db')
db.execute('create table t(n)')
while True: db.execute('insert into t values (1)'); db.commit(); time.sleep(1)`;

/** Runs a service that commits to /var/lib/logger, which must be on the physical disk `name`. */
export async function assertFindsDatabase(vm, name = "nvme0n1") {
  await vm.run("systemd-run", "-qu", "logger", "-pStateDirectory=logger", "python3", "-c", LOGGER);
  await vm.until("it commits", () => vm.read("/var/lib/logger/db"));
  const [json, choice] = await Promise.all([
    vm.run("ramcache", "wear", "--seconds", "12", "--json"),
    vm.run("ramcache", "pin", "--auto", "--seconds", "12", "--dry-run"),
  ]);
  await vm.sh("systemctl stop logger; rm /var/lib/logger/db*");
  const { total, directories } = JSON.parse(json).disks.find((disk) => disk.name === name);
  const logger = directories.find(({ path }) => path === "/var/lib/logger");
  assert.deepEqual(logger.writers, [{ kind: "service", name: "logger.service" }]);
  assert.ok(logger.flushes_per_day > 0.7 * total.flushes_per_day, json);
  assert.match(choice, /^\/var\/lib\/logger .* 5 min of commits +logger$/m);
}
