// Which files an install puts in place: all of them, or what the package leaves to be done.
import { Failure } from "../base/errors.ts";
import { quote } from "../base/escape.ts";
import type { Path } from "../base/path.ts";
import { identityOf, stat } from "../linux/files/stat.ts";
import { unless } from "../linux/libc.ts";
import type { Unit } from "../systemd/unit_file.ts";
import { CONTROLLER_UNIT } from "../systemd/units.ts";
import type { Change } from "./change.ts";
import { planCommandNames, planRemovingCommandNames } from "./command_names.ts";
import {
  enablingLinks,
  type FileContents,
  INSTALLED_FILES,
  planFile,
  programFiles,
  sysctlFile,
  unitFiles,
  unitPath,
} from "./files.ts";
import { LOCAL, PACKAGED } from "./layout.ts";
import { ownExecutable } from "./own_executable.ts";
import { planRemovingOwnPackage } from "./packages.ts";
import { usualSysctlFile } from "./sysctls.ts";
import type { TargetRoot } from "./target_root.ts";

export interface Placement {
  /** Every path that the install may write. */
  paths: Path[];
  changes: Change[];
  /** Removes the other copy. That waits until systemd has read the new units, for the pins' sake. */
  afterwards: Change[];
}

export function hasPackage(target: TargetRoot): boolean {
  return target.lstat(unitPath(PACKAGED, CONTROLLER_UNIT)) !== undefined;
}

/** Whether this very program is the one that the package has put there. */
export function runsFromPackage(target: TargetRoot): boolean {
  const identity = (path: Path) => unless(["ENOENT"], () => identityOf(stat(path)));
  const own = ownExecutable();
  return own !== undefined && hasPackage(target) &&
    identity(own) === identity(target.follow(PACKAGED.executable));
}

export function placeLocally(target: TargetRoot, contents: FileContents, live: boolean): Placement {
  if (hasPackage(target) && !live) {
    throw new Failure(
      `Cannot install into ${quote(target.root)}: it has ramcache's package. Remove that first`,
    );
  }
  return {
    paths: INSTALLED_FILES.map(({ path }) => path),
    changes: [
      ...INSTALLED_FILES.flatMap((file) => planFile(target, file, contents)),
      ...planCommandNames(target, contents),
    ],
    afterwards: hasPackage(target) ? planRemovingOwnPackage() : [],
  };
}

/**
 * What a package leaves to be done. After its first set-up, a unit file in /etc is the owner's, and
 * stays.
 */
export function placeBesidePackage(
  target: TargetRoot,
  contents: FileContents,
  toEnable: readonly Unit[],
  isUpgrade: boolean,
): Placement {
  const hasUsualSysctls = contents.sysctls === usualSysctlFile();
  const files = [
    ...enablingLinks(PACKAGED, toEnable),
    ...hasUsualSysctls ? [] : [sysctlFile(LOCAL)],
  ];
  const isOwners = (path: Path) => isUpgrade || target.read(path)?.includes(PACKAGED.executable);
  return {
    paths: files.map(({ path }) => path),
    changes: [
      ...files.flatMap((file) => planFile(target, file, contents)),
      ...hasUsualSysctls && !isUpgrade ? target.remove(LOCAL.sysctls) : [],
      ...unitFiles(LOCAL).flatMap(({ path }) => isOwners(path) ? [] : target.remove(path)),
    ],
    afterwards: [
      ...planRemovingCommandNames(target),
      ...programFiles(LOCAL).toReversed().flatMap(({ path }) => target.remove(path)),
    ],
  };
}
