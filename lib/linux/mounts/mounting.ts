// Making and moving mounts by descriptor. mount(8) takes only paths, which a user could redirect.
import { join, type Path, pathFromBytes } from "../../base/path.ts";
import { Fd, O } from "../fd.ts";
import { releaseIsAtLeast } from "../features.ts";
import { AT, statCached } from "../files/stat.ts";
import { bind, check, cString, ERRNO, errno, syscall } from "../libc.ts";

const libc = bind({
  open_tree: syscall("i32", "buffer", "u32"),
  move_mount: syscall("i32", "buffer", "i32", "buffer", "u32"),
  fsopen: syscall("buffer", "u32"),
  fsconfig: syscall("i32", "u32", "buffer", "buffer", "i32"),
  fsmount: syscall("i32", "u32", "u32"),
  fspick: syscall("i32", "buffer", "u32"),
  mount: { parameters: ["buffer", "buffer", "buffer", "u64", "buffer"], result: "i32" },
  umount2: { parameters: ["buffer", "i32"], result: "i32" },
  uname: { parameters: ["buffer"], result: "i32" },
});
const SYS = {
  openTree: 428,
  moveMount: 429,
  fsopen: 430,
  fsconfig: 431,
  fsmount: 432,
  fspick: 433,
};
const FSCONFIG = { flag: 0, string: 1, create: 6, reconfigure: 7 };
const MOVE = { fromFd: 0x4, toFd: 0x40, beneath: 0x200 };
const UMOUNT = { detach: 2, expire: 4, noFollow: 8 };
const CLOSE_ON_EXEC = 1;
const FSPICK_EMPTY_PATH = 8;
const OPEN_TREE_CLONE = 1;
const MS_PRIVATE = 1n << 18n;
const EMPTY = new Uint8Array(1);

/** By their names in mountinfo. With neither `relatime` nor `noatime`, a mount is `strictatime`. */
const MOUNT_ATTRIBUTES: Readonly<Record<string, number>> = {
  ro: 0x1,
  nosuid: 0x2,
  nodev: 0x4,
  noexec: 0x8,
  noatime: 0x10,
  nodiratime: 0x80,
  nosymfollow: 0x200000,
};
const STRICT_ATIME = 0x20;

type FilesystemOptions = Readonly<Record<string, string | number | true>>;

/** A name in an open directory, and whatever is mounted there. */
export interface MountPoint {
  parent: Fd;
  name: Path;
  path: Path;
}

function configure(context: Fd, options: FilesystemOptions, command: number, action: string): void {
  for (const [key, value] of Object.entries(options)) {
    const kind = value === true ? FSCONFIG.flag : FSCONFIG.string;
    const text = value === true ? null : cString(String(value) as Path);
    check(libc.fsconfig(SYS.fsconfig, context.fd, kind, cString(key as Path), text, 0), action);
  }
  check(libc.fsconfig(SYS.fsconfig, context.fd, command, null, null, 0), action);
}

/** A new filesystem, mounted nowhere yet. Unless it is attached, it ends with the descriptor. */
export function createMount(
  type: string,
  options: FilesystemOptions,
  flags: readonly string[] = ["relatime"],
): Fd {
  const action = `mount a filesystem of type ${type}`;
  using context = new Fd(
    check(libc.fsopen(SYS.fsopen, cString(type as Path), CLOSE_ON_EXEC), action),
  );
  configure(context, options, FSCONFIG.create, action);
  const strict = flags.includes("relatime") || flags.includes("noatime") ? 0 : STRICT_ATIME;
  const attributes = flags.reduce((bits, flag) => bits | (MOUNT_ATTRIBUTES[flag] ?? 0), strict);
  return new Fd(check(libc.fsmount(SYS.fsmount, context.fd, CLOSE_ON_EXEC, attributes), action));
}

/** A bind mount of a directory, without the mounts below it, attached nowhere yet. */
export function cloneMount(directory: Fd): Fd {
  const flags = OPEN_TREE_CLONE | O.CLOEXEC | AT.EMPTY_PATH;
  const result = libc.open_tree(SYS.openTree, directory.fd, EMPTY, flags);
  return new Fd(check(result, "bind", directory.path), directory.path);
}

/** Changes options of the filesystem whose root is `mount`, in every place where it is mounted. */
export function reconfigure(mount: Fd, options: FilesystemOptions): void {
  const picked = libc.fspick(SYS.fspick, mount.fd, EMPTY, CLOSE_ON_EXEC | FSPICK_EMPTY_PATH);
  using context = new Fd(check(picked, "remount", mount.path));
  configure(context, options, FSCONFIG.reconfigure, "remount a filesystem");
}

/** Without a `name`, the place is `directory` itself. */
function moveMount(mount: Fd, directory: Fd, name?: Path, flags: number = 0): number {
  const [target, to] = name === undefined ? [EMPTY, MOVE.toFd] : [cString(name), 0];
  const allFlags = MOVE.fromFd | to | flags;
  return libc.move_mount(SYS.moveMount, mount.fd, EMPTY, directory.fd, target, allFlags);
}

export function attach(mount: Fd, { parent, name, path }: MountPoint): void {
  check(moveMount(mount, parent, name), "mount on", path);
}

export function attachOn(mount: Fd, directory: Fd): void {
  check(moveMount(mount, directory), "mount on", directory.path);
}

/** This asks uname(2) and not /proc, so that `setarch --uname-2.6` tries the older way on any kernel. */
export function canAttachBeneath(): boolean {
  const FIELD_BYTES = 65;
  const utsname = new Uint8Array(6 * FIELD_BYTES);
  libc.uname(utsname);
  return releaseIsAtLeast(pathFromBytes(utsname.subarray(2 * FIELD_BYTES, 3 * FIELD_BYTES)), 6, 5);
}

/** Slides `mount` under the top mount at `point`. False where the kernel cannot. */
export function attachBeneath(mount: Fd, { parent, name, path }: MountPoint): boolean {
  if (!canAttachBeneath()) return false;
  const result = moveMount(mount, parent, name, MOVE.beneath);
  if (result < 0 && errno() === ERRNO.EINVAL) return false;
  return check(result, "mount on", path) === 0;
}

/** Stops mounts from spreading to and from the top mount at `point`. */
export function makePrivate({ parent, name, path }: MountPoint): void {
  const target = cString(join(parent.procPath, name));
  check(libc.mount(null, target, null, MS_PRIVATE, null), "isolate the mount on", path);
}

function umount({ parent, name }: MountPoint, flags: number): number {
  return libc.umount2(cString(join(parent.procPath, name)), flags | UMOUNT.noFollow);
}

/** Unmounts the top mount at `point`; false if it is in use. */
export function tryUnmount(point: MountPoint): boolean {
  const result = umount(point, 0);
  if (result < 0 && errno() === ERRNO.EBUSY) return false;
  return check(result, "unmount", point.path) === 0;
}

/** A lazy unmount. Never for a filesystem that holds data. */
export function detach(point: MountPoint): void {
  check(umount(point, UMOUNT.detach), "unmount", point.path);
}

/** `detach`, wherever `mount` is attached. */
export function detachMount(mount: Fd): void {
  check(libc.umount2(cString(mount.procPath), UMOUNT.detach), "unmount", mount.path);
}

/** Whether the kernel would refuse to unmount `point`. */
export function isInUse(point: MountPoint): boolean {
  // The kernel answers by marking an idle mount as expired, and would unmount one that is marked
  // already. So a lookup clears the mark.
  statCached(join(point.parent.procPath, point.name), { follow: false });
  return umount(point, UMOUNT.expire) < 0 && errno() === ERRNO.EBUSY;
}
