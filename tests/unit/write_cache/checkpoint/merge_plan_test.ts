import assert from "node:assert/strict";
import { open } from "../../../../lib/linux/fd.ts";
import { AS_DIRECTORY } from "../../../../lib/linux/files/beneath.ts";
import { planMerge } from "../../../../lib/write_cache/checkpoint/merge_plan.ts";
import { loadSnapshot } from "../../../../lib/write_cache/store/snapshot.ts";
import { test } from "../../../support/rig.ts";
import { sh } from "../../../support/shell.ts";

const DIRECTORY = { kind: "directory" };
const BLANK = { atimeNs: "0", mtimeNs: "0", ctimeNs: "0", xattrs: {} };
const FAR_FUTURE_NS = 2n ** 63n;

/** A disk copy made by `script`, and a way to plan merges of upper layers into it. */
async function diskCopy(rig, script) {
  const path = rig.mkdir("copy");
  const edit = (script) => sh(`cd "$1"; ${script}`, path);
  await edit(script);
  const plan = (upper, sealedAtNs = FAR_FUTURE_NS) => {
    using directory = open(path, AS_DIRECTORY);
    const entries = Object.entries({ "": DIRECTORY, ...upper })
      .map(([path, node], inode) => ({ path, node: { ...BLANK, inode: String(inode), ...node } }));
    return planMerge(directory, loadSnapshot({ entries, linked: [] }), { sealedAtNs }, () => {});
  };
  const inodes = async (names) => (await edit(`stat -c %i ${names}`)).trim().split("\n").sort();
  return { plan, edit, inodes };
}

const expendableInodes = ({ expendable }) =>
  [...expendable.keys()].map((stamp) => stamp.split(":")[0]).sort();

test("a directory is created, moved or left where it is", async (rig) => {
  const { plan } = await diskCopy(rig, "mkdir -p stays/inner far/away remade");
  const { sources, moved } = plan({
    "stays": DIRECTORY,
    "stays/renamed": { ...DIRECTORY, redirect: "inner" },
    "fetched": { ...DIRECTORY, redirect: "/far/away" },
    "new": DIRECTORY,
    "remade": { ...DIRECTORY, opaque: true },
  });
  assert.deepEqual(moved, [{ index: 2, from: "stays/inner" }, { index: 3, from: "far/away" }]);
  assert.deepEqual([...sources.keys()], ["", "stays", "stays/renamed", "fetched"]);
});

test("only what is replaced or deleted may go, and not what was moved out first", async (rig) => {
  const { plan, inodes } = await diskCopy(
    rig,
    "mkdir -p gone/saved; touch replaced untouched gone/file gone/saved/file",
  );
  const upper = {
    gone: { kind: "whiteout" },
    replaced: { kind: "file" },
    rescued: { ...DIRECTORY, redirect: "/gone/saved" },
  };
  assert.deepEqual(expendableInodes(plan(upper)), await inodes("replaced gone/file"));
  assert.deepEqual(expendableInodes(plan(upper, 0n)), [], "files changed behind the pin are kept");
});

test("the digests change with what the merge touches, and with nothing else", async (rig) => {
  const { plan, edit } = await diskCopy(rig, "mkdir d other; touch d/file other/file");
  const diskDigests = () => plan({ "d": DIRECTORY, "d/file": { kind: "file" } }).diskDigests;
  const before = diskDigests();
  await edit("sleep 0.02; echo x >other/file");
  assert.deepEqual(diskDigests(), before);
  await edit("echo x >d/file");
  assert.notDeepEqual(diskDigests(), before);
});
