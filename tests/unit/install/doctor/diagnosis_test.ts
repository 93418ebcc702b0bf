import assert from "node:assert/strict";
import { GiB, KiB, MiB } from "../../../../lib/base/units.ts";
import { diagnose } from "../../../../lib/install/doctor/diagnosis.ts";

const unit = (active, file, result) => ({
  ActiveState: active,
  UnitFileState: file,
  Result: result,
});
const kernel = {
  release: "6.12.9-amd64",
  overlay: true,
  ext4: true,
  loop: true,
  zram: true,
  zramWriteBack: true,
  fuse: true,
  fanotify: true,
  seccompNotify: true,
};

const HEALTHY = {
  tools: { vmtouch: { path: "/bin/vmtouch" }, setpriv: undefined },
  installCommand: "dnf install",
  config: { file: undefined, warnings: [] },
  systemd: true,
  service: unit("active", "enabled", "success"),
  kernel,
  pressureStalls: true,
  cgroup: { version: 2, limitBytes: Infinity },
  memoryBytes: 8 * GiB,
  pageBytes: 4 * KiB,
  lockableBytes: 8 * MiB,
  openFiles: 524288,
  machineOpenFiles: 2 ** 63,
  mappings: 65530,
  watches: 1048576,
  cachePressure: 10,
  rootFilesystem: "ext4",
  rootDisks: [{ name: "sda", medium: "hard disk" }],
};

const LACKS = [
  [{}],
  [{ tools: { vmtouch: undefined } }],
  [{ tools: { vmtouch: undefined }, needsVmtouch: true }, /^error .* sudo dnf install vmtouch$/],
  [{ tools: { rsync: undefined } }, /^warning .*copy pin.* install rsync$/],
  [{ tools: { inotifywait: undefined } }, /^warning .*timed rescans.* install inotify-tools$/],
  [{ config: { error: "c.json:3: bad" } }, /^error config: c.json:3/],
  [{ service: undefined }, /service: not installed/, /memlock limit: 8.0 MiB/],
  [{ service: unit("failed", "enabled", "watchdog") }, /^error service: .*watchdog.*journalctl/],
  [{ service: unit("active", "disabled", "success") }, /disabled.*enable --now/],
  [{ systemd: false }, /ramcache run/],
  [{ kernel: { ...kernel, release: "5.15.0-91-generic" } }, /^warning kernel: .*unpin.*6\.5/],
  [{ kernel: { ...kernel, release: "5.4.0" } }, /no directory can be pinned.*5\.8/],
  [{ kernel: { ...kernel, loop: false } }, /no directory can be pinned.*modprobe loop/],
  [{ kernel: { ...kernel, zram: false } }, /^warning zram: .*not compressed.*writes to it fail/],
  [{ kernel: { ...kernel, zramWriteBack: false } }, /cannot spill.*CONFIG_ZRAM_WRITEBACK/],
  [{ kernel: { ...kernel, zramWriteBack: undefined } }],
  [{ tools: { mke2fs: undefined } }, /^warning .*write cache.* install e2fsprogs$/],
  [{ kernel: { ...kernel, fuse: false } }, /modprobe fuse/],
  [{ pressureStalls: false }, /psi=1/],
  [{ pageBytes: 16 * KiB }],
  [{ cgroup: undefined }],
  [{ cgroup: { version: 1, limitBytes: GiB } }],
  [{ watches: 8192 }, /8,192.*max_user_watches=524288/],
  [{ machineOpenFiles: 90000 }, /90,000.*fs.file-max=1048576/],
  [{ rootFilesystem: "zfs" }, /nothing on it is locked/],
  [{ openFiles: 1024 }, /nofile to 4096/],
  [{ cachePressure: 100 }, /lowers vm.vfs_cache_pressure/],
];

Deno.test("doctor names each lack with its fix, and nothing else", () => {
  for (const [difference, ...expected] of LACKS) {
    const lacks = diagnose({ ...HEALTHY, ...difference }).filter(({ verdict }) => verdict !== "ok")
      .map(({ verdict, name, detail, fix }) => `${verdict} ${name}: ${detail} ${fix}`);
    assert.equal(lacks.length, expected.length, lacks.join("\n"));
    expected.forEach((pattern, i) => assert.match(lacks[i], pattern));
  }
});
