// How the mounts and stores of pins are named, so that every part of ramcache can tell them.
import type { Mount } from "../linux/mounts/mount_table.ts";

const STORE = /(^|\/)\.ramcache-[0-9a-f]{16}(\/|$)/;
const BACKUP_MOUNT = /\/\.ramcache-[0-9a-f]{16}\/disk$/;
const COPY_ROOT = /^\/upper\/ramcache-copy-([0-9a-f]{16})(\/|$)/;

export function overlaySource(id: string): string {
  return `ramcache:${id}`;
}

export function barrierSource(id: string): string {
  return `ramcache-barrier:${id}`;
}

/** A bind mount has no source of its own to name, but the mount table shows what it binds. */
export function copyName(id: string): string {
  return `ramcache-copy-${id}`;
}

/** The id of the pin whose files `mount` shows, whole or in part. */
export function viewedPin({ source, root }: Mount): string | undefined {
  const prefix = overlaySource("");
  return source.startsWith(prefix) ? source.slice(prefix.length) : COPY_ROOT.exec(root)?.[1];
}

/** Whether `mount` shows a pin's disk copy to backups, inside its store. */
export function isBackupMount({ point }: Mount): boolean {
  return BACKUP_MOUNT.test(point);
}

/** Whether `mount` belongs to a pin, of this or any other instance of ramcache. */
export function isPinMount(mount: Mount): boolean {
  return viewedPin(mount) !== undefined || mount.source.startsWith(barrierSource("")) ||
    isBackupMount(mount);
}

/** Whether a name or a path is that of a pin's store of checkpoints, or lies in one. */
export function isInStore(path: string): boolean {
  return STORE.test(path);
}
