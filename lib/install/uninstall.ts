import { Failure } from "../base/errors.ts";
import { display } from "../base/escape.ts";
import { log } from "../base/output/log.ts";
import { basename, dirname, isWithin, type Path } from "../base/path.ts";
import { findConfigFile } from "../config/load.ts";
import { CONFIG_DIRECTORY, RUNTIME_DIRECTORY, STATE_DIRECTORY } from "../config/locations.ts";
import { readMounts } from "../linux/mounts/mount_table.ts";
import { systemdIsRunning } from "../systemd/service.ts";
import { CONTROLLER_UNIT, UNITS } from "../systemd/units.ts";
import type { Change, Plan } from "./change.ts";
import { planRemovingCommandNames } from "./command_names.ts";
import { INSTALLED_FILES } from "./files.ts";
import { LAUNCHER_CACHE } from "./own_executable.ts";
import { planRemovingPackages } from "./packages.ts";
import { hasPackage } from "./placement.ts";
import {
  EMPTY_RECORD,
  type InstallRecord,
  readRecord,
  RECORD_FILE,
  writeRecord,
} from "./record.ts";
import { planStopping, reloadSystemd } from "./services.ts";
import { planRestoringSysctls } from "./sysctls.ts";
import { TargetRoot } from "./target_root.ts";
import { refusePurgingPins, withPinsWrittenBack, type WriteBackOptions } from "./unpin_all.ts";

interface UninstallRequest extends WriteBackOptions {
  /** An image to remove files from; undefined for this machine. */
  root: Path | undefined;
}

/** Undefined if the record cannot be read. The installed files are known without it. */
function tryReadRecord(target: TargetRoot): InstallRecord | undefined {
  try {
    return readRecord(target);
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    log.warn(`${error.message}. The sysctls keep their values: reboot to restore them`);
    return undefined;
  }
}

/** `path`, and what an install that was killed while writing it left behind (see replaceFile). */
function withTemporaryFiles(target: TargetRoot, path: Path): Path[] {
  const isTemporary = (other: Path) =>
    basename(other).replace(/\.\d+\.tmp$/, "/") === `.${basename(path)}/`;
  return [...target.list(dirname(path)).filter(isTemporary), path];
}

/**
 * The change looks at the mounts only once the services have stopped. A mount that outlives them
 * may hold unsaved data, so the directory then stays.
 */
function planRemovingRuntime(target: TargetRoot): Change[] {
  const directory = target.follow(RUNTIME_DIRECTORY);
  return target.removeAll(RUNTIME_DIRECTORY).map(({ description, apply }) => ({
    description,
    apply: () =>
      readMounts().some(({ point }) => isWithin(point, directory))
        ? log.warn(
          `Kept ${
            display(directory)
          }: something is still mounted there. Copy what you need from it, unmount it, and uninstall again`,
        )
        : apply(),
  }));
}

function planPurging(target: TargetRoot, packages: readonly string[]): Plan {
  const removals = [CONFIG_DIRECTORY, STATE_DIRECTORY].flatMap((path) => target.removeAll(path));
  return { changes: [...planRemovingPackages(packages), ...removals], notes: [] };
}

/** The record stays only for the sake of packages, which a later --purge can then remove. */
function planKeeping(target: TargetRoot, record: InstallRecord | undefined): Plan {
  const config = findConfigFile(target.follow(CONFIG_DIRECTORY));
  const packages = record?.packages ?? [];
  const kept = [
    ...config ? [`the config, ${display(config)}`] : [],
    ...target.list(STATE_DIRECTORY).some((file) => file !== RECORD_FILE)
      ? [`the history, in ${target.show(STATE_DIRECTORY)}`]
      : [],
    ...packages.length > 0 ? [`the packages that install added: ${packages.join(", ")}`] : [],
  ];
  const notes = kept.map((what) => `Kept ${what}`);
  if (record === undefined) return { changes: [], notes };
  const rest = { ...record, sysctls: {}, enabled: undefined };
  return {
    changes: packages.length > 0 ? [writeRecord(target, rest)] : target.remove(RECORD_FILE),
    notes,
  };
}

function planRemovingDirectories(target: TargetRoot, { directories }: InstallRecord): Change[] {
  return directories.length === 0 ? [] : [{
    description: "Remove the directories that install made, where they are empty",
    apply: () => directories.toSorted().reverse().forEach((path) => target.removeIfEmpty(path)),
  }];
}

async function planStoppingUnits(options: WriteBackOptions): Promise<Change[]> {
  const others = UNITS.filter((unit) => unit !== CONTROLLER_UNIT).reverse();
  return [
    ...withPinsWrittenBack(await planStopping(CONTROLLER_UNIT), options),
    ...(await Promise.all(others.map(planStopping))).flat(),
  ];
}

/** Needs no valid config, no record and no running systemd. */
export async function planUninstall({ root, purge, restart }: UninstallRequest): Promise<Plan> {
  const target = new TargetRoot(root);
  const live = root === undefined;
  if (purge && !live) refusePurgingPins(target);
  const stored = tryReadRecord(target);
  const record = stored ?? EMPTY_RECORD;
  const stops = live ? await planStoppingUnits({ purge, restart }) : [];
  const sysctls = planRestoringSysctls(live ? record.sysctls : {});
  const files = INSTALLED_FILES.toReversed().flatMap(({ path }) => withTemporaryFiles(target, path))
    .flatMap((path) => target.remove(path));
  const data = purge
    ? planPurging(target, live && !hasPackage(target) ? record.packages : [])
    : planKeeping(target, stored);
  return {
    changes: [
      ...stops,
      ...sysctls.changes,
      ...live ? planRemovingRuntime(target) : [],
      ...planRemovingCommandNames(target),
      ...files,
      ...live && files.length > 0 && systemdIsRunning() ? [reloadSystemd()] : [],
      ...data.changes,
      ...target.removeAll(LAUNCHER_CACHE),
      ...planRemovingDirectories(target, record),
    ],
    notes: [...sysctls.notes, ...data.notes],
  };
}
