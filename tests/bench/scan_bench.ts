// The whole `plan --list0` process against `find`, over this machine's root filesystem, warm.
// Nothing is excluded and the budget takes every file, so both print the same tree.
// They take turns; each figure is the median of 21.
import { RAMCACHE, Rig } from "../support/rig.ts";
import { attempt } from "../support/shell.ts";
import { median, Report, seconds } from "./report.ts";

await using rig = new Rig();
const report = new Report("scan");
const find = ["find", "/", "-xdev", "-type", "f", "-printf", "%s %T@ %i %p\\0"];
const time = (argv) => seconds(() => attempt(argv, { env: rig.env, stdout: "null" }));

for (const policy of ["learned", "smallest"]) {
  rig.configure({ include_paths: ["/"], exclude_prefixes: [], selection_policy: policy });
  const { scanned_files } = JSON.parse(await rig.ok("plan", "--json"));
  const ours = [], theirs = [];
  for (let i = 0; i < 21; i++) {
    theirs.push(await time(find));
    ours.push(await time([RAMCACHE, "plan", "--list0", "--budget", "1P"]));
  }
  report.figure(`plan --list0 (${policy}) against find`, median(ours) / median(theirs), {
    atMost: 0.8,
    detail: `${median(ours).toFixed(2)} s and ${
      median(theirs).toFixed(2)
    } s, ${scanned_files} files`,
  });
}
