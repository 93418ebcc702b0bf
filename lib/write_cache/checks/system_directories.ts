// The directories that stay on the disk. From a power cut until `recover`, a pinned directory shows
// what it held when it was pinned, so nothing that leads up to `recover` may depend on one.
import type { Path } from "../../base/path.ts";

/** Nothing in these trees can be pinned. */
const TREES = [
  /^\/(bin|boot|dev|efi|lib(32|64|x32)?|proc|sbin|sys)(\/|$)/,
  /^\/usr(\/local)?\/(s?bin|lib(32|64|x32)|lib\/[^/]+-linux-[^/]+)(\/|$)/,
];
/** These directories cannot be pinned, but what lies in them may be. */
const PARENTS = [
  /^\/(|etc|home|opt|run|var|var\/lib)$/,
  /^\/usr(\/local)?(\/(etc|include|lib|libexec|share))?$/,
];
/** The places in which the system and applications have trees side by side, and a tree's name. */
const NAMED_TREE = /^(?:\/etc|\/usr(?:\/local)?\/(?:etc|lib|share))\/([^/]+?)(?:\.d)?(?:\/|$)/;

/**
 * The names of the trees that belong to the system, by what depends on them. NAME.d counts as NAME.
 */
const SYSTEM_NAMES = {
  "booting": `
    systemd init inittab runit s6 sv runlevels conf default sysconfig udev modprobe modules-load
    depmod sysctl tmpfiles sysusers binfmt ld.so.conf alternatives selinux apparmor dbus-1 cloud
    console-setup credstore credstore.encrypted kernel grub initramfs-tools dracut.conf mkinitcpio
    rc rc0 rc1 rc2 rc3 rc4 rc5 rc6 rcS dracut firmware locale modules`,
  "mounting the disks": `
    fstab lvm mdadm mdadm.conf multipath iscsi nvme zfs keys luks luks-keys cryptsetup-keys
    cryptsetup-initramfs`,
  "logging in to repair the machine": `
    pam security sudoers polkit-1 profile ssh dropbear sssd ssl pki ca-certificates crypto-policies
    network NetworkManager netplan wpa_supplicant dhcp resolvconf`,
  "repairing packages": "apt dpkg dnf yum yum.repos rpm zypp pacman sysimage",
  "ramcache": "ramcache ramcache-controller",
};

/** Why neither `path` nor anything below it can be pinned, if that is so. */
export function whySystemTree(path: Path): string | undefined {
  if (TREES.some((tree) => tree.test(path))) return "it is a system directory";
  const name = NAMED_TREE.exec(path)?.[1];
  const need = Object.entries(SYSTEM_NAMES).find(([, names]) =>
    name && names.split(/\s+/).includes(name)
  );
  return need && `it is a system directory, which ${need[0]} depends on`;
}

export function isSystemParent(path: Path): boolean {
  return PARENTS.some((parent) => parent.test(path));
}

/** Whether `path` can be pinned only if no package owns a file in it. Elsewhere, what they own is data. */
export function isAmongPackages(path: Path): boolean {
  return /^\/usr\/(?!(local\/var|src)(\/|$))/.test(path);
}
