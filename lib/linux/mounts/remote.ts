// Mounts that a server or a daemon answers for. A call on a dead one may never return, and no
// signal ends the wait, so these functions work by the mount table or on another thread.
import { dirname, isWithin, join, normalize, type Path, ROOT } from "../../base/path.ts";
import { O, open } from "../fd.ts";
import { readLinkAt } from "../files/beneath.ts";
import { fstat, statCached } from "../files/stat.ts";
import { bind, cString, ERRNO, SystemError } from "../libc.ts";
import { type Mount, mountHolding, readMounts } from "./mount_table.ts";
import { isFuse, isOnNetwork } from "./storage.ts";

const libc = bind({
  statfs: { parameters: ["buffer", "buffer"], result: "i32", nonblocking: true },
});

const STATFS_BYTES = 120;
const MAX_SYMLINKS = 40;

/** Whether looking up the canonical `path` asks a server. If "/" is dead, so is everything. */
export function isRemote(path: Path, mounts: readonly Mount[]): boolean {
  return mounts.some((mount) =>
    mount.point !== ROOT && isWithin(path, mount.point) &&
    (isOnNetwork(mount) || isFuse(mount) || mount.type === "autofs") &&
    mountHolding(mount.point, mounts) === mount
  );
}

/** Undefined unless `path` is a symbolic link. Owner and target are those of one and the same link. */
function examineLink(path: Path): { uid: number; target: Path } | undefined {
  // Only a link is opened, since an open mount point could not be unmounted meanwhile.
  if (statCached(path, { follow: false }).kind !== "symlink") return undefined;
  using link = open(path, O.PATH | O.NOFOLLOW);
  const { kind, uid } = fstat(link);
  return kind === "symlink" ? { uid, target: readLinkAt(link, "" as Path) } : undefined;
}

/**
 * `realPath`, but from the first place where `stopsAt` holds, it goes on by spelling alone.
 * `checkLink` can throw to keep a link from being followed.
 */
export function resolveUntil(
  path: Path,
  stopsAt: (place: Path) => boolean,
  checkLink?: (link: Path, ownerUid: number) => void,
): Path {
  let resolved = ROOT;
  let links = 0;
  for (const names = path.split("/"); names.length > 0;) {
    const name = names.shift()!;
    if (name === "" || name === ".") continue;
    const next = name === ".." ? dirname(resolved) : join(resolved, name);
    if (stopsAt(next)) return normalize(join(next, ...names));
    const link = examineLink(next);
    if (link === undefined) {
      resolved = next;
      continue;
    }
    checkLink?.(next, link.uid);
    if (++links > MAX_SYMLINKS) throw new SystemError(ERRNO.ELOOP, "resolve", path);
    if (link.target.startsWith("/")) resolved = ROOT;
    names.unshift(...link.target.split("/"));
  }
  return resolved;
}

/** `realPath`, but what lies on a server is taken as it is spelled. */
export function resolveLocally(path: Path, mounts: readonly Mount[] = readMounts()): Path {
  return resolveUntil(path, (place) => isRemote(place, mounts));
}

/**
 * Settles once the filesystem at `path` has answered, if only with an error. No cache can answer in
 * its place.
 */
export async function ping(path: Path): Promise<void> {
  await libc.statfs(cString(path), new Uint8Array(STATFS_BYTES));
}
