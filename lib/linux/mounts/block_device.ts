// The block device under a filesystem.
import { basename, type Path } from "../../base/path.ts";
import type { Fd } from "../fd.ts";
import { realPath } from "../files/fs.ts";
import { advise, openQuietly } from "../files/page_cache.ts";
import { fstat } from "../files/stat.ts";
import { unless } from "../libc.ts";
import { sysDirectoryOf } from "./storage.ts";

/** To read, with no read-ahead and no claim on it. Undefined without root, and in most containers. */
export function openBlockDevice(device: number): Fd | undefined {
  return unless(["ENOENT", "EACCES", "EPERM", "ENXIO"], () => {
    const name = basename(realPath(sysDirectoryOf(device))).replaceAll("!", "/");
    using cleanup = new DisposableStack();
    const file = cleanup.use(openQuietly(null, `/dev/${name}` as Path));
    const stat = fstat(file);
    if (stat.kind !== "block" || stat.specialDevice !== device) return undefined;
    advise(file, "random");
    cleanup.move();
    return file;
  });
}
