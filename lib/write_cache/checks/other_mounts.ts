// Other ways to a directory: bind mounts, and other mount namespaces.
import { quote } from "../../base/escape.ts";
import { isWithin, join, normalize, type Path } from "../../base/path.ts";
import { isBackupMount, isPinMount, viewedPin } from "../../config/pin_names.ts";
import { type Mount, mountHolding } from "../../linux/mounts/mount_table.ts";
import type { MountNamespace } from "../../linux/mounts/namespaces.ts";
import { describeProcess } from "../../linux/process/process_tree.ts";
import { isArea } from "../store/ram_layout.ts";
import { Busy, nameProcess } from "./busy_processes.ts";

/** A directory, by its filesystem and its path from that filesystem's own root. */
export interface Place {
  device: number;
  path: Path;
  /** Its subdirectories that are meant to show from the disk, by the same kind of path. */
  except?: readonly Path[];
}

function rebase(path: Path, from: Path, to: Path): Path {
  return normalize(join(to, path.slice(from.length)));
}

/** The paths in `except` begin at `path`. */
export function placeOf(path: Path, mount: Mount, except: readonly Path[] = []): Place {
  const top = rebase(path, mount.point, mount.root);
  return { device: mount.device, path: top, except: except.map((it) => join(top, it)) };
}

function parentOf(mount: Mount, mounts: readonly Mount[]): Mount | undefined {
  return mounts.find(({ id }) => id === mount.parentId && id !== mount.id);
}

/** The paths at which `place`, or a part of it, shows and is not covered. */
export function visiblePaths(place: Place, mounts: readonly Mount[]): Path[] {
  return mounts.flatMap((mount) => {
    if (mount.device !== place.device || isBackupMount(mount)) return [];
    if (place.except?.some((exception) => isWithin(mount.root, exception))) return [];
    const parent = parentOf(mount, mounts);
    if (parent && isArea(parent)) return [];
    const whole = isWithin(place.path, mount.root);
    if (!whole && !isWithin(mount.root, place.path)) return [];
    const path = whole ? rebase(place.path, mount.root, mount.point) : mount.point;
    return mountHolding(path, mounts) === mount ? [path] : [];
  });
}

/** The mount that would show without `top`, and without a pin's other mounts under it. */
export function mountBelowPin(top: Mount, mounts: readonly Mount[]): Mount | undefined {
  const parent = parentOf(top, mounts);
  return parent && isPinMount(parent) ? mountBelowPin(parent, mounts) : parent;
}

/** What the pin `id` at `path` covers. Undefined unless it is mounted. */
export function diskCopyOf(id: string, path: Path, mounts: readonly Mount[]): Place | undefined {
  const view = mounts.find((mount) => mount.point === path && viewedPin(mount) === id);
  const disk = view && mountBelowPin(view, mounts);
  const except = view && exceptionMounts(view, mounts).map(({ root }) => root);
  return disk && { ...placeOf(path, disk), except };
}

/**
 * The mounts among `mounts` that show a subdirectory of the disk copy inside `view`, or inside a copy
 * of that. `view` is one of `own`.
 */
export function exceptionMounts(
  view: Mount,
  own: readonly Mount[],
  mounts: readonly Mount[] = own,
): Mount[] {
  const disk = mountBelowPin(view, own);
  if (disk === undefined) return [];
  const { device, path } = placeOf(view.point, disk);
  return mounts.filter((mount) => {
    if (mount.device !== device || mount.root === path || !isWithin(mount.root, path)) return false;
    const parent = parentOf(mount, mounts);
    return parent !== undefined && showsSameFiles(view, parent);
  });
}

/** Whether `mount` shows the files of `view`, or some of them. */
export function showsSameFiles(view: Mount, mount: Mount): boolean {
  return mount.device === view.device && isWithin(mount.root, view.root);
}

/** The mounts of `view` among `mounts` that would outlive unmounting it from `own`. */
export function remainingMounts(
  view: Mount,
  own: readonly Mount[],
  mounts: readonly Mount[],
): Mount[] {
  const base = parentOf(view, own);
  const spreads = base?.propagation.some((tag) => tag.startsWith("shared:"));
  const exceptions = exceptionMounts(view, own, mounts);
  const hasOthersBelow = (top: Mount): boolean =>
    mounts.some((mount) =>
      mount.parentId === top.id && (mount.point !== top.point || exceptions.includes(top)) &&
      (!exceptions.includes(mount) || hasOthersBelow(mount))
    );
  const follows = (copy: Mount): boolean => {
    if (hasOthersBelow(copy)) return false;
    if (copy.id === view.id) return true;
    const parent = parentOf(copy, mounts);
    if (!base || !parent) return true; // outside a changed root: the kernel will tell
    return Boolean(spreads) && parent.propagation.length > 0 && parent.device === base.device &&
      placeOf(copy.point, parent).path === placeOf(view.point, base).path;
  };
  return mounts.filter((copy) => showsSameFiles(view, copy) && !follows(copy));
}

export function busyNamespace({ ours, pids }: MountNamespace, path: Path): Busy {
  const reason = ours
    ? `it is also mounted at ${quote(path)}, or something is mounted below that`
    : `${nameProcess(pids[0]!)} has it at ${quote(path)} in another mount namespace`;
  return ours
    ? new Busy(reason, true, [], "Unmount that, and try again")
    : new Busy(reason, true, pids);
}

function descendsFrom(pid: number, ancestors: ReadonlySet<number>): boolean {
  while (pid > 0 && !ancestors.has(pid)) pid = describeProcess(pid)?.parent ?? 0;
  return pid > 0;
}

/**
 * With a barrier on the directory, any namespace that still shows `place` is one that mounts do not
 * reach. Throws if there is one; returns warnings about the ways that the admin has set up.
 */
export function checkOtherMounts(
  place: Place,
  own: readonly Mount[],
  namespaces: readonly MountNamespace[],
): string[] {
  const binds = visiblePaths(place, own);
  const exposed = namespaces.filter(({ ours }) => !ours).flatMap((namespace) => {
    const path = visiblePaths(place, namespace.mounts).find((path) => !binds.includes(path));
    return path === undefined ? [] : [{ namespace, path }];
  });
  // Whoever runs us in a namespace of our own means the pin for that one and its offspring.
  const insiders = new Set(namespaces.filter(({ ours }) => ours).flatMap(({ pids }) => pids));
  const outside = exposed.filter(({ namespace }) =>
    !namespace.pids.some((pid) => descendsFrom(pid, insiders))
  );
  const confined = outside.some(({ namespace }) =>
    namespace.pids.some((pid) => descendsFrom(Deno.pid, new Set([pid])))
  );
  const missed = exposed.find((other) => !confined || !outside.includes(other));
  if (missed) throw busyNamespace(missed.namespace, missed.path);
  return [
    ...binds.map((path) => `${quote(path)} goes on showing the disk copy. Do not write there`),
    ...confined
      ? [
        "The pin holds only in this mount namespace. Outside it, the disk copy shows: do not write there",
      ]
      : [],
  ];
}
