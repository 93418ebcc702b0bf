// Changing a mount in another process's namespace. The kernel allows that only from inside, and no
// program may be started there: it would be the other side's.
import { basename, type Path, ROOT, toPath } from "../../base/path.ts";
import { O, open } from "../fd.ts";
import { openInOneCall } from "../files/resolve.ts";
import { statCached } from "../files/stat.ts";
import { bind, check, cString } from "../libc.ts";
import { remount } from "./bind_mount.ts";
import type { Mount } from "./mount_table.ts";

const libc = bind({
  unshare: { parameters: ["i32"], result: "i32" },
  setns: { parameters: ["i32", "i32"], result: "i32" },
  fchdir: { parameters: ["i32"], result: "i32" },
  chroot: { parameters: ["buffer"], result: "i32" },
});
const CLONE = { FS: 0x200, NEWNS: 0x20000 };
const HERE = toPath(".");

/**
 * Runs `action` in the mount namespace of `pid`, which only this thread enters. The working
 * directory is then our /proc/self/fd, so a bare number is the path to one of our descriptors.
 */
function inNamespaceOf(pid: number, action: () => void): void {
  using theirs = open(toPath(`/proc/${pid}/ns/mnt`));
  using ours = open(toPath("/proc/thread-self/ns/mnt"));
  using root = open(ROOT, O.PATH);
  using workingDirectory = open(toPath("/proc/thread-self/cwd"), O.PATH);
  using descriptors = open(toPath("/proc/self/fd"), O.PATH);
  check(libc.unshare(CLONE.FS), "enter a mount namespace");
  // Entering our own first proves that we may come back.
  check(libc.setns(ours.fd, CLONE.NEWNS), "enter a mount namespace");
  try {
    check(libc.setns(theirs.fd, CLONE.NEWNS), "enter a mount namespace");
    check(libc.fchdir(descriptors.fd), "enter", descriptors.path);
    action();
  } finally {
    const results = [
      libc.setns(ours.fd, CLONE.NEWNS),
      libc.fchdir(root.fd),
      libc.chroot(cString(HERE)),
    ];
    // Every path would mean something else from here on, so no clean-up may run either.
    if (results.some((result) => result < 0)) Deno.kill(Deno.pid, "SIGKILL");
    libc.fchdir(workingDirectory.fd);
  }
}

/** `mount` is from the table of `pid`. Nothing happens unless it is still the top one at its point. */
export function addMountFlags(pid: number, mount: Mount, flags: readonly string[]): void {
  using root = open(toPath(`/proc/${pid}/root`), O.PATH);
  using top = openInOneCall(root.fd, `.${mount.point}` as Path, O.PATH, mount.point);
  if (statCached(top.procPath, { follow: true }).mountId !== mount.id) return;
  inNamespaceOf(pid, () => remount(basename(top.procPath), [...mount.options, ...flags]));
}
