// Which directories are to stay cached: pure functions.
import { dirname, isWithin, type Path, ROOT } from "../../base/path.ts";
import { type Mount, mountHolding } from "../../linux/mounts/mount_table.ts";
import { isRemote } from "../../linux/mounts/remote.ts";
import type { Catalog } from "../rank/catalog.ts";
import { isUnusedTier, isUsedTier } from "../rank/tiers.ts";
import { NOT_SELECTABLE } from "../scan/inventory.ts";

/** What one survey covers, all on one filesystem. Plain data, so that it can go to a child. */
export interface Target {
  /**
   * Two targets have the same key if the lock for the old one may stay while the new one is
   * surveyed.
   */
  key: string;
  mount: Pick<Mount, "device" | "type" | "source">;
  /** Each of these is listed, but not entered further. The most useful come first. */
  directories: Path[];
  /** All below this is listed. */
  tree?: Path;
  /** Other mounts, and what is released. */
  stops: Path[];
}

/** `directories` and all that lie above them, each after its parent. */
function withAncestors(directories: Iterable<Path>): Path[] {
  const found = new Set<Path>();
  for (const directory of directories) {
    const way: Path[] = [];
    for (let at = directory; !found.has(at); at = dirname(at)) {
      way.unshift(at);
      if (at === ROOT) break;
    }
    for (const at of way) found.add(at);
  }
  return [...found];
}

/** Those that hold files seen in use, in the order of their best files. */
export function usedDirectories({ inventory, order }: Catalog): Path[] {
  const { tier, flags, directory } = inventory.files;
  const found = new Set<number>();
  for (const file of order) {
    if (isUnusedTier(tier[file]!)) break;
    if (isUsedTier(tier[file]!) && !(flags[file]! & NOT_SELECTABLE)) found.add(directory[file]!);
  }
  return Array.from(found, (at) => inventory.directoryPath(at));
}

function targetOn(
  mount: Mount,
  name: string,
  released: readonly Path[],
): Omit<Target, "directories"> {
  const { id, device, type, source } = mount;
  const key = JSON.stringify([name, id, device, released]);
  return { key, mount: { device, type, source }, stops: [...released] };
}

/** For the canonical `tree`, which is not released itself. Undefined if it is on no local mount. */
export function treeTarget(
  tree: Path,
  mounts: readonly Mount[],
  released: readonly Path[],
): Target | undefined {
  const mount = mountHolding(tree, mounts);
  if (mount === undefined || isRemote(tree, mounts)) return undefined;
  const isBelow = (path: Path) => path !== tree && isWithin(path, tree);
  const target = targetOn(mount, tree, released.filter(isBelow));
  target.stops.push(...mounts.map(({ point }) => point).filter(isBelow));
  const above = withAncestors([tree]).filter((at) => at !== tree && isWithin(at, mount.point));
  return { ...target, tree, directories: above };
}

/** One for each local mount that holds some of `used`. */
export function usedTargets(
  used: readonly Path[],
  mounts: readonly Mount[],
  released: readonly Path[],
): Target[] {
  const points = new Set(mounts.map(({ point }) => point));
  const holders = new Map<Path, Mount | undefined>();
  const wanted = used.filter((path) => !released.some((one) => isWithin(path, one)));
  const directories = withAncestors(wanted);
  for (const at of directories) {
    const local = () => isRemote(at, mounts) ? undefined : mountHolding(at, mounts);
    holders.set(at, points.has(at) ? local() : holders.get(dirname(at)));
  }
  const byMount = Map.groupBy(directories, (at) => holders.get(at));
  return [...new Set(wanted.flatMap((at) => holders.get(at) ?? []))].map((mount) => ({
    ...targetOn(mount, "used", released.filter((one) => mountHolding(one, mounts) === mount)),
    directories: byMount.get(mount)!,
  }));
}
