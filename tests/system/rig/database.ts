// A program whose cache ramcache cannot lock: it reads all of a file under Docker's directory.
import assert from "node:assert/strict";

const FILE = "/var/lib/docker/database";
const READER = `import os, time
file = os.open("${FILE}", os.O_RDONLY)
while True:
    for at in range(0, os.fstat(file).st_size, 2**20): os.pread(file, 2**20, at)
    print(flush=True); time.sleep(4)`;

export async function startDatabase(vm, mebibytes) {
  await vm.sh('mkdir -p "${1%/*}"; truncate -s "$2M" "$1"', FILE, mebibytes);
  const output = "StandardOutput=truncate:/run/database.txt";
  await vm.run("systemd-run", "-qu", "database", "-p", output, "python3", "-Sc", READER);
  await untilReadAgain(vm);
}

/** Waits for the end of a pass over the file. */
export async function untilReadAgain(vm) {
  const passes = async () => (await vm.read("/run/database.txt")).length;
  const before = await passes();
  await vm.until("the database is read", async () => await passes() > before);
}

export async function isDatabaseCached(vm) {
  const [cached, size] = (await vm.run("fincore", "-nbo", "RES,SIZE", FILE)).trim().split(/ +/);
  assert.ok(size > 0);
  return cached === size;
}

export function endDatabase(vm) {
  return vm.sh('systemctl stop database; rm "$1"', FILE);
}
