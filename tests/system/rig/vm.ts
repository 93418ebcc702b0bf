// A Debian machine with real systemd and cgroup v2, emulated, with no network device. It is Debian 13
// on x86-64, unless the test or VM_PLATFORM names another of PLATFORMS.
//
//   vmTest("survives a reboot", { disks: ["1G"] }, async (vm, step) => {
//     await vm.put(RAMCACHE, "/root/ramcache");
//     await step("installs", () => vm.run("/root/ramcache", "install"));
//     await vm.reboot();
//   });
//
// A boot takes some 20 s, so prefer one test with several steps to several tests.
//
// To work on one step, run one test with VM_KEEP=DIR. Its VM then lives in DIR and outlasts a failure,
// and guest_shell.ts runs commands in it. A run with VM_FROM=TEXT as well goes on in that VM, from the
// first step with TEXT in its title. For that, a test does all its work in steps, and keeps what later
// steps need in `vm.notes`. To give up, kill the process that DIR/pid names, and delete DIR.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { existsSync, statSync } from "node:fs";
import { basename, dirname } from "node:path";
import { PROJECT, rootTest } from "../../support/rig.ts";
import { run, sh, sleep, until } from "../../support/shell.ts";
import { Agent } from "./agent.ts";
import { baseImage } from "./image.ts";

/** This limit ends a hang, even on a loaded host. It asserts no speed. */
const LIMIT_SECONDS = 600;
/** The newer a processor, the slower it is to emulate. This is also the age of many slow disks. */
const PC = ["qemu-system-x86_64", "-cpu", "Nehalem"];
const PLATFORMS = {
  "debian-12": { qemu: PC, console: "ttyS0", recipe: ["image.sh", "bookworm"] },
  "debian-13": { qemu: PC, console: "ttyS0", recipe: ["image.sh", "trixie"] },
  // Debian 12 on the kernel of Debian 11.
  "linux-5.10": { qemu: PC, console: "ttyS0", recipe: ["image.sh", "bookworm"], from: "bullseye" },
  // Debian 13 on the newest kernel that Debian has for it.
  "linux-newest": {
    qemu: PC,
    console: "ttyS0",
    recipe: ["image.sh", "trixie"],
    from: "trixie-backports",
  },
  // Debian 13, with the processor and the 16 KiB pages of a Raspberry Pi 5.
  "arm64": {
    qemu: ["qemu-system-aarch64", "-M", "virt", "-cpu", "cortex-a76"],
    console: "ttyAMA0",
    recipe: ["arm64_image.sh"],
  },
};
export const PLATFORM = Deno.env.get("VM_PLATFORM") ?? "debian-13";
/** The options for a machine like a Raspberry Pi, whose system turns these two features off. */
export const RASPBERRY_PI = {
  platform: "debian-13",
  memory: "1G",
  cpus: 1,
  kernel: "cgroup_disable=memory psi=0",
};
const KEEP = Deno.env.get("VM_KEEP");
const FROM = Deno.env.get("VM_FROM");
/** A kept QEMU is no child of ours. After its socket, it needs a moment to close its other files. */
const LAST_CLOSE_MS = 2000;
/** Polling flat out would take the emulated processor from the work. */
const POLL_MS = 700;
const INBOX = "/dev/disk/by-id/virtio-inbox";
const ROOT_ENVIRONMENT = ["HOME=/root", "PATH=/usr/local/bin:/usr/sbin:/usr/bin"];
/** With `norandmaps` a program runs where it ran before, which saves a fifth of the emulation. */
const KERNEL_ARGUMENTS = "root=/dev/nvme0n1 rootwait rw quiet panic=-1 " +
  "norandmaps mitigations=off cryptomgr.notests no_timer_check tsc=reliable";
/**
 * What the host has is safe from a killed QEMU. But QEMU keeps qcow2's tables to itself until a
 * flush, and its NVMe ignores the FUA flag of a journal's commit, so a finished fsync could be lost.
 */
const CACHE = { raw: "cache=unsafe", qcow2: "cache=writethrough,cache.no-flush=on" };

const build = (name, ...args) => baseImage(`${PROJECT}/tests/system/rig/${name}`, ...args);

export class Vm {
  /** What a test remembers between its steps. It must suit JSON. */
  notes = {};
  #rig;
  #qemuArguments;
  #ended;
  #agent;
  #platform;

  /**
   * `disks` are sizes: blank disks, which the guest sees as /dev/vda, /dev/vdb and so on.
   * `kernel` is more for its command line. `zswap` boots a kernel that has it, and few modules.
   * `built` is the directory of a disk image and kernel to take in place of the platform's.
   */
  static async create(
    rig,
    { memory = "1G", cpus = 2, disks = [], kernel = "", zswap = false, platform = PLATFORM } = {},
    built = undefined,
  ) {
    const { qemu, console, recipe: [recipe, ...suite], from } = PLATFORMS[platform];
    const usual = built ?? await build(recipe, ...suite);
    const image = from ? await build("other_kernel.sh", from, usual) : usual;
    const boot = zswap ? await build("generic_kernel.sh", ...suite) : image;
    const vm = new Vm();
    vm.#rig = rig;
    vm.#platform = { image: usual, suite: suite[0] };
    const drive = (id, format, device) => [
      ...["-drive", `file=${vm.#path(id)},id=${id},format=${format},if=none,${CACHE[format]}`],
      ...["-device", `${device},drive=${id},serial=${id}`],
    ];
    const blanks = [...disks.map((size, i) => [`vd${i}`, size]), ["inbox", "4G"]];
    if (FROM) vm.notes = JSON.parse(Deno.readTextFileSync(vm.#path("notes")));
    else await vm.#makeDisks(`${image}/root.img`, blanks);

    vm.#qemuArguments = [
      ...[...qemu, "-accel", "tcg", "-m", memory, "-smp", String(cpus)],
      ...["-nodefaults", "-nic", "none", "-display", "none", "-no-reboot"],
      ...["-kernel", `${boot}/vmlinuz`, "-initrd", `${boot}/initrd`],
      ...["-append", `${KERNEL_ARGUMENTS} console=${console} ${kernel}`],
      ...["-chardev", `file,id=console,path=${vm.#path("console")},append=on`],
      ...["-serial", "chardev:console", "-pidfile", vm.#path("pid")],
      ...["-chardev", `socket,id=agent,path=${vm.#path("agent")},server=on,wait=off`],
      ...["-device", "virtio-serial-pci"],
      ...["-device", "virtserialport,chardev=agent,name=org.qemu.guest_agent.0"],
      ...drive("root", "qcow2", "nvme"),
      ...blanks.flatMap(([id]) => drive(id, "raw", "virtio-blk-pci")),
    ];
    return vm;
  }

  #path(name) {
    return `${KEEP ?? this.#rig.directory}/${name}`;
  }

  async #makeDisks(image, blanks) {
    assert.ok(!existsSync(this.#path("root")), `${KEEP} holds a VM: set VM_FROM, or delete it`);
    await run("mkdir", "-p", this.#path(""));
    await run("qemu-img", "create", "-qf", "qcow2", "-b", image, "-F", "raw", this.#path("root"));
    for (const [id, size] of blanks) await run("truncate", "-s", size, this.#path(id));
  }

  /** From the next boot on, the root disk allows that many reads, and bytes of them, a second. */
  limitReads({ reads, bytes }) {
    const drive = this.#qemuArguments.findIndex((argument) => argument.includes(",id=root,"));
    this.#qemuArguments[drive] += `,throttling.iops-read=${reads},throttling.bps-read=${bytes}`;
  }

  saveNotes() {
    Deno.writeTextFileSync(this.#path("notes"), JSON.stringify(this.notes));
  }

  #signal(name) {
    Deno.kill(Number(Deno.readTextFileSync(this.#path("pid"))), name);
  }

  /** Powers on, and returns when systemd has started everything. The disks keep their content. */
  async boot(moreForKernel = "") {
    const qemu = [...this.#qemuArguments];
    qemu[qemu.indexOf("-append") + 1] += ` ${moreForKernel}`;
    const connect = () => Agent.connect(this.#path("agent"));
    const kept = await connect();
    if (KEEP && !kept) await sh('setsid --fork "$@" >/dev/null 2>&1', ...qemu);
    const child = KEEP ? undefined : this.#rig.spawn(["setpriv", "--pdeathsig", "KILL", ...qemu]);
    this.#agent = kept ?? await until("QEMU listens", connect);
    this.#ended = child?.status ?? this.#agent.closed.then(() => sleep(LAST_CLOSE_MS));
    await this.attempt(["systemctl", "is-system-running", "--wait"]);
    // systemd does not wait for disks that nothing mounts, and the last may not have been found yet.
    await this.attempt(["udevadm", "wait", "--settle", INBOX]);
  }

  /** An orderly shutdown. */
  async powerOff() {
    this.#agent.start(["systemctl", "poweroff"]).catch(() => {}); // it may not live to answer
    await this.#limited("the shutdown", this.#ended);
  }

  /** Hibernates to a swap file on the root disk, powers off, and resumes. */
  async hibernate(swapFile) {
    const firstBlock = /^ *0:.*?: *(\d+)\.\./m.exec(await this.run("filefrag", "-v", swapFile))[1];
    await this.sh(
      `echo "$1" >/sys/power/resume_offset; cat /sys/block/nvme0n1/dev >/sys/power/resume
       systemctl hibernate`,
      firstBlock,
    );
    await this.#limited("the hibernation", this.#ended);
    await this.boot(`resume_offset=${firstBlock}`);
  }

  /** A power cut: what the guest has not sent to its disks is lost. */
  async kill() {
    this.#signal("SIGKILL");
    await this.#ended;
  }

  /** Differs from its last value if any of the first `count` disks has been written to since. */
  stampOfDisks(count) {
    const stamp = (_, i) => statSync(this.#path(`vd${i}`)).mtimeMs;
    return Array.from({ length: count }, stamp).join();
  }

  /** Copies the first disks as a power cut would leave them now. */
  async copyDisks(files) {
    this.#signal("SIGSTOP");
    try {
      for (const [i, file] of files.entries()) {
        await run("cp", "--sparse=always", this.#path(`vd${i}`), file);
      }
    } finally {
      this.#signal("SIGCONT");
    }
  }

  async reboot() {
    await this.powerOff();
    await this.boot();
  }

  /**
   * Runs a program to its end, and gives its `code`, `stdout` and `stderr`. Several can run at once.
   * With `user: "tester"` it runs in a login session of that ordinary user, and otherwise as root.
   * To leave something running, use `systemd-run`.
   */
  attempt(argv, { user = undefined, env = {}, input = undefined, seconds = LIMIT_SECONDS } = {}) {
    const login = user ? ["runuser", "--login", user, "-c", 'exec "$@"', "--", "sh", "env"] : [];
    const variables = Object.entries(env).map(([name, value]) => `${name}=${value}`);
    const command = ["env", "-i", ...ROOT_ENVIRONMENT, ...login, ...variables, ...argv.map(String)];
    const agent = this.#agent;
    const ended = agent.start(command, input).then((pid) => agent.outcome(pid));
    return this.#limited(argv.join(" "), ended, seconds);
  }

  /** Runs a program that must succeed, and returns what it printed. */
  async run(...argv) {
    const { code, stdout, stderr } = await this.attempt(argv);
    assert.equal(code, 0, `${argv.join(" ")}: ${stdout}${stderr}`);
    return stdout;
  }

  /** Runs a fixed script; values reach it as $1, $2… */
  sh(script, ...args) {
    return this.run("sh", "-ec", script, "sh", ...args);
  }

  until(what, probe) {
    return until(what, probe, LIMIT_SECONDS, POLL_MS);
  }

  /** Reads a small file, or gives "" if there is none. It starts no process, so it suits polling. */
  async read(path) {
    const handle = await this.#agent.request("guest-file-open", { path }).catch((error) => {
      if (!error.message.includes("No such file")) throw error;
    });
    if (handle === undefined) return "";
    const content = await this.#agent.request("guest-file-read", { handle, count: 1 << 18 });
    await this.#agent.request("guest-file-close", { handle });
    return Buffer.from(content["buf-b64"], "base64").toString();
  }

  /** Writes a small file, and makes its directory. */
  async write(path, content) {
    const script = 'mkdir -p "$(dirname "$0")" && cat >"$0"';
    const { code, stderr } = await this.attempt(["sh", "-c", script, path], { input: content });
    assert.equal(code, 0, stderr);
  }

  /** Copies a file or a directory from the host, through a disk kept for that. One at a time. */
  async put(hostPath, path) {
    const name = basename(hostPath);
    const pack = 'tar -cf - -C "$1" -- "$2" | dd of="$3" bs=1M conv=notrunc status=none';
    await sh(pack, dirname(hostPath), name, this.#path("inbox"));
    await this.sh(
      `mkdir -p "$1"; work=$(mktemp -dp "$1"); tar -xof "$2" -b 2048 -C "$work"
       mv -T "$work/$3" "$4"; rmdir "$work"`,
      ...[dirname(path), INBOX, name, path],
    );
  }

  /** Fills a new directory with the .deb files of these packages, and of what they lack here. */
  async putArchives(path, packages) {
    const { suite, image } = this.#platform;
    await this.put(`${await build("archives.sh", suite, image, ...packages)}/archives`, path);
  }

  /** Adds the files of these packages, and runs none of their scripts. The host does the slow unpacking. */
  async unpackPackages(packages) {
    const { suite, image } = this.#platform;
    const archives = `${await build("archives.sh", suite, image, ...packages)}/archives`;
    const unpack = `for package in "$1"/*.deb; do
        dpkg-deb --fsys-tarfile "$package" | tar -x -C "$2" --exclude=./usr/share/doc
      done
      tar -cf - -C "$2" . | dd of="$3" bs=1M conv=notrunc status=none`;
    await sh(unpack, archives, this.#rig.mkdir("unpacked"), this.#path("inbox"));
    await this.sh(
      'tar -xf "$1" -b 2048 --keep-directory-symlink --no-overwrite-dir -C /; ldconfig',
      INBOX,
    );
  }

  /** All that the kernel and systemd have written to the serial console, over every boot. */
  console() {
    return Deno.readTextFileSync(this.#path("console"));
  }

  async #limited(what, promise, seconds = LIMIT_SECONDS) {
    const { promise: expired, reject } = Promise.withResolvers();
    const giveUp = () =>
      reject(new Error(`gave up waiting for ${what}. Console:\n${this.console().slice(-4000)}`));
    const timer = setTimeout(giveUp, seconds * 1000);
    try {
      return await Promise.race([promise, expired]);
    } finally {
      clearTimeout(timer);
    }
  }
}

/** A test that is handed a freshly booted Vm, a way to name its steps, and the host's Rig. */
export function vmTest(name, options, body) {
  rootTest(name, async (rig, context) => {
    const vm = await Vm.create(rig, options);
    await vm.boot();
    let isSkipping = FROM !== undefined;
    // Steps build on each other, so the first that fails ends the test.
    const step = async (title, work) => {
      isSkipping &&= !title.includes(FROM);
      if (isSkipping) return;
      vm.saveNotes();
      assert.ok(await context.step(title, work), title);
    };
    await body(vm, step, rig);
    assert.ok(!isSkipping, `no step has "${FROM}" in its title`);
    if (KEEP) await vm.kill();
  });
}
