// Opening a canonical path of any length, in a tree where other users may be planting symlinks.
import { type Path, PATH_MAX, ROOT } from "../../base/path.ts";
import { AT_FDCWD, Fd, O, openAt } from "../fd.ts";
import { bind, checkBlocking, cString, hasErrno, syscall } from "../libc.ts";

const libc = bind({
  openat2: syscall("i32", "buffer", "buffer", "u32"),
});
const SYS_OPENAT2 = 437;
const RESOLVE = { noSymlinks: 4, beneath: 8 };

/** `struct open_how`: flags, mode and resolve, of 64 bits each. */
const how = new Uint32Array(6);

/** From a descriptor, `path` cannot lead out of that directory. `shown` names the file in errors. */
export function openInOneCall(from: number, path: Path, flags: number, shown?: Path): Fd {
  const name = cString(path);
  how[0] = flags | O.CLOEXEC;
  how[4] = RESOLVE.noSymlinks | (from === AT_FDCWD ? 0 : RESOLVE.beneath);
  const call = () => libc.openat2(SYS_OPENAT2, from, name, how, how.byteLength);
  return new Fd(checkBlocking(call, "open", shown), shown);
}

function openNameByName(path: Path, flags: number): Fd {
  const names = path.split("/").filter(Boolean) as Path[];
  let directory = openAt(null, ROOT, O.PATH);
  try {
    for (const name of names.slice(0, -1)) {
      using above = directory;
      directory = openAt(above, name, O.PATH | O.DIRECTORY | O.NOFOLLOW);
    }
    return openAt(directory, names.at(-1) ?? ROOT, flags | O.NOFOLLOW);
  } finally {
    directory.close();
  }
}

/** Follows no symlink, in any part of the path. */
export function openExactly(path: Path, flags: number): Fd {
  try {
    if (path.length < PATH_MAX) return openInOneCall(AT_FDCWD, path, flags, path);
  } catch (error) {
    if (!hasErrno(error, "ENOSYS", "EPERM")) throw error; // before Linux 5.6, or in a sandbox
  }
  return openNameByName(path, flags);
}
