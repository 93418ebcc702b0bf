// Storage on which a pin would lose data, or break the program that owns it.
import assert from "node:assert/strict";
import { failing, pinRig } from "../support/pins.ts";
import { rootTest } from "../support/rig.ts";
import { sh } from "../support/shell.ts";

/** Runs `script` in `directory`, in a mount namespace that then holds only the command. */
function after(script, directory) {
  return { prefix: ["unshare", "-m", "sh", "-ec", `cd "$0"; ${script}; exec "$@"`, directory] };
}

const image = (file, point) =>
  `truncate -s 8M ${file}; mkfs.ext4 -qF -O ^has_journal ${file}; mount -o loop ${file} ${point}`;
const overlay = (layers) =>
  `mkdir -p ${layers}/u ${layers}/w
  mount -t overlay -o lowerdir=$PWD/d,upperdir=$PWD/${layers}/u,workdir=$PWD/${layers}/w x d`;

rootTest("storage that is itself in RAM is refused, with the name of its owner", async (rig) => {
  const { directory } = await pinRig(rig);
  await sh('cd "$1"; mkdir d d.hdd ram between', directory);
  const ARMBIAN = /armbian-ramlog already keeps it in RAM.*disable armbian-ramlog.*ENABLED=false/;
  for (
    const [script, refusal] of [
      [image("ram/image", "d"), /itself in RAM \(tmpfs\)/],
      [`${image("ram/image", "between")}; ${overlay("between")}`, /itself in RAM \(tmpfs\)/],
      [overlay("ram"), /itself in RAM \(tmpfs\)/],
      [overlay("ram/omv-writecache"), /OpenMediaVault's write cache .* Services > Write Cache/],
      ["mount -t tmpfs armbian-ramlog d", ARMBIAN],
      [`mount --bind d d.hdd; ${image("ram/image", "d")}`, ARMBIAN],
    ]
  ) {
    const options = after(`mount -t tmpfs ram ram; ${script}`, directory);
    await failing(rig, ["pin", `${directory}/d`], refusal, options);
  }
  const stateInRam = after("mkdir -p ../state; mount -t tmpfs ram ../state", directory);
  await failing(rig, ["pin", `${directory}/d`], /its record in .* which is in RAM/, stateInRam);
  const dietPi = "mount -t tmpfs x /boot; mkdir /boot/dietpi; mount -t tmpfs tmpfs /var/log";
  await failing(rig, ["pin", "/var/log"], /DietPi-RAMlog .* uninstall 103/, after(dietPi, "/"));
});

rootTest("a _netdev disk is refused, also through a bind mount", async (rig) => {
  const { point, device, directory } = await pinRig(rig);
  Deno.writeTextFileSync(rig.path("fstab"), `${device} ${point}/ ext4 noatime,_netdev 0 0\n`);
  const bound = rig.mkdir("bound");
  for (
    const script of [
      "mount --bind fstab /etc/fstab",
      `mount -t tmpfs run /run; mkdir /run/mount
      echo 'SRC=${device} TARGET=${point} ROOT=/ OPTS=_netdev' >/run/mount/utab`,
    ]
  ) {
    const options = after(`mount --bind ${directory} bound; ${script}`, rig.directory);
    await failing(rig, ["pin", bound], /is mounted with _netdev/, options);
  }
});

rootTest("a container engine's layers are refused, and its volumes are not", async (rig) => {
  const pin = await pinRig(rig);
  await pin.sh(`mkdir -p p/s/overlay/1/diff p/s/overlay-layers p/s/volumes/v; touch p/s/storage.lock
    mkdir -p d/overlay2/1/merged d/containers d/network d/volumes/v/_data/image
    mkdir -p c/io.containerd.snapshotter.v1.overlayfs var/lib/docker
    mount -t tmpfs root d/overlay2/1/merged`);
  const engines = {
    "p": "Podman",
    "p/s/overlay/1/diff": "Podman",
    "d": "Docker",
    "var/lib/docker": "Docker",
    "c": "containerd",
  };
  for (const [path, engine] of Object.entries(engines)) {
    const refusal = new RegExp(`${engine} keeps its containers' layers .* Pin a volume`);
    await failing(rig, ["pin", `${pin.directory}/${path}`], refusal);
  }
  for (const volume of ["p/s/volumes/v", "d/volumes/v/_data"]) {
    assert.match(await rig.ok("pin", `${pin.directory}/${volume}`), /^Pinned/);
  }
  await rig.ok("unpin", "--all");
});
