// The Debian packages that each task needs, by a program (or a file) that shows it is there.
import { toPath } from "../lib/base/path.ts";
import { TOOLS } from "../lib/install/packages.ts";
import { exists } from "../lib/linux/files/fs.ts";
import { effectiveUid, findProgram } from "../lib/linux/process/process.ts";
import { must, succeeds } from "./project.ts";

type Packages = Readonly<Record<string, string>>;

export const TO_RUN: Packages = {
  ...TOOLS,
  mount: "mount",
};

export const TO_RELEASE: Packages = { "dpkg-deb": "dpkg", rpmbuild: "rpm" };

export const TO_TEST: Packages = {
  ...TO_RUN,
  ...TO_RELEASE,
  "/usr/share/keyrings/debian-archive-keyring.gpg": "debian-archive-keyring",
  borg: "borgbackup",
  busybox: "busybox-static",
  curl: "curl",
  faketime: "faketime",
  fish: "fish",
  getfacl: "acl",
  getfattr: "attr",
  git: "git",
  lintian: "lintian",
  mandoc: "mandoc",
  mergerfs: "mergerfs",
  mksquashfs: "squashfs-tools",
  mmdebstrap: "mmdebstrap",
  "mkfs.btrfs": "btrfs-progs",
  "mkfs.exfat": "exfatprogs",
  "mkfs.ext4": "e2fsprogs",
  "mkfs.ntfs": "ntfs-3g",
  "mkfs.xfs": "xfsprogs",
  "mount.exfat-fuse": "exfat-fuse",
  nocache: "nocache",
  node: "nodejs",
  python3: "python3",
  restic: "restic",
  script: "bsdutils",
  shellcheck: "shellcheck",
  sqlite3: "sqlite3",
  strace: "strace",
  wget: "wget",
  zsh: "zsh",
};

/** Some tests take a VM's disks to this machine, and so need all of its tools too. */
export const TO_TEST_SYSTEM: Packages = {
  ...TO_TEST,
  cpio: "cpio",
  depmod: "kmod",
  xz: "xz-utils",
  "qemu-img": "qemu-utils",
  "qemu-system-x86_64": "qemu-system-x86",
};

export const TO_TEST_PLATFORMS: Packages = {
  ...TO_TEST_SYSTEM,
  "qemu-system-aarch64": "qemu-system-arm",
};

/** Installs what is missing and says so; where it cannot, names what it left out. */
export async function installMissing(packages: Packages): Promise<void> {
  const present = (name: string) => name.startsWith("/") ? exists(toPath(name)) : findProgram(name);
  const missing = [
    ...new Set(Object.entries(packages).filter(([name]) => !present(name)).map(([, from]) => from)),
  ];
  if (missing.length === 0) return;
  if (effectiveUid() !== 0 || findProgram("apt-get") === undefined) {
    console.error(`Not installed, because that takes root and apt: ${missing.join(" ")}`);
    return;
  }
  console.error(`Installing ${missing.join(" ")}`);
  const options = { env: { DEBIAN_FRONTEND: "noninteractive" }, stdout: "null" } as const;
  await succeeds(["apt-get", "-qq", "update"], options); // one dead source must not stop us
  await must(["apt-get", "-qq", "install", "--no-install-recommends", ...missing], options);
}
