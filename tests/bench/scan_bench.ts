// The whole `plan --list0` process against `find`, over this machine's root filesystem, warm.
// Nothing is excluded and the budget takes every file, so both print the same tree.
// They take turns; each figure is the median of 21.
//
// Then the same, cold, over a copy of /usr/share on an ext4 that allows 200 reads and 40 MB a second.
// Only the tree is real there: each file has its blocks, but no content. SCAN=cold runs only that.
import { readFileSync } from "node:fs";
import { throttledCgroup } from "../support/cgroup.ts";
import { RAMCACHE, Rig } from "../support/rig.ts";
import { attempt, run, sh } from "../support/shell.ts";
import { median, Report, seconds } from "./report.ts";

await using rig = new Rig();
const report = new Report("scan");
const find = (top) => ["find", top, "-xdev", "-type", "f", "-printf", "%s %T@ %i %p\\0"];
const time = (argv) => seconds(() => attempt(argv, { env: rig.env, stdout: "null" }));

for (const policy of Deno.env.get("SCAN") === "cold" ? [] : ["learned", "smallest"]) {
  rig.configure({ include_paths: ["/"], exclude_prefixes: [], selection_policy: policy });
  const { scanned_files } = JSON.parse(await rig.ok("plan", "--json"));
  const ours = [], theirs = [];
  for (let i = 0; i < 21; i++) {
    theirs.push(await time(find("/")));
    ours.push(await time([RAMCACHE, "plan", "--list0", "--budget", "1P"]));
  }
  report.figure(`plan --list0 (${policy}) against find`, median(ours) / median(theirs), {
    atMost: 1,
    detail: `${median(ours).toFixed(2)} s and ${
      median(theirs).toFixed(2)
    } s, ${scanned_files} files`,
  });
}

const COPY_TREE = `import os, sys
for top, _, names in os.walk("/usr/share"):
    os.makedirs(sys.argv[1] + top)
    for name in names:
        file = os.open(f"{sys.argv[1]}{top}/{name}", os.O_WRONLY | os.O_CREAT)
        os.posix_fallocate(file, 0, os.lstat(f"{top}/{name}").st_size or 1)
        os.close(file)`;
const { point, device } = await rig.disk({ size: "8G" });
await run("python3", "-c", COPY_TREE, point);
const { prefix } = await throttledCgroup(rig, device, { reads: 200, readBytes: 40e6 });
rig.configure({ include_paths: [point], exclude_prefixes: [] });

async function timeCold(argv) {
  await sh('umount "$1"; blockdev --flushbufs "$2"; mount "$2" "$1"', point, device);
  const statistics = `/sys/block/${device.slice("/dev/".length)}/stat`;
  const reads = () => parseInt(readFileSync(statistics, "utf8"));
  const before = reads();
  return { seconds: await time([...prefix, ...argv]), reads: reads() - before };
}

const theirs = await timeCold(find(point));
const ours = await timeCold([RAMCACHE, "plan", "--list0", "--budget", "1P"]);
report.figure("plan --list0 against find, cold on a slow disk", ours.seconds / theirs.seconds, {
  atMost: 0.5,
  detail: [ours, theirs].map((one) => `${one.seconds.toFixed(1)} s for ${one.reads} reads`).join(
    " and ",
  ),
});
