/** A settings file of each tool that `migrate` reads, by its place under /etc, with what it asks for. */
export const SAMPLES = {
  "log2ram.conf": {
    tool: "log2ram",
    text: `# PATH_DISK="/commented/out"
SIZE=64M # for each
PATH_DISK="/srv/logs/;/srv/voilà"
ZL2R=true
NOTIFICATION_COMMAND=mail -s "Error on $HOSTNAME"
`,
    pins: ["/srv/logs/", "/srv/voilà"],
    omitted: ["ZL2R=true", "NOTIFICATION_COMMAND=mail", '-s "Error on $HOSTNAME"'],
  },
  "ztab": {
    tool: "zram-config",
    text: `# swap\talg\tmem_limit\tdisk_size
swap\tlzo-rle\t\t250M\t750M\t75\t0\t150
#dir\tzstd\t50M\t150M\t/commented/out
dir\tzstd\t\t0\t100M\t/srv/db\t/db.bind
log  lzo-rle  28M  150M  /srv/logs/nginx  /log.bind  /opt/zram/oldlog
`,
    pins: ["/srv/db", "/srv/logs/nginx"],
    omitted: [
      "swap lzo-rle 250M 750M 75 0 150",
      "mem_limit 28M for /srv/logs/nginx",
      "oldlog_dir /opt/zram/oldlog",
    ],
  },
  "folder2ram/folder2ram.conf": {
    tool: "folder2ram",
    text: `#<type>\t\t<mount point>\t\t<options>
tmpfs\t\t/srv/rrd cache/
tmpfs /srv/spool size=32M,noexec
localdir\t\t/srv/a\t\t/srv/b
`,
    pins: ["/srv/rrd cache/", "/srv/spool"],
    omitted: ["noexec for /srv/spool", "localdir\t\t/srv/a\t\t/srv/b"],
  },
  "asd.conf": {
    tool: "anything-sync-daemon",
    text: `WHATTOSYNC=(
  '/srv/my http' # not '/commented/out' (really)
  "/usr/lib"
)
WHATTOSYNC+=(/srv/graphs)
USE_OVERLAYFS="yes"
`,
    pins: ["/srv/my http", "/usr/lib", "/srv/graphs"],
    omitted: ["USE_OVERLAYFS=yes"],
  },
  "rampipe.conf": {
    tool: "RamPipe",
    text: `tmpfs_size = 1G
sync_interval = 60
state_file = /etc/rampipe-state.json
[thresholds]
pin_writes = 10
`,
    omitted: ["pin_writes = 10", "/etc/rampipe-state.json"],
  },
  "default/armbian-ramlog": {
    tool: "Armbian's armbian-ramlog",
    text: `# Should the logs be in RAM?
ENABLED=true
SIZE=64M
USE_RSYNC=true
`,
    pins: ["/var/log"],
    omitted: ["USE_RSYNC=true"],
  },
  "omv-writecache/config.yaml": {
    tool: "OpenMediaVault's write cache",
    text: `# Do not edit
enable: True
workspace_type: tmpfs
workspace_root: ""
tmpfs_size: "1%"
flush_daily: False
paths: |
  /srv/rrd = flush
  /var/lib/dpkg/updates = flush
  /srv/tmp/ = drop
  /srv/rrd = drop
  /srv/apt
  /srv/typo = flsuh
`,
    pins: ["/srv/rrd", "/srv/tmp/", "/srv/apt", "/srv/typo"],
    omitted: [
      "/var/lib/dpkg/updates = flush",
      "The mode of /srv/typo = flsuh",
      "flush_daily: False",
    ],
  },
  "default/vmtouch": {
    tool: "vmtouch",
    text: `ENABLE_VMTOUCH=yes
VMTOUCH_FILES="/srv/index/ \\
  /usr/bin/[e]nv"
VMTOUCH_OPTIONS='-dl -m 1G -i*.bak'
`,
    priorities: ["/srv/index/", "/usr/bin/env"],
    omitted: ["-m 1G", "-i *.bak"],
  },
  "memlockd.cfg": {
    tool: "memlockd",
    text: `# to log in
/usr/bin/env
?+/no/such/file
/no/$ARCH/file
?/lib/$ARCH-linux-gnu/libc.so.6
%/etc/no-such.d
`,
    priorities: ["/usr/bin/env", `/lib/${Deno.build.arch}-linux-gnu/libc.so.6`],
    omitted: [`/no/${Deno.build.arch}/file`, "Locking at any cost"],
  },
};
