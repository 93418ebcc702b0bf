// Programs that arrive while a barrier is on the directory.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { readKernelFile } from "../../lib/linux/files/fs.ts";
import { unless } from "../../lib/linux/libc.ts";
import { mountHolding, readMounts } from "../../lib/linux/mounts/mount_table.ts";
import {
  GONE_OR_FORBIDDEN,
  listProcesses,
  listThreads,
} from "../../lib/linux/process/process_tree.ts";
import { faultAt, manifest, OLD_KERNEL, pinRig, python, startPython } from "../support/pins.ts";
import { RAMCACHE, rootTest } from "../support/rig.ts";
import { NOBODY, run, sh, until } from "../support/shell.ts";

const GROUP = 4242;
const AS_USER = ["setpriv", `--reuid=${NOBODY}`, `--regid=${NOBODY}`, `--groups=${GROUP}`];

/** Runs `command`, which stands still with its barrier up until `arrive` has returned. */
async function atBarrier(rig, kernel, command, directory, arrive) {
  const calls = "move_mount,umount2";
  const strace = ["strace", "-D", "-e", `trace=${calls}`, "-e", `inject=${calls}:signal=STOP`];
  const child = rig.spawn([...kernel, ...strace, RAMCACHE, command, directory], {
    stdout: "null",
    stderr: "piped",
  });
  // Before Linux 6.5 a dead barrier lies under the overlay, and `unpin` shows that one first.
  const earlier = readMounts().map(({ device }) => device);
  const isUp = () => {
    const mounts = readMounts();
    const { type, device } = mountHolding(directory, mounts);
    return type === "fuse" && !earlier.includes(device) &&
      !mounts.some((mount) => mount.point === directory && mount.type === "overlay");
  };
  let [output, stops, wasUp, arrived] = ["", 0, false, undefined];
  for await (const text of child.stderr.pipeThrough(new TextDecoderStream())) {
    for (output += text; stops < output.split("stopped by SIGSTOP").length - 1; stops++) {
      if (!wasUp && isUp()) [wasUp, arrived] = [true, await arrive()];
      child.kill("SIGCONT");
    }
  }
  assert.equal((await child.status).code, 0, output);
  assert.ok(wasUp, output);
  return arrived;
}

/** In any of its threads or descendants. */
function waitsForFuse(pid) {
  return listThreads(pid).some((thread) => {
    const about = (file) =>
      unless(GONE_OR_FORBIDDEN, () => readKernelFile(`/proc/${pid}/task/${thread}/${file}`)) ?? "";
    return /request_wait_answer|fuse/.test(about("wchan")) ||
      about("children").split(" ").filter(Boolean).some(waitsForFuse);
  });
}

/** Starts a program, and returns once it waits at the barrier. */
async function startWaiting(rig, argv) {
  const child = rig.spawn(argv, { stdout: "piped", stderr: "piped" });
  const ended = child.output().then(({ code, stdout, stderr }) => {
    const [out, error] = [stdout, stderr].map((bytes) => new TextDecoder().decode(bytes));
    return { code, out, error };
  });
  let early;
  ended.then((result) => early = result);
  await until(`${argv.join(" ")} waits`, () => {
    assert.equal(early, undefined, `${argv.join(" ")} did not wait: ${early?.error}`);
    return waitsForFuse(child.pid);
  });
  return { ended };
}

async function succeeds({ ended }) {
  const { code, out, error } = await ended;
  assert.deepEqual({ code, error }, { code: 0, error: "" });
  return out;
}

function forwarders(rig) {
  return listProcesses().filter((pid) => {
    try {
      const about = (file) => Deno.readTextFileSync(`/proc/${pid}/${file}`);
      return about("cmdline").includes("forward-calls") &&
        about("environ").includes(rig.directory);
    } catch {
      return false;
    }
  });
}

const forwardersEnd = (rig) => until("no forwarder is left", () => forwarders(rig).length === 0);

const TREE = `mkdir -p "$1/sub/deep"; cd "$1"
  head -c 3000000 /dev/urandom > large; truncate -s 5M sparse; echo x >> sparse
  echo text > sub/file; ln sub/file hard; ln -s /nowhere link; mkfifo fifo; touch "$(printf '\\377')"
  chmod 4750 large; chmod 555 sub/deep; setfacl -m u:7:r hard; touch -d 2001-02-03 sub hard`;

const CALLS = `import ctypes, os, socket, sys
call, path, name = sys.argv[1:]
if call == 'bind':
  server = socket.socket(socket.AF_UNIX); server.bind(f'{path}/{name}'); server.listen()
  socket.socket(socket.AF_UNIX).connect(f'{path}/{name}')
if call == 'connect':
  try: socket.socket(socket.AF_UNIX).connect(f'{path}/absent')
  except FileNotFoundError: pass
if call == 'watch':
  libc = ctypes.CDLL(None); watcher = libc.inotify_init()
  assert libc.inotify_add_watch(watcher, path.encode(), 0x100) > 0
  os.mkdir(f'{path}/{name}')
  while name.encode() not in (events := os.read(watcher, 4096)):
    assert not events[5] & 0xa0, 'the watch has ended'
if call == 'xattr': os.listxattr(path)
if call == 'statfs': assert os.statvfs(path).f_blocks
if call == 'fstatfs': assert os.fstatvfs(os.open(path, os.O_PATH)).f_blocks
if call == 'fstat': assert os.fstat(os.open(path, os.O_PATH)).st_mode == 0o41777
if call == 'list': os.fchdir(os.open(path, os.O_PATH)); assert len(os.listdir('many')) == 300`;

for (const kernel of [[], OLD_KERNEL]) {
  const label = kernel.length > 0 ? ", before Linux 6.5" : "";

  rootTest(`programs that copy into a pin or unpin wait and succeed${label}`, async (rig) => {
    const pin = await pinRig(rig, { shared: true, area: "200M" });
    const { directory } = pin;
    await pin.sh("chmod 1777 .");
    const from = rig.mkdir("from");
    await sh('chmod 1777 "$1"', from);
    for (const command of ["pin", "unpin"]) {
      const expected = {};
      const programs = [];
      for (const [user, prefix] of Object.entries({ root: [], user: AS_USER })) {
        const tree = async (name) => {
          const path = `${from}/${name = `${command}-${user}-${name}`}`;
          await run(...prefix, "sh", "-ec", TREE, "sh", path);
          expected[name] = await manifest(path);
          return path;
        };
        const file = `${from}/${command}-${user}-file`;
        await sh('for end in 1 2; do echo text > "$1$end"; done', file);
        await run("tar", "-C", from, "-cf", `${file}.tar`, `${command}-${user}-file2`);
        programs.push(...[
          ["cp", "-a", await tree("cp"), directory],
          ["mv", await tree("mv"), directory],
          ["install", "-m", "640", `${file}1`, directory],
          ["ln", "-s", file, directory],
          ["tar", "-C", directory, "-xf", `${file}.tar`],
        ].map((argv) => [...prefix, ...argv]));
      }
      const waiting = await atBarrier(
        rig,
        kernel,
        command,
        directory,
        () => Promise.all(programs.map((argv) => startWaiting(rig, argv))),
      );
      for (const program of waiting) await succeeds(program);
      await forwardersEnd(rig);
      for (const [name, entries] of Object.entries(expected)) {
        assert.deepEqual(await manifest(`${directory}/${name}`), entries, name);
      }
      for (const name of [`${command}-root-file`, `${command}-user-file`]) {
        assert.equal(pin.read(`${name}1`) + pin.read(`${name}2`), "text\ntext\n");
        assert.equal(Deno.readLinkSync(`${directory}/${name}`), `${from}/${name}`);
      }
    }
    pin.assertClean();
  });

  rootTest(`calls that the kernel does not retry wait and succeed${label}`, async (rig) => {
    const pin = await pinRig(rig, { shared: true });
    await pin.sh("chmod 1777 .; mkdir many; cd many; seq -f %030g 300 | xargs touch");
    const script = [await python(), "-S", "-c", CALLS];
    const calls = ["bind", "connect", "watch", "xattr", "statfs", "fstatfs", "fstat", "list"];
    for (const command of ["pin", "unpin"]) {
      const start = (call) => startWaiting(rig, [...script, call, pin.directory, command + call]);
      const arrive = () => Promise.all(calls.map(start));
      const waiting = await atBarrier(rig, kernel, command, pin.directory, arrive);
      for (const program of waiting) await succeeds(program);
      await forwardersEnd(rig);
    }
    pin.assertClean();
  });

  rootTest(`a descriptor from a barrier follows later pins and unpins${label}`, async (rig) => {
    const pin = await pinRig(rig, { shared: true });
    const program = {
      setUp: "held = os.open(path, os.O_PATH)",
      end: `file = os.open('log', os.O_RDWR | os.O_APPEND, dir_fd=held)
os.write(file, b'held'); print(os.pread(file, 99, 0).decode())`,
    };
    const arrive = () => startPython(rig, program, pin.directory);
    const holder = await atBarrier(rig, kernel, "pin", pin.directory, arrive);
    pin.write("log", "pinned,");
    for (const command of ["unpin", "pin"]) {
      const { code, stderr } = await rig.ramcache([command, pin.directory], { prefix: kernel });
      assert.equal(code, 0, stderr);
    }
    pin.write("log", "pinned again,");
    assert.equal((await holder.stop()).trim(), "pinned again,held");
    await forwardersEnd(rig);
    await rig.ok("unpin", pin.directory);
    assert.equal(pin.read("log"), "pinned again,held");
  });
}

rootTest("a forwarded program has its own rights, and cannot destroy its source", async (rig) => {
  const pin = await pinRig(rig);
  const { directory } = pin;
  await pin.sh(
    `chgrp ${GROUP} .; chmod 1775 .; echo kept | tee roots copied moved acl; chmod 600 acl
    setfacl -m u:${NOBODY}:rw acl`,
  );
  const from = rig.mkdir("from");
  await sh('cd "$1"; echo new | tee roots acl fresh stranger; chmod 666 *', from);
  const copy = (prefix, name) => [...prefix, "cp", `${from}/${name}`, directory];
  const programs = [
    [/^$/, copy([...AS_USER, "sh", "-c", 'umask 027; exec "$@"', "sh"], "fresh")],
    [/^$/, copy(AS_USER, "acl")],
    [/Permission denied/, copy(AS_USER, "roots")],
    [/Permission denied/, copy([...AS_USER.slice(0, -1), "--clear-groups"], "stranger")],
    [/Invalid argument/, ["cp", `${directory}/copied`, directory]],
    [/Invalid argument/, ["mv", "-t", directory, `${directory}/moved`]],
  ];
  const arrive = () => Promise.all(programs.map(([, argv]) => startWaiting(rig, argv)));
  for (const [i, { ended }] of (await atBarrier(rig, [], "pin", directory, arrive)).entries()) {
    assert.match((await ended).error, programs[i][0], programs[i][1].join(" "));
  }
  assert.equal(await pin.sh("cat roots copied moved acl"), "kept\nkept\nkept\nnew\n");
  assert.equal(await pin.sh("stat -c '%u %g %a' fresh"), `${NOBODY} ${NOBODY} 640\n`);
  assert.ok(!existsSync(`${directory}/stranger`));
  await forwardersEnd(rig);
});

rootTest("a confined program gets nothing from the forwarder", async (rig) => {
  const pin = await pinRig(rig);
  await pin.sh("echo secret >file");
  const IS_SERVED = {
    "/usr/sbin/rsyslogd (enforce)\n": false,
    "unconfined//&snap.x (mixed)\n": false,
    "system_u:system_r:httpd_t:s0\0": false,
    "unconfined\n": true,
    "unconfined_u:unconfined_r:unconfined_t:s0-s0:c0.c1023\0": true,
  };
  const program = {
    setUp: "held = os.open(path, os.O_PATH)",
    end: `try: print(os.read(os.open('file', os.O_RDONLY, dir_fd=held), 6).decode())
except PermissionError: print('refused')`,
  };
  const hold = () => startPython(rig, program, pin.directory);
  const arrive = () => Promise.all(Object.keys(IS_SERVED).map(hold));
  const holders = await atBarrier(rig, [], "pin", pin.directory, arrive);
  // This machine may have no such module, so a file in our mount namespace stands in for the label.
  for (const [i, [label, isServed]] of Object.entries(IS_SERVED).entries()) {
    Deno.writeTextFileSync(rig.path(`label${i}`), label);
    await run("mount", "--bind", rig.path(`label${i}`), `/proc/${holders[i].pid}/attr/current`);
    assert.equal((await holders[i].stop()).trim(), isServed ? "secret" : "refused", label);
  }
  await forwardersEnd(rig);
});

rootTest("a killed forwarder gives errors, and what it had written stays", async (rig) => {
  const pin = await pinRig(rig);
  const program = {
    setUp: "held = os.open(path, os.O_PATH)",
    loop:
      `if n == 1: os.write(file := os.open('log', os.O_WRONLY | os.O_CREAT, dir_fd=held), b'done')
time.sleep(0.01)`,
    end: "try: os.write(file, b'lost')\nexcept OSError as error: print(error.errno)",
  };
  const arrive = () => startPython(rig, program, pin.directory);
  const holder = await atBarrier(rig, [], "pin", pin.directory, arrive);
  await until("it has written", () => pin.sh("cat log").catch(() => ""));
  for (const pid of forwarders(rig)) Deno.kill(pid, "SIGKILL");
  await forwardersEnd(rig);
  assert.match(await holder.stop(), /\b(107|103)\n$/); // ENOTCONN, or ECONNABORTED while it dies
  await rig.ok("unpin", pin.directory);
  assert.equal(pin.read("log"), "done");
});

rootTest("a forwarded call waits at a later barrier, and fails at a dead one", async (rig) => {
  const pin = await pinRig(rig);
  const program = {
    setUp: "held = os.open(path, os.O_PATH)",
    end: "try: print(os.stat('log', dir_fd=held).st_size)\nexcept OSError as e: print(-e.errno)",
  };
  const hold = () => startPython(rig, program, pin.directory);
  const [first, second] = await atBarrier(rig, [], "pin", pin.directory, async () => [
    await hold(),
    await hold(),
  ]);
  pin.write("log", "new");
  const { answer } = await atBarrier(rig, [], "unpin", pin.directory, async () => {
    const answer = first.stop();
    await until("the forwarder waits", () => forwarders(rig).some(waitsForFuse));
    return { answer };
  });
  assert.equal(Number(await answer), 3);

  for (let nth = 1; mountHolding(pin.directory, readMounts()).type !== "fuse"; nth++) {
    const killed = await rig.ramcache(["pin", pin.directory], {
      prefix: faultAt("move_mount", nth),
    });
    assert.equal(killed.signal, "SIGKILL");
  }
  assert.equal(Number(await second.stop()), -107);
  await forwardersEnd(rig);
});
