// What ramcache never picks by itself: what others rely on being durable, and what a pin makes worse.
// A user can still pin any of it by name.
import { isWithin, type Path } from "../../base/path.ts";
import type { PlaceWear } from "../wear/places.ts";

interface Rule {
  /** The rest of a sentence that begins "it holds". */
  holds: string;
  /** Each is for one or more whole names in a path. */
  directories?: string;
  files?: RegExp;
  writers?: RegExp;
}

const RULES: readonly Rule[] = [
  {
    holds: "a package database",
    directories: `var/(lib|cache|db)/(apt|dpkg|debconf|ucf|rpm|dnf5?|yum|zypp|pacman|apk|pkg|snapd
      |flatpak|PackageKit)|nix/(var|store)|sysimage`,
  },
  {
    holds: "mail",
    directories: `var/(spool/)?v?mail|spool/(postfix|exim4?|mqueue.*|smtpd|nullmailer|dma)
      |\\.?maildir|vmail|mail-?(data|queue)`,
    writers: /^(postfix|exim|dovecot|sendmail|(open)?smtpd|stalwart|maddy)/,
  },
  {
    holds: "a cluster's store",
    directories:
      `etcd|member/(wal|snap)|raft|swarm|rancher|k0s|microk8s|kubelet|pve-cluster|corosync
      |ceph|glusterd|consul|nomad|vault|zookeeper|kafka|cockroach(-data)?`,
    writers: /^(etcd|k[03]s|rke2|pve-cluster|pmxcfs|corosync|ceph|consul|zookeeper|patroni)/,
  },
  {
    holds: "a container's own log or layer",
    directories: "(overlay2?|(\\w+-)?containers)/[0-9a-f]{64}",
  },
  {
    holds: "the disk of a machine",
    directories: "var/lib/(libvirt|machines|lx[cd]|incus|vz)",
    files: /\.(qcow2|vmdk|vdi|img|raw)$/i,
  },
  {
    holds: "what the system needs to boot",
    directories: "var/lib/(systemd|NetworkManager|dhcp.*)",
  },
  {
    holds: "documents",
    directories: "documents|desktop|pictures|photos|music|\\.git|\\.stfolder|nextcloud|owncloud",
    files: /\.(od[tsp]|docx?|xlsx?|pptx?|pdf|kdbx|jpe?g|heic)$/i,
    writers: /^(smbd?|nfsd|syncthing|sftp-server|rsync|vsftpd|proftpd|netatalk)\b/,
  },
  {
    holds: "downloads or recordings",
    directories: "downloads?|incomplete|torrents|recordings?|videos|movies",
    files: /\.(part|crdownload|!qb|mp[34]|mkv|webm|avi|m2ts|flac|wav|iso)$/i,
  },
];

/** These hold the directories of many programs, which come and go. */
const SHARED = /^\/(tmp|srv|mnt|media|root|home\/[^/]+|var\/(tmp|cache|spool|local|www))$/;
const SHARED_IN_HOME = /\/\.(cache|config|local(\/(share|state))?|var(\/app)?)$/;
/** A visible directory in a home. Programs keep their own data in hidden ones. */
const PERSONAL = /^\/(root|home\/[^/]+)\/[^.]/;
/** /var/log has a directory for many of the services above, and holds only their logs. */
const LOGS = /\/var\/log$/;

const DIRECTORY_PATTERNS = new Map(RULES.map((rule) => [
  rule,
  new RegExp(`/(${rule.directories?.replace(/\s/g, "")})(/|$)`, "i"),
]));

export function holdsLogs(path: Path): boolean {
  return LOGS.test(path);
}

/**
 * `inside` has some of the directories in the place, whether written or not. `temporary` has the
 * directories for temporary files that are on the place's own filesystem.
 */
export function whyRuledOut(
  { path, parts, writers }: PlaceWear,
  inside: readonly Path[],
  temporary: readonly Path[],
): string | undefined {
  if (holdsLogs(path)) return undefined;
  if (SHARED.test(path) || SHARED_IN_HOME.test(path)) return "many programs share it";
  if (temporary.some((directory) => isWithin(path, directory))) {
    return "it is temporary, and a pin cannot be removed";
  }
  const paths = [path, ...parts.map((part) => part.path), ...inside];
  const files = parts.flatMap((part) => part.files);
  const names = parts.flatMap((part) => part.writers).map(({ name }) => name);
  const rule = RULES.find((rule) =>
    paths.some((path) => DIRECTORY_PATTERNS.get(rule)!.test(path)) ||
    files.some((name) => rule.files?.test(name)) || names.some((name) => rule.writers?.test(name))
  );
  if (rule) return `it holds ${rule.holds}`;
  const isByServices = writers.length > 0 && writers.every(({ kind }) => kind !== "program");
  return PERSONAL.test(path) && !isByServices ? "it may hold documents" : undefined;
}
