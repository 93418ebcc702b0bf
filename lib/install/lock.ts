// One install or uninstall at a time: each plans from the machine as it finds it.
import { EXIT, Failure } from "../base/errors.ts";
import { toPath } from "../base/path.ts";
import { O, open } from "../linux/fd.ts";
import { removeFile } from "../linux/files/fs.ts";
import { fstat } from "../linux/files/stat.ts";

/** Not in the runtime directory, which uninstall removes. */
const LOCK_FILE = toPath("/run/ramcache-setup.lock");

export function lockSetup(command: string): Disposable {
  using cleanUp = new DisposableStack();
  const lock = cleanUp.use(open(LOCK_FILE, O.RDWR | O.CREAT | O.NOFOLLOW));
  // If the file has lost its name, another install removed it after we opened it, and the lock is
  // void.
  if (!lock.tryLock("exclusive") || fstat(lock).links === 0) {
    throw new Failure(
      `Cannot ${command}: another install or uninstall is running. Try again when it has ended`,
      EXIT.busy,
    );
  }
  cleanUp.defer(() => void removeFile(LOCK_FILE));
  return cleanUp.move();
}
