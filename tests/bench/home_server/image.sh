#!/bin/sh
# image.sh DIRECTORY PACKAGE…: builds a Debian 13 server with those packages there, as they are shipped:
# its disk (root.img), kernel (vmlinuz) and initrd. log2ram is on it too, switched off.
# The result is cached under a hash of this file, so any edit here builds a new one.
set -eu

out=$1
root=$out/root
shift

SYSTEM="linux-image-cloud-amd64 systemd systemd-sysv udev dbus qemu-guest-agent"
TOOLS="busybox-static e2fsprogs inotify-tools kmod log2ram mount procps python3 rsync sqlite3 vmtouch"

INITRD=No mmdebstrap --quiet --mode=root --variant=apt --include="$SYSTEM $TOOLS $*" \
  --dpkgopt=force-unsafe-io \
  --dpkgopt='path-exclude=/usr/share/doc/*' --dpkgopt='path-exclude=/usr/share/locale/*' \
  trixie "$root"

cd "$root"
echo vm >etc/hostname
echo "127.0.0.1 localhost vm" >etc/hosts
: >etc/resolv.conf
# Raspberry Pi OS mounts its root with these options.
echo "/dev/root / ext4 defaults,noatime 0 0" >etc/fstab
chroot . systemd-machine-id-setup 2>/dev/null
mkdir -p var/log/journal
chroot . systemctl -q disable log2ram.service log2ram-daily.timer

# A daily or weekly job would fall into one run and not into another.
for unit in getty.target apt-daily.timer apt-daily-upgrade.timer dpkg-db-backup.timer \
  e2scrub_all.timer e2scrub_reap.service fstrim.timer logrotate.timer systemd-tmpfiles-clean.timer; do
  ln -s /dev/null "etc/systemd/system/$unit"
done
touch etc/.updated var/.updated

mv boot/vmlinuz-* "$out/vmlinuz"
cd "$out"
"$(dirname "$0")/../../system/rig/initrd.sh" root crc32c_generic ext4 nvme >initrd
mkfs.ext4 -q -E lazy_itable_init=0,lazy_journal_init=0 -d root root.img 16G >/dev/null
rm -rf --one-file-system root
