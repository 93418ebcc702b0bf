import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { describeProcess, listProcesses } from "../../lib/linux/process/process_tree.ts";
import { hasUntrackedReads } from "../../lib/linux/process/untracked_reads.ts";
import { memoryCgroup } from "../support/cgroup.ts";
import { launcher } from "../support/launcher.ts";
import { cgroupIn, contentOf, engineTest, publicCopy } from "../support/nocache.ts";
import { cachedPages, coldFile, MiB } from "../support/page_cache.ts";
import { withFault } from "../support/pins.ts";
import { RAMCACHE, rootTest, test } from "../support/rig.ts";
import { AS_NOBODY, attempt, run, sh, until } from "../support/shell.ts";

const DESCRIBE_SELF = `printf '[%s]' "$0" "$@"; pwd; umask; nice; cat - /proc/self/limits
  ls /proc/self/fd; cat <&7; grep -E '^Sig(Blk|Ign)' /proc/self/status; od -c /proc/$$/environ`;
const IN_ODD_SURROUNDINGS = `umask 027; ulimit -Sn 300; trap '' HUP USR2; script=$1; shift
  echo input | env -i 'a.b=1' "BYTES=$(printf '\\377\\n=')" base=mine "HOME=$HOME" "PATH=$PATH" \
    "$@" sh -c "$script" zero --help -n '' '$x *' -- --config 7</etc/passwd`;

async function assertTransparent(nocache, around = []) {
  const describe = (...prefix) =>
    run(...around, "sh", "-ec", IN_ODD_SURROUNDINGS, "sh", DESCRIBE_SELF, ...prefix);
  // glibc's posix_spawn, which starts this test's programs, leaves its own two signals ignored.
  const expected = (await describe()).replace("SigIgn:\t000000018", "SigIgn:\t000000000");
  assert.equal(await describe(...nocache), expected);
}

/** Waits, in short sleeps, for the file `$0.go`. */
const AWAIT_GO = 'until [ -e "$0.go" ] || [ ! -e "${0%/*}" ]; do sleep 0.02; done';

engineTest(
  "hands on arguments, streams, descriptors, environment, limits and ignored signals",
  (_, nocache) => assertTransparent(nocache),
);

engineTest("ends as the command did", async (rig, nocache) => {
  Deno.writeTextFileSync(rig.path("plain"), "exit 9\n");
  Deno.writeTextFileSync(rig.path("script"), "exit $1\n", { mode: 0o755 });
  for (
    const [argv, code, signal, stderr] of [
      [[rig.path("script"), "42"], 42, null, /^$/],
      [["sh", "-c", "kill -USR2 $$"], 140, "SIGUSR2", /^$/],
      [[rig.path("plain")], 126, null, /Cannot run ".*plain": Permission denied/],
      [[rig.path("absent")], 127, null, /No such file/],
      [["no-such-command"], 127, null, /"no-such-command": command not found/],
    ]
  ) {
    const result = await attempt([...nocache, ...argv]);
    assert.match(result.stderr, stderr);
    assert.deepEqual([result.code, result.signal], [code, signal]);
  }
});

const ON_A_TERMINAL = `import os, pty, signal, sys
COMMAND = """import os, signal, sys
signals = {signal.SIGINT, signal.SIGUSR1, signal.SIGTERM}
signal.pthread_sigmask(signal.SIG_BLOCK, signals)
print("tty", os.isatty(0), os.tcgetpgrp(0) == os.getpgrp(), flush=True)
while (number := signal.sigwait(signals)) != signal.SIGTERM: print(number.name, flush=True)
sys.exit(7)"""
master, slave = pty.openpty()
os.setsid()
terminal = os.open(os.ttyname(slave), os.O_RDWR)
signal.alarm(60)
if (pid := os.fork()) == 0:
    os.setpgid(0, 0)
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTTOU})
    os.tcsetpgrp(terminal, os.getpid())
    for fd in range(3): os.dup2(terminal, fd)
    os.execv(sys.argv[1], sys.argv[1:] + ["python3", "-c", COMMAND])
lines = os.fdopen(master)
def answer(): print(lines.readline().strip().replace("^C", "").replace("^Z", ""))
answer()
os.kill(pid, signal.SIGUSR1); answer()
os.write(master, b"\\x03"); answer()
os.write(master, b"\\x1a"); print(signal.Signals(os.WSTOPSIG(os.waitpid(pid, os.WUNTRACED)[1])).name)
os.killpg(pid, signal.SIGCONT)
os.kill(pid, signal.SIGUSR1); answer()
os.kill(pid, signal.SIGINT); answer()
os.kill(pid, signal.SIGTERM); print(os.WEXITSTATUS(os.waitpid(pid, 0)[1]), flush=True)
os._exit(0)`;

engineTest(
  "keeps the terminal, obeys job control, and delivers each signal once",
  async (_, nocache) => {
    const { stdout, stderr } = await attempt(["python3", "-c", ON_A_TERMINAL, ...nocache]);
    assert.equal(stdout + stderr, "tty True True\nSIGUSR1\nSIGINT\nSIGTSTP\nSIGUSR1\nSIGINT\n7\n");
  },
);

engineTest("a reader sees the command close its output", async (rig, nocache) => {
  const wrapper = rig.spawn([
    ...nocache,
    "sh",
    "-c",
    `echo said; exec >&-; ${AWAIT_GO}`,
    rig.path("f"),
  ], { stdout: "piped" });
  assert.equal(await new Response(wrapper.stdout).text(), "said\n");
  Deno.writeTextFileSync(rig.path("f.go"), "");
  assert.equal((await wrapper.status).code, 0);
});

engineTest(
  "a background child outlives the command, and no cgroup does",
  async (rig, nocache, engine) => {
    const [file, log] = [rig.path("f"), rig.path("log")];
    const script = `(${AWAIT_GO}; cat /etc/passwd >"$0") >/dev/null 2>&1 &`;
    await run(...nocache, "-D", log, "sh", "-c", script, file);
    if (engine === "cgroup") assert.equal(existsSync(cgroupIn(log)), false);
    Deno.writeTextFileSync(`${file}.go`, "");
    await until("it has copied the file", () => contentOf(file) === contentOf("/etc/passwd"));
  },
);

engineTest("the command survives the wrapper's death", async (rig, nocache, engine) => {
  const [file, log] = [await coldFile(rig.path("f"), 64), rig.path("log")];
  const script = `cat "$0" >/dev/null; echo >"$0.read"; ${AWAIT_GO}
    dd if=/dev/zero of=/dev/null bs=200M count=1 iflag=fullblock 2>/dev/null && echo >"$0.done"`;
  const wrapper = rig.spawn([...nocache, "-D", log, "sh", "-c", script, file]);
  await until("it has read the file", () => contentOf(`${file}.read`));
  wrapper.kill("SIGKILL");
  await wrapper.status;
  Deno.writeTextFileSync(`${file}.go`, "");
  await until("it is done", () => contentOf(`${file}.done`));
  if (engine === "per-file") return;
  await until("the cgroup is gone", () => !existsSync(cgroupIn(log)));
  assert.equal(await cachedPages(file), 0);
});

test("a descriptor that closes while the wrapper looks through them is passed over", async (rig) => {
  const fault = { call: "statx", nth: "1+", fault: "error=EBADF", path: "/dev/null" }; // its input
  const { code, stdout, stderr } = await withFault(rig, ["nocache", "echo", "said"], fault);
  assert.deepEqual({ code, stdout, stderr }, { code: 0, stdout: "said\n", stderr: "" });
});

test("a descendant can clean up when all processes are told to stop", async (rig) => {
  const file = rig.path("f");
  const script = `(trap '' TERM; echo >"$0.ready"; ${AWAIT_GO}; echo cleaned >"$0") & wait`;
  const wrapper = rig.spawn([RAMCACHE, "nocache", "sh", "-c", script, file]);
  await until("it is ready", () => contentOf(`${file}.ready`));
  const children = listProcesses().filter((pid) => describeProcess(pid)?.parent === wrapper.pid);
  await sh('kill "$@" || :', ...children); // the wrapper may end one of them first
  await wrapper.status;
  Deno.writeTextFileSync(`${file}.go`, "");
  await until("it has cleaned up", () => contentOf(file) === "cleaned\n");
});

function runsUnderNocache(pid) {
  const process = describeProcess(pid);
  return process !== undefined && (hasUntrackedReads(process) || runsUnderNocache(process.parent));
}

engineTest("a detached descendant is known to run under nocache", async (rig, nocache) => {
  const file = rig.path("pid");
  const script = `setsid -f sh -c 'echo $$ >"$0"; ${AWAIT_GO}' "$0"; ${AWAIT_GO}`;
  const wrapper = rig.spawn([...nocache, "sh", "-c", script, file]);
  assert.equal(runsUnderNocache(Number(await until("it has a pid", () => contentOf(file)))), true);
  assert.equal(runsUnderNocache(Deno.pid), false);
  Deno.writeTextFileSync(`${file}.go`, "");
  await wrapper.status;
});

rootTest(
  "the next run clears the cgroup of a wrapper that was killed with its standby",
  async (rig) => {
    const [file, log] = [await coldFile(rig.path("f"), 4), rig.path("log")];
    const script = 'cat "$0" >/dev/null; echo $$ >"$0.pid"; exec sleep 600';
    const nocache = [RAMCACHE, "nocache", "--engine", "cgroup", "-D", log];
    const wrapper = rig.spawn([...nocache, "sh", "-c", script, file]);
    await until("it has read the file", () => contentOf(`${file}.pid`));
    const children = await sh(
      `grep -lE "^PPid:\\s$1$" /proc/[0-9]*/status 2>/dev/null || true`,
      wrapper.pid,
    );
    wrapper.kill("SIGSTOP");
    for (const pid of children.match(/\d+/g)) Deno.kill(Number(pid), "SIGKILL");
    wrapper.kill("SIGKILL");
    await wrapper.status;
    assert.ok(existsSync(cgroupIn(log)));
    await until(
      "a run has cleared it",
      async () => (await rig.ok("nocache", "--engine", "cgroup", "true"),
        !existsSync(cgroupIn(log))),
    );
    assert.equal(await cachedPages(file), 0);
  },
);

rootTest("the caller's memory limit still holds", async (rig) => {
  const group = memoryCgroup(rig, 200 * MiB);
  const hog = ["nocache", "python3", "-c", 'b"x" * (400 << 20)'];
  assert.equal((await rig.ramcache(hog, { prefix: group.prefix })).signal, "SIGKILL");
});

test("by default the command stays in its caller's cgroups, also under two wrappers", async (rig) => {
  const file = await coldFile(rig.path("file"), 1);
  const command = ["sh", "-c", 'cat "$0" >/dev/null; cat /proc/self/cgroup', file];
  for (const inner of [[], [RAMCACHE, "nocache"]]) {
    const { stdout, stderr } = await rig.ramcache(["nocache", ...inner, ...command]);
    assert.deepEqual([stdout, stderr], [await run("cat", "/proc/self/cgroup"), ""]);
    assert.equal(await cachedPages(file), 0);
  }
});

rootTest("with no engine it warns, and runs the command anyway", async (rig) => {
  const setuid = rig.path("id");
  await run("install", "-m", "4755", "/usr/bin/id", setuid);
  const { code, stdout, stderr } = await attempt([
    ...AS_NOBODY,
    await publicCopy(rig),
    "nocache",
    setuid,
    "-u",
  ]);
  assert.match(stderr, /^warning: .*setuid command.*runs anyway/);
  assert.deepEqual([code, stdout], [0, "0\n"]);
});

test("bad options are refused, and bad variables or logs only warned of", async (rig) => {
  for (
    const [args, env, code, stderr] of [
      [[], {}, 2, /missing required argument 'COMMAND'/],
      [["-n", "x", "true"], {}, 2, /-n: expected a whole number, got "x"/],
      [["--max-cache", "64", "true"], {}, 2, /--max-cache: expected at least 1M/],
      [["-f", "--engine", "cgroup", "true"], {}, 2, /-f needs the per-file engine/],
      [
        ["-D", "/nonexistent/log", "true"],
        { NOCACHE_MAX_FDS: "many" },
        0,
        /MAX_FDS.*ignored\n.*without the debug log/,
      ],
    ]
  ) {
    const result = await rig.ramcache(["nocache", ...args], { env });
    assert.match(result.stderr, stderr);
    assert.equal(result.code, code);
  }
});

test("through a link it acts as that tool", async (rig) => {
  const file = await coldFile(rig.path("file"), 1);
  const tool = (name, ...args) => {
    Deno.symlinkSync(RAMCACHE, rig.path(name));
    return run(rig.path(name), ...args);
  };
  assert.match(await tool("nocache", "-n", "2", "wc", "-l", file), /^0 /);
  assert.match(await tool("cachestats", file), /^pages in cache: 0\//);
  await run("vmtouch", "-qt", file);
  await tool("cachedel", file);
  assert.equal(await cachedPages(file), 0);
});

rootTest(
  "the launcher kind does too, and hands on all that its shell and Deno change",
  async (rig) => {
    const inPrivateCache = [
      "unshare",
      "-m",
      "sh",
      "-c",
      'mount --bind "$0" /var/cache && exec "$@"',
      rig.mkdir("cache"),
    ];
    Deno.symlinkSync(await launcher(rig), rig.path("nocache"));
    await assertTransparent([rig.path("nocache"), "--engine", "per-file"], inPrivateCache);
  },
);

/** The lowest limit in the files that the JVM, .NET and Go's automemlimit read, up to the root. */
const LOWEST_LIMIT = `
  own=$(sed -n 's/^[0-9]*:memory://p' /proc/self/cgroup)
  at=/sys/fs/cgroup/memory$own
  [ -n "$own" ] || at=/sys/fs/cgroup$(sed -n 's/^0:://p' /proc/self/cgroup)
  while [ "$at" != /sys/fs ]; do
    cat "$at/memory.limit_in_bytes" "$at/memory.max"
    sed -n 's/^hierarchical_memory_limit //p' "$at/memory.stat"
    at=\${at%/*}
  done 2>/dev/null | grep '^[0-9]' | sort -n | head -1`;

const NODE = ["node", "-p", "require('v8').getHeapStatistics().heap_size_limit"];
const RUNTIMES = {
  "Node": { argv: NODE, flags: ["--engine", "cgroup"] },
  "a runtime that reads every ancestor": { argv: ["sh", "-c", LOWEST_LIMIT], flags: [] },
};

for (const [name, { argv, flags }] of Object.entries(RUNTIMES)) {
  rootTest(`${name} sees the memory that it sees unwrapped`, async (rig) => {
    const group = memoryCgroup(rig, 3072 * MiB);
    // On cgroup v2, a limit on the caller's cgroup rules out the cgroup engine.
    const prefix = group.v1 ? group.prefix : [];
    const script = `cat "$0" >/dev/null; log=$1; shift
      until grep -Eq "limit [0-9]|engine per-file" "$log"; do sleep 0.05; done
      "$@"`;
    const log = rig.path("log");
    const wrapper = [RAMCACHE, "nocache", ...flags, "-D", log];
    const afterReading = ["sh", "-c", script, await coldFile(rig.path("cold"), 100), log];
    const wrapped = await run(...prefix, ...wrapper, ...afterReading, ...argv);
    assert.equal(wrapped, await run(...prefix, ...argv));
    assert.match(
      Deno.readTextFileSync(log),
      flags.length === 0 ? /engine per-file/ : /engine cgroup/,
    );
  });
}

test("arguments that are not UTF-8 pass through the installed name", async (rig) => {
  await rig.ok("install", "--root", rig.mkdir("image"));
  const script = `"$0" "$@" printf '[%s]' "$(printf 'caf\\351\\201')" '' é -- '*'; "$0" "$@" env`;
  const options = { clearEnv: true, env: { PATH: "/usr/bin:/bin", ODD: "$HOME é" } };
  const through = async (...words) =>
    (await attempt(["sh", "-c", script, ...words], options)).bytes;
  const unwrapped = await through("env");
  assert.ok(unwrapped.includes(0xe9));
  assert.deepEqual(await through(rig.path("image/usr/local/bin/nocache"), "-n", "2"), unwrapped);
});
