// From the config and the machine's mounts to the rules of one scan.
import { ignoring } from "../../base/errors.ts";
import { quote } from "../../base/escape.ts";
import { type Path, ROOT, toPath } from "../../base/path.ts";
import { CONTAINER_STORAGE } from "../../config/excludes.ts";
import { isPinMount, viewedPin } from "../../config/pin_names.ts";
import type { Config } from "../../config/schema.ts";
import { realPath } from "../../linux/files/fs.ts";
import { SystemError } from "../../linux/libc.ts";
import { type Mount, mountHolding, readMounts } from "../../linux/mounts/mount_table.ts";
import { isRemote, resolveLocally } from "../../linux/mounts/remote.ts";
import { disksOf, readSwapFiles, type Storage, storageOf } from "../../linux/mounts/storage.ts";
import { mountExclusions, otherFilesystems } from "./mount_rules.ts";
import { findSnaps } from "./revisions.ts";
import { type Exclusion, Scope, type ScopeRules, withExclusions } from "./scope.ts";

const SYSTEM_DIRECTORIES = ["/usr", "/opt", "/var", "/home"].map(toPath);

/** The path without symlinks; as it is spelled, if it leads nowhere. It asks no server. */
export function canonical(path: Path, mounts: readonly Mount[] = readMounts()): Path {
  return ignoring(SystemError, () => resolveLocally(path, mounts)) ?? path;
}

/** A pinned directory is scanned as if it were still on its disk. */
export function behindPins(mounts: readonly Mount[]): Mount[] {
  return mounts.filter((mount) => !isPinMount(mount));
}

function copyPins(mounts: readonly Mount[]): Exclusion[] {
  return mounts.filter((mount) => viewedPin(mount) && mount.type !== "overlay")
    .map(({ point }) => ({
      path: point,
      reason: `${quote(point)} is a copy pin, which is in RAM already`,
      wasRoot: true,
    }));
}

function storageTest(mounts: readonly Mount[]): (mount: Mount) => Storage {
  const system = mountHolding(ROOT, mounts);
  const systemDisks = system ? disksOf(system) : [];
  return (mount) => storageOf(mount, systemDisks);
}

/** "/", and the local, fixed filesystems that hold the system's and the users' files. */
export function defaultRoots(mounts: readonly Mount[] = behindPins(readMounts())): Path[] {
  const storage = storageTest(mounts);
  const points = SYSTEM_DIRECTORIES.flatMap((path) =>
    mountHolding(canonical(path, mounts), mounts) ?? []
  )
    .filter((mount) => storage(mount) === "fixed").map(({ point }) => point);
  return [...new Set([ROOT, ...points])];
}

/** The roots, resolved as far as that asks no server. */
export function configuredRoots(config: Config, mounts: readonly Mount[]): Path[] {
  return (config.include_paths ?? defaultRoots(behindPins(mounts)))
    .map((root) => canonical(root, mounts));
}

/**
 * Of the roots on a server it takes those that `mayAsk` allows, and waits for their answer.
 * `libraries` are canonical, and become roots unless something excludes them.
 */
export function resolveScope(
  config: Config,
  mayAsk: (root: Path) => boolean = () => true,
  allMounts: readonly Mount[] = readMounts(),
  libraries: readonly Path[] = [],
): ScopeRules {
  const mounts = behindPins(allMounts);
  const roots = configuredRoots(config, allMounts).flatMap((root) => {
    if (!isRemote(root, allMounts)) return root;
    return mayAsk(root) ? ignoring(SystemError, () => realPath(root)) ?? root : [];
  });
  const under = (prefixes: readonly Path[], why: string) =>
    prefixes.map((prefix) => ({
      path: canonical(prefix, allMounts),
      reason: `it is under ${quote(prefix)}${why}`,
    }));
  const byName = [
    ...under(config.exclude_prefixes, " in exclude_prefixes"),
    ...under(CONTAINER_STORAGE.map(toPath), ", where containers or VMs are stored"),
    ...readSwapFiles().map((path) => ({ path, reason: "it is a swap file" })),
    // What a command reads of it is mapped by the controller anyway, and a lock would add the rest.
    { path: toPath(Deno.execPath()), reason: "it is ramcache's own executable" },
  ];
  const rulesFor = (roots: Path[], stayOnFilesystem: boolean) => ({
    roots: [...new Set(roots)],
    exclusions: [...byName, ...mountExclusions(mounts, storageTest(mounts), stayOnFilesystem)],
    globs: config.exclude_globs,
  });
  const named = new Scope(rulesFor(roots, config.stay_on_filesystem));
  const missed = libraries.filter((library) => named.whySkipped(library) !== undefined);
  const everywhere = missed.length > 0 ? new Scope(rulesFor([ROOT, ...roots], false)) : named;
  const added = missed.filter((library) => everywhere.whySkipped(library) === undefined);
  const rules = { ...named.rules, roots: [...new Set([...roots, ...added])] };
  const scope = new Scope(rules);
  const isEntered = (point: Path) => !rules.roots.includes(point) && !scope.whySkipped(point);
  const entered = otherFilesystems(mounts).filter(isEntered);
  return withExclusions(
    { ...rules, mounts: entered, snaps: findSnaps(mounts) },
    copyPins(allMounts),
  );
}
