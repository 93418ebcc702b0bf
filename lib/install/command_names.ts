// The commands `nocache`, `cachestats` and `cachedel`, which Debian's nocache package has too.
import { basename, dirname, join, type Path, toPath } from "../base/path.ts";
import HAND_OVER from "../linux/process/hand_over.sh" with { type: "text" };
import { withoutComments } from "../linux/process/shell_script.ts";
import type { Change } from "./change.ts";
import { type FileContents, type InstalledFile, planFile } from "./files.ts";
import { LOCAL, PACKAGED } from "./layout.ts";
import NOCACHE from "./nocache.sh" with { type: "text" };
import type { TargetRoot } from "./target_root.ts";

/**
 * The nocache script of every release begins with these lines, which tell it from another program.
 */
const HEADER = "#!/bin/sh\n# Written by `ramcache install`.\n";

/**
 * The files of the three commands in `directory`. `executable` is the path from there to ramcache.
 */
export function commandNames(directory: Path, executable: string): InstalledFile[] {
  const script = NOCACHE.replace("# @HAND_OVER@\n", () => withoutComments(HAND_OVER))
    .replace("@EXECUTABLE@", executable);
  return [
    { path: join(directory, "nocache"), mode: 0o755, content: () => script },
    { path: join(directory, "cachestats"), linkTo: toPath(executable) },
    { path: join(directory, "cachedel"), linkTo: toPath(executable) },
  ];
}

const LOCAL_NAMES = commandNames(dirname(LOCAL.executable), basename(LOCAL.executable));

function isOurs(target: TargetRoot, file: InstalledFile): boolean {
  if ("linkTo" in file) return target.linkTarget(file.path) === file.linkTo;
  return target.lstat(file.path)?.kind === "file" &&
    (target.read(file.path)?.startsWith(HEADER) ?? false);
}

function planRemoving(target: TargetRoot, file: InstalledFile): Change[] {
  return isOurs(target, file) ? target.remove(file.path) : [];
}

export function planRemovingCommandNames(target: TargetRoot): Change[] {
  return LOCAL_NAMES.flatMap((file) => planRemoving(target, file));
}

/** No other program with one of these names is replaced or shadowed. */
export function planCommandNames(target: TargetRoot, contents: FileContents): Change[] {
  return LOCAL_NAMES.flatMap((file) => {
    const distributions = join(dirname(PACKAGED.executable), basename(file.path));
    if (target.lstat(distributions)) return planRemoving(target, file);
    return target.lstat(file.path) && !isOurs(target, file) ? [] : planFile(target, file, contents);
  });
}
