// The installed controller in a VM, as systemd, the kernel and its own status show it.
import assert from "node:assert/strict";
import { MiB } from "../../../lib/base/units.ts";

export const UNIT = "ramcache-controller.service";
export const SYSCTLS = ["fs.inotify.max_user_watches", "vm.vfs_cache_pressure"];
export const SYSCTLS_WHEN_INSTALLED = "1048576\n10\n";
/** Small libraries, which rank early and which no running program keeps in RAM. */
export const LIBRARIES = "/usr/lib/x86_64-linux-gnu/gconv";
/** This script makes more unused files than there is room to lock. */
export const MAKE_UNUSED_FILES = "mkdir /srv/files; cd /srv/files; truncate -s 8M $(seq 100)";
/** A scan of the whole disk takes the emulator a minute, and the default checks are far apart. */
export const QUICK_CONFIG = JSON.stringify({
  check_interval_seconds: 2,
  include_paths: [LIBRARIES, "/srv/files"],
});

/** This program takes its memory as fast as the kernel can supply it, and holds it for a moment. */
const HOG = `import mmap, sys, time
held = mmap.mmap(-1, int(sys.argv[1]), mmap.MAP_PRIVATE | mmap.MAP_POPULATE)
time.sleep(1)`;

export async function property(vm, name, unit = UNIT) {
  return (await vm.run("systemctl", "show", "--value", "-p", name, unit)).trim();
}

export async function counter(vm, file, key) {
  return Number(new RegExp(`^${key}:? +(\\d+)`, "m").exec(await vm.read(file))[1]);
}

/** What ramcache's units have logged, in every boot unless a filter of journalctl's says otherwise. */
export function logged(vm, ...filters) {
  return vm.run("journalctl", "-qo", "cat", "-u", "ramcache-*", ...filters);
}

/** The names of what `doctor` finds lacking. */
export async function lacks(vm) {
  const { findings } = JSON.parse(await vm.run("ramcache", "doctor", "--json"));
  return findings.filter(({ verdict }) => verdict !== "ok").map(({ name }) => name);
}

/**
 * Waits until the kernel has that much locked, and the controller says that it is done. Unused files
 * take only free memory, so the page cache is dropped if that is what holds them back.
 */
export function locked(vm, leastBytes) {
  let droppedAt = 0;
  return vm.until(`${leastBytes / MiB} MiB are locked`, async () => {
    const status = JSON.parse(await vm.read("/run/ramcache-controller/status.json") || "{}");
    if (status.state !== "steady") return undefined;
    const isHeldBack = status.locked_bytes < leastBytes &&
      status.fill_limited_by === "programs_cache";
    if (isHeldBack && status.timestamp > droppedAt + status.check_interval_seconds) {
      droppedAt = Number(await vm.sh("sync; echo 1 >/proc/sys/vm/drop_caches; date +%s"));
    }
    const kernelBytes = await counter(vm, "/proc/meminfo", "Mlocked") * 1024;
    return Math.min(status.locked_bytes, kernelBytes) >= leastBytes && status;
  });
}

/** Which of these files and directories are wholly in RAM once the kernel has dropped its caches. */
export async function survivingDroppedCaches(vm, ...paths) {
  const survivors = await vm.sh(
    `sync; echo 1 >/proc/sys/vm/drop_caches
     for path; do if vmtouch "$path" | grep -q ' 100%$'; then echo "$path"; fi; done`,
    ...paths,
  );
  return survivors.split("\n").slice(0, -1);
}

/** A program takes that much memory at once. The controller must release some, and nobody be killed. */
export async function assertGivesWay(vm, hogBytes) {
  const releases = async () => (await logged(vm, "-b")).match(/^Released \d/gm)?.length ?? 0;
  const [releasesBefore, kills] = [await releases(), await counter(vm, "/proc/vmstat", "oom_kill")];
  await vm.run("python3", "-c", HOG, hogBytes);
  assert.equal(await counter(vm, "/proc/vmstat", "oom_kill"), kills);
  await vm.until("it logs a release", async () => await releases() > releasesBefore);
}
