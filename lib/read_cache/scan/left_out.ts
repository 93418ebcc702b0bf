// Directories that a scan leaves out for what they are, whatever their names.
import { ignoring } from "../../base/errors.ts";
import { dirname, isWithin, type Path, ROOT } from "../../base/path.ts";
import { type Fd, O } from "../../linux/fd.ts";
import { isReadOnlySubvolume } from "../../linux/files/btrfs.ts";
import { tryStat } from "../../linux/files/reading.ts";
import { openExactly } from "../../linux/files/resolve.ts";
import { ATTRIBUTE, fstat, type Stat } from "../../linux/files/stat.ts";
import { SystemError } from "../../linux/libc.ts";

export const ENCRYPTED = "it is in an encrypted directory that include_paths does not name";
const SNAPSHOT = "it is in a read-only snapshot that include_paths does not name";

/** By fscrypt, which cannot remove its key while a file is mapped or a directory is watched. */
export function isEncrypted(stat: Stat): boolean {
  return (stat.attributes & ATTRIBUTE.encrypted) !== 0;
}

export function isEncryptedDirectory(path: Path): boolean {
  const stat = tryStat(path);
  return stat?.kind === "directory" && isEncrypted(stat);
}

/** For a directory below a root. Only an encrypted root lets a scan into what is encrypted. */
export function whyLeftOut(
  directory: Fd,
  stat: Stat,
  rootIsEncrypted: boolean,
): string | undefined {
  if (isEncrypted(stat) && !rootIsEncrypted) return ENCRYPTED;
  return isReadOnlySubvolume(directory, stat) ? SNAPSHOT : undefined;
}

export function rootOf(path: Path, roots: readonly Path[]): Path | undefined {
  return roots.filter((root) => isWithin(path, root)).sort((a, b) => b.length - a.length)[0];
}

/** `whyLeftOut` for each directory from a root down to the canonical `path`, which is in scope. */
export function whyNotReached(path: Path, roots: readonly Path[]): string | undefined {
  const root = rootOf(path, roots) ?? ROOT;
  const look = (at: Path) => {
    using top = openExactly(root, O.PATH);
    using directory = openExactly(at, O.RDONLY | O.DIRECTORY);
    return whyLeftOut(directory, fstat(directory), isEncrypted(fstat(top)));
  };
  for (let at = path; at !== root; at = dirname(at)) {
    const reason = ignoring(SystemError, () => look(at));
    if (reason !== undefined) return reason;
  }
  return undefined;
}
