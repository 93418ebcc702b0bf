import { Failure } from "../base/errors.ts";
import { quote } from "../base/escape.ts";
import { basename, dirname, join, type Path } from "../base/path.ts";
import { formatBytes, MiB } from "../base/units.ts";
import { findConfigFile, loadConfig } from "../config/load.ts";
import { CONFIG_DIRECTORY, STATE_DIRECTORY } from "../config/locations.ts";
import { STARTER_CONFIG, STARTER_FILE } from "../config/starter.ts";
import { diskSpace } from "../linux/files/fs.ts";
import { CONTROLLER_UNIT, UNITS } from "../systemd/units.ts";
import { type AddedPath, addedPathNotes, planAddingPaths, withAddedPaths } from "./added_paths.ts";
import type { Change, Enclosure, Plan } from "./change.ts";
import { type FileContents, unitPath } from "./files.ts";
import { LOCAL, PACKAGED } from "./layout.ts";
import { afterOtherRelease, refuseOtherReleaseIn } from "./other_release.ts";
import { planRemovingOtherBuilds, readOwnExecutable } from "./own_executable.ts";
import { chooseManager, missingPackages, planInstallingPackages, TOOLS } from "./packages.ts";
import { placeBesidePackage, placeLocally, runsFromPackage } from "./placement.ts";
import { findPythonController } from "./python_controller.ts";
import { type InstallRecord, readRecord, RECORD_FILE, writeRecord } from "./record.ts";
import { activate, planStopping, reloadSystemd, restartIfRunning } from "./services.ts";
import { planSysctls, readAssignments } from "./sysctls.ts";
import { TargetRoot } from "./target_root.ts";

interface InstallRequest {
  /** An image to write files into; undefined to set up this machine. */
  root: Path | undefined;
  start: boolean;
  /** Services may be restarted, to free the pins of the release that is replaced. */
  restart: boolean;
  /** The plan is only to be shown, perhaps to a user who could not carry it out. */
  dryRun: boolean;
  /**
   * The package's own script is the caller. Units that the owner has disabled or stopped then stay
   * so.
   */
  isAutomatic: boolean;
  addedPaths: readonly AddedPath[];
  reference: Pick<FileContents, "manPage" | "completions">;
}

/** A config that exists is kept, and must load: the service would not start otherwise. */
function planConfig(target: TargetRoot, addedPaths: readonly AddedPath[]): Plan {
  const found = findConfigFile(target.follow(CONFIG_DIRECTORY));
  if (found === undefined) {
    const text = withAddedPaths(STARTER_CONFIG, STARTER_FILE, addedPaths);
    return { changes: [target.write(STARTER_FILE, text, 0o644)], notes: [] };
  }
  const path = join(CONFIG_DIRECTORY, basename(found));
  const { warnings, notice } = loadConfig({ configFile: target.follow(path) });
  const notes = [`Kept the config, ${target.show(path)}`, ...warnings, ...notice ? [notice] : []];
  return { changes: planAddingPaths(target, path, addedPaths), notes };
}

function refuseMaskedUnits(target: TargetRoot): void {
  const masked = UNITS.find((unit) => target.linkTarget(unitPath(LOCAL, unit)) === "/dev/null")
    ?.name;
  if (masked === undefined) return;
  throw new Failure(`Cannot install: ${masked} is masked. Run: sudo systemctl unmask ${masked}`);
}

function checkFreeSpace(target: TargetRoot, paths: readonly Path[], executableBytes: number): void {
  for (const path of paths) {
    const directory = target.checkWritable(path);
    const { totalBytes, freeBytes } = diskSpace(directory);
    const neededBytes = MiB + (path === LOCAL.executable ? executableBytes : 0);
    if (freeBytes >= neededBytes || totalBytes === 0) continue; // ramfs reports no size
    throw new Failure(
      `Cannot install: ${quote(directory)} has ${formatBytes(freeBytes)} free, ` +
        `and needs ${formatBytes(neededBytes)}`,
    );
  }
}

async function planServices(
  target: TargetRoot,
  start: boolean,
  takeOver: boolean,
  isUpgrade: boolean,
): Promise<Change[]> {
  if (!start) return [reloadSystemd(), ...takeOver ? await planStopping(CONTROLLER_UNIT) : []];
  return [
    reloadSystemd(),
    ...isUpgrade
      ? [restartIfRunning(CONTROLLER_UNIT)]
      : UNITS.filter(({ activation }) => activation !== "none").map(activate),
    ...planRemovingOtherBuilds(target),
  ];
}

/** Reads the machine and changes nothing. Fails if it can tell that a change would. */
export async function planInstall(
  { root, start, restart, dryRun, isAutomatic, addedPaths, reference }: InstallRequest,
): Promise<Plan<Change | Enclosure>> {
  const target = new TargetRoot(root);
  const live = root === undefined;
  if (!live) refuseOtherReleaseIn(target);
  const isPackaged = runsFromPackage(target);
  const before = readRecord(target);
  const isUpgrade = isAutomatic && before.enabled !== undefined && !target.lstat(LOCAL.executable);
  if (!isUpgrade) refuseMaskedUnits(target);
  const config = planConfig(target, addedPaths);
  const python = findPythonController(target);
  const assignments = readAssignments(target, python?.sysctlFiles ?? []);
  const sysctls = planSysctls(assignments, before.sysctls, live);
  const executable = isPackaged ? "" : readOwnExecutable();
  const contents = { ...reference, executable, sysctls: sysctls.fileText };
  const toEnable = UNITS.filter(({ name }) => !(isUpgrade && before.enabled!.includes(name)));
  const files = isPackaged
    ? placeBesidePackage(target, contents, toEnable, isUpgrade)
    : placeLocally(target, contents, live);

  const starter = config.changes.length > 0 ? [STARTER_FILE] : [];
  const paths = [RECORD_FILE, ...starter, ...files.paths];
  if (!dryRun) checkFreeSpace(target, paths, contents.executable.length);
  const directories = [...new Set(paths.flatMap((path) => target.missingAbove(path)))];
  const record: InstallRecord = {
    directories: [...new Set([...before.directories, ...directories])],
    packages: [...before.packages],
    sysctls: sysctls.remembered,
    enabled: isPackaged ? UNITS.map(({ name }) => name) : undefined,
  };
  const missing = live && !isAutomatic ? missingPackages() : [];
  const packages = planInstallingPackages(missing, record.packages, chooseManager());
  const recordGrew = JSON.stringify(record) !== JSON.stringify(before);
  const innermost = directories.filter((path) => !directories.some((it) => dirname(it) === path));
  const state = target.resolve(STATE_DIRECTORY);
  const writes = [
    ...innermost.map((path) => target.makeDirectory(path, path === state ? 0o700 : 0o755)),
    ...packages.length > 0 || recordGrew ? [writeRecord(target, record)] : [],
    ...config.changes,
    ...files.changes,
  ];
  const replacement = { executable: (isPackaged ? PACKAGED : LOCAL).executable, start, restart };

  return {
    changes: [
      // The likeliest step to fail goes first, while there is nothing to undo.
      ...packages,
      // A package has seen to the other release before its files were unpacked.
      ...live && !isAutomatic ? await afterOtherRelease(target, writes, replacement) : writes,
      ...sysctls.changes,
      ...live ? await planServices(target, start, python !== undefined, isUpgrade) : [],
      ...files.afterwards,
      ...python?.removal ?? [],
    ],
    notes: [
      ...python ? ["Took over from the Python RamCache Controller"] : [],
      ...config.notes,
      ...addedPathNotes(target, addedPaths),
      ...sysctls.notes,
      ...live || isPackaged
        ? []
        : [`The image needs these packages: ${[...new Set(Object.values(TOOLS))].join(", ")}`],
    ],
  };
}
