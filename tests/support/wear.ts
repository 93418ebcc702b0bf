// Programs that wear a disk in known ways, and `ramcache wear` beside them.
import assert from "node:assert/strict";
import { startPython } from "./pins.ts";

const APPEND = "open(path + '/data', 'a').write('x' * 80 + '\\n')";
export const LOADS = {
  /** It makes few calls, and flushes for each. */
  database: {
    setUp: "db = sqlite3.connect(path + '/data.db'); db.execute('create table t(n)')",
    loop: "db.execute('insert into t values (?)', (n,)); db.commit(); time.sleep(0.5)",
  },
  /** It makes many calls, which cost next to nothing. */
  chatter: { loop: `${APPEND}; time.sleep(0.01)` },
  /** It writes through mmap, as RRD files are written, and so makes no call to write. */
  mapper: {
    setUp: "open(path + '/data', 'wb').write(bytes(1 << 20))",
    loop: `with open(path + '/data', 'r+b') as f, mmap.mmap(f.fileno(), 0) as m:
  m[:] = os.urandom(len(m)); m.flush()
time.sleep(1)`,
  },
  download: { loop: "open(path + '/data', 'ab').write(os.urandom(1 << 18)); time.sleep(0.1)" },
};

export function startLoad(rig, name, directory) {
  Deno.mkdirSync(directory, { recursive: true });
  return startPython(rig, LOADS[name], directory);
}

/** A command under this prefix can write to no disk of the machine's own, and so measures none. */
export const ONLY_TEST_DISKS = [
  ...["unshare", "--mount", "sh", "-ec"],
  `findmnt -rno TARGET,SOURCE | while read -r point source; do
     case $source in /dev/loop* | [!/]*) ;; *) mount -o remount,bind,ro "$point" ;; esac
   done; exec "$@"`,
  "sh",
];

/** Only root traces, so another user needs no such prefix. */
export async function wear(rig, args, prefix = ONLY_TEST_DISKS) {
  const result = await rig.ramcache(["wear", ...args], { prefix });
  assert.equal(result.code, 0, result.stderr);
  return result.stdout;
}

export function reportOn({ device }, json) {
  return JSON.parse(json).disks.find(({ name }) => `/dev/${name}` === device);
}
