// Each refusal and warning ends with a next step, and that step works. Those that `config check`
// shares with `pin` are in pin_refusals_test.ts, and those that need systemd in the VM's tests.
import assert from "node:assert/strict";
import { STATE_DIRECTORY } from "../../lib/config/locations.ts";
import { followAdvice, typed } from "../support/advice.ts";
import { pinRig } from "../support/pins.ts";
import { rootTest } from "../support/rig.ts";
import { AS_NOBODY, NOBODY } from "../support/shell.ts";

const CONFIG = '"$RAMCACHE_CONFIG"';
/** In a script, $PWD is the directory of the case. */
const configure = (json) => `echo "${JSON.stringify(json).replaceAll('"', '\\"')}" >${CONFIG}`;
const area = (size) => configure({ write_cache: { tmpfs_size: size } });
const asNobody = (command) => `${AS_NOBODY.join(" ")} "$0" ${command}`;

/**
 * After `given`, `run` ends with `says`. That is done by `step`, by the other command `again`, or
 * else by pasting it. Then `again`, or `run` once more, succeeds without a complaint.
 */
const CASES = {
  pin: [
    { run: 'ramcache pin ""', says: "Give its path", again: "ramcache pin d" },
    { run: asNobody("pin d"), says: "Try again with sudo", again: "ramcache pin d" },
    {
      given: "ln -s loop loop",
      run: "ramcache pin loop",
      says: "Name what its symbolic links should lead to",
      again: "ramcache pin d",
    },
    {
      given: "mkdir -p own/state own/d",
      run: "RAMCACHE_STATE_DIR=$PWD/own/state ramcache pin own",
      says: "Pin a directory that leaves those out",
      again: "ramcache pin own/d",
    },
    {
      given: "truncate -s 1M d/image; losetup --find d/image",
      run: "ramcache pin d",
      says: /sudo losetup --detach \S+/,
      undo: "losetup -nO NAME -j d/image | xargs -r losetup -d",
    },
    {
      given: "! cat /dev/zero >filler",
      run: "ramcache pin d",
      says: "Free some space there, and try again",
      step: "rm filler",
    },
    {
      given: `${area("8M")}; head -c 6M /dev/urandom >d/large`,
      run: "ramcache pin d",
      says: /raise write_cache\.tmpfs_size to 10\.0 MiB/,
      step: area("10M"),
      again: "ramcache pin d 2>&1; echo more >>d/large; rm d/large",
    },
    {
      given: `${area("8M")}; head -c 6M /dev/urandom >d/large; touch -d 2020-01-01 d/large`,
      run: "ramcache pin d",
      says: "raise write_cache.tmpfs_size",
      step: `ramcache unpin d; ${area("64M")}`,
      again: "ramcache pin d; echo more >>d/large; rm d/large",
    },
    {
      given: `${area("8M")}; mkdir e; ramcache pin e; ! cat /dev/urandom >e/large`,
      run: "ramcache pin d",
      says: "Unpin something, or raise write_cache.tmpfs_size",
      step: "ramcache unpin e",
    },
  ],
  unpin: [
    { run: "ramcache unpin", says: "Give one of the two", again: "ramcache unpin --all" },
    {
      given: "mkdir e; ramcache pin e",
      run: "ramcache unpin d",
      says: "`ramcache status` lists what is",
      again: 'ramcache unpin "$(ramcache status | grep -om1 "$PWD/[a-z]*")"',
    },
    {
      given: "mkdir d/inner; ramcache pin d",
      run: "ramcache unpin d/inner",
      says: '/d" is. Name that instead',
      again: "ramcache unpin d",
    },
    {
      given: "mkdir e; ramcache pin d; mount --bind d e",
      run: "ramcache unpin d",
      says: /\/e".* Unmount that, and try again\nOr reboot.*/,
      step: "umount e",
    },
    {
      given: "mkdir e; echo old >d/file; mount --bind d e",
      run: "ramcache pin d; echo ours >d/file; echo theirs >e/file; umount e; ramcache unpin d",
      says: /Do not write there\n.*\n.*Take what you need from ".*", and then delete it/,
      step: "cat d/file $(find ../ramcache-kept-* -name file) >both; rm -r ../ramcache-kept-*",
      again: "grep ours both; grep theirs both; ramcache pin d",
    },
  ],
  uninstall: [
    {
      given: "mkdir image",
      run: 'ramcache uninstall --dry-run --root ""',
      says: "Name the image, or leave out --root",
      again: "ramcache uninstall --root image",
    },
    {
      given: `p=image${STATE_DIRECTORY}/pins; mkdir -p $p; echo {} >$p/0123456789abcdef.json`,
      run: "ramcache uninstall --purge --root image",
      says: /Leave out --purge, or first run: sudo ramcache recover --root .*/,
      again: "ramcache uninstall --root image",
    },
  ],
  keep: [
    { run: "ramcache keep new", says: "or mount its disk", step: "mkdir new" },
    { run: "ramcache keep d /proc", says: "Leave it out", again: "ramcache keep d" },
    { run: "ramcache keep 'd*'", says: "List each path", again: "ramcache keep d*" },
    {
      given: "mkdir e; ramcache keep e",
      run: "ramcache keep --remove d",
      says: "`ramcache config show` lists what is",
      again: 'ramcache keep --remove $(ramcache config show | grep -om1 "$PWD/[a-z]*")',
    },
    {
      given: `echo '{ "priority_paths": "/opt" }' >${CONFIG}`,
      run: "ramcache keep d",
      says: /expected a list.*\nCorrect that in the file/,
      step: `sed -i 's|"/opt"|[&]|' ${CONFIG}`,
    },
    {
      given: "mount -t tmpfs -o ro x d",
      run: "ramcache keep . --config d/config",
      says: "Make the file and its directory writable, or edit it by hand",
      step: "mount -o remount,rw d",
    },
    {
      run: "ramcache keep d --config d",
      says: "Name one with --config",
      again: "ramcache keep d --config d/config",
    },
  ],
  migrate: [
    { run: "ramcache migrate ztab", says: "Check the path, and try again", step: "touch ztab" },
    {
      given: "touch d/ztab",
      run: "ramcache migrate d",
      says: "Name the tool's settings file",
      again: "ramcache migrate d/ztab",
    },
    {
      given: "echo SIZE=40M >old",
      run: "ramcache migrate old",
      says: "give a copy that has the tool's name",
      step: "cp old log2ram",
      again: "ramcache migrate log2ram | grep /var/log",
    },
    {
      given: "install -m 600 /dev/null ztab",
      run: asNobody("migrate --dry-run ztab"),
      says: "Try again with sudo",
      again: "ramcache migrate --dry-run ztab",
    },
  ],
  "config check": [
    { given: `rm ${CONFIG}`, says: "Check the path, and try again", step: configure({}) },
    {
      given: configure({ max_lockd_bytes: "1G" }),
      says: 'Did you mean "max_locked_bytes"?',
      step: `sed -i s/lockd/locked/ ${CONFIG}`,
    },
    {
      given: `printf '{\\n"fill_spare_memory": true,\\n"fill_spare_memory": false }' >${CONFIG}`,
      says: "Remove the other",
      step: `sed -i 2d ${CONFIG}`,
    },
    {
      given: configure({ base_target_ratio: 0.7 }),
      says: "They can be deleted",
      step: configure({}),
    },
    {
      given: configure({ write_cache: { pinned_paths: ["$PWD/d", "$PWD/d/"] } }),
      says: "Remove one entry",
      step: configure({ write_cache: { pinned_paths: ["$PWD/d"] } }),
    },
    {
      given: `ln -s d link; chown -h ${NOBODY} link; ` +
        configure({ write_cache: { pinned_paths: ["$PWD/link"] } }),
      says: "Name the directory that it leads to",
      step: `sed -i s,/link,/d, ${CONFIG}`,
    },
    {
      given: configure({ write_cache: { auto_pin_roots: ["/usr/bin"] } }),
      says: "Remove the entry",
      step: configure({ write_cache: { auto_pin_roots: [] } }),
    },
    {
      given: configure({ exclude_prefixes: ["/home/*/.cache"] }),
      says: "Move it to exclude_globs",
      step: `sed -i s/prefixes/globs/ ${CONFIG}`,
    },
  ].map((row) => ({ run: "ramcache config check", ...row })),
};

async function tryCase(rig, cwd, { given, run, says, step, again = run, undo }) {
  const succeed = async (script) => {
    const { code, stderr } = await typed(rig, script, cwd);
    assert.equal(code, 0, `${script}: ${stderr}`);
    return stderr;
  };
  if (undo) rig.defer(() => succeed(undo));
  await succeed(`mkdir d; ${area("64M")}; ${given ?? ""}`);
  const { stderr } = await typed(rig, run, cwd);
  const ending = says instanceof RegExp ? says.source : RegExp.escape(says);
  assert.match(stderr, new RegExp(`${ending}\n(Or save it for the next boot.*\n)?$`));
  if (step) await succeed(step);
  else if (again === run) await followAdvice(rig, stderr);
  assert.equal(await succeed(again), "", again);
}

for (const [command, cases] of Object.entries(CASES)) {
  rootTest(`the next steps that ${command} gives work`, async (rig) => {
    const disk = await pinRig(rig, { size: "100M" });
    rig.env.RAMCACHE_STATE_DIR = rig.path("state"); // one case fills the disk
    for (const [index, row] of cases.entries()) {
      const cwd = `${disk.directory}/${index}`;
      Deno.mkdirSync(cwd);
      await tryCase(rig, cwd, row);
      if (command.endsWith("pin")) await rig.ok("unpin", "--all");
    }
  });
}
