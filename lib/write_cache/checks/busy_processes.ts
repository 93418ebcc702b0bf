// Who would go on using the wrong copy of a directory.
import { EXIT, Failure } from "../../base/errors.ts";
import { display, quote, shellWord } from "../../base/escape.ts";
import { isWithin, type Path } from "../../base/path.ts";
import { sleepSync } from "../../base/sleep.ts";
import type { Locations } from "../../config/locations.ts";
import { isInStore, isPinMount } from "../../config/pin_names.ts";
import { stat } from "../../linux/files/stat.ts";
import { listLoopDevices } from "../../linux/mounts/loop_device.ts";
import type { Mount } from "../../linux/mounts/mount_table.ts";
import { readSwapFiles } from "../../linux/mounts/storage.ts";
import { containerOf, nameContainer } from "../../linux/process/containers.ts";
import { type FileUse, type FileUseQuery, findFileUses } from "../../linux/process/file_users.ts";
import { describeProcess } from "../../linux/process/process_tree.ts";
import { RANGE_WORKER } from "../../linux/process/range_worker.ts";
import { ramPaths } from "../store/ram_area.ts";
import { areaPath } from "../store/ram_layout.ts";
import type { PinRecord } from "../store/records.ts";

export const MAX_NAMED = 3;
export const LASTING_MS = 300;

export class Busy extends Failure {
  /** `lasting`: waiting a moment would not help. `pids`: the processes to blame, if any are. */
  constructor(
    readonly reason: string,
    readonly lasting: boolean = false,
    readonly pids: readonly number[] = [],
    readonly nextStep: string = "Try again when it is free",
  ) {
    super(reason, EXIT.busy);
  }
}

/** A Busy, worded as the sentence that the user sees. */
export class DirectoryBusy extends Failure {
  constructor(message: string, readonly path: Path, readonly busy: Busy) {
    super(message, EXIT.busy);
  }
}

function pidsOf(holds: readonly FileUse[]): number[] {
  return holds.map(({ pid }) => pid);
}

export function nameProcess(pid: number): string {
  const container = containerOf(pid);
  if (container) return `${nameContainer(container)} (pid ${pid})`;
  return `${display((describeProcess(pid)?.name ?? "a process") as Path)} (pid ${pid})`;
}

function describeHold({ pid, how, writes, path }: FileUse, directory: Path): string {
  const inside = path !== directory && isWithin(path, directory);
  const file = quote(inside ? path.slice(directory.length + 1) as Path : path);
  const use = {
    open: `has ${file} open${writes ? " for writing" : ""}`,
    mapped: `has ${file} mapped${writes ? " for writing" : ""}`,
    socket: `has the socket ${file}`,
    cwd: `has ${file} as its working directory`,
    root: `has ${file} as its root directory`,
  };
  return `${nameProcess(pid)} ${use[how]}`;
}

/** Names the first few processes and what each holds. The text is empty if there are none. */
function describeHolds(holds: readonly FileUse[], directory: Path): string {
  const byProcess = [...Map.groupBy(holds, ({ pid }) => pid).values()];
  const named = byProcess.slice(0, MAX_NAMED)
    .map((own) => describeHold(own.find(({ writes }) => writes) ?? own[0]!, directory));
  const more = byProcess.length - named.length;
  return named.join("; ") + (more > 0 ? `; and ${more} more` : "");
}

/** The files of one copy of a directory: the disk's, or the pin's. */
export interface UserQuery extends Pick<FileUseQuery, "device" | "mayBeMapped"> {
  path: Path;
  /** Tells the copy's files from others on the same device. */
  contains?(hold: FileUse): boolean;
}

/**
 * The read cache's workers never read what they map, so their many mappings are not even listed.
 */
const LOCKERS = ["vmtouch", RANGE_WORKER];

export function findUsers({ path, device, mayBeMapped, contains }: UserQuery): FileUse[] {
  const holds = findFileUses({ device, mayBeMapped, ignoredMappers: LOCKERS, socketsIn: path });
  return holds.filter((hold) => hold.how === "socket" || (contains?.(hold) ?? true));
}

/**
 * Looks harder for the cause, when the kernel will not unmount a view in which `findUsers` found
 * nobody.
 */
export function explainHiddenUse({ path, device, contains }: UserQuery): Busy {
  const holds = findFileUses({ device, mayBeMapped: () => true })
    .filter((hold) => device !== undefined || contains!(hold));
  const unseen = "the kernel says that it is in use, though no process in sight holds it";
  return new Busy(
    describeHolds(holds, path) || unseen,
    holds.some(({ how }) => how === "mapped"),
    pidsOf(holds),
  );
}

/**
 * On btrfs, `stat` gives one device and the mount table another.
 * `inodes` finds files that were opened by a name outside the directory.
 */
export function diskUsers(
  path: Path,
  device: number,
  mount: Mount | undefined,
  inodes?: ReadonlySet<bigint>,
): UserQuery {
  if (mount?.type === "overlay" && !isPinMount(mount)) {
    // Its files may have the device of whichever layer holds them.
    const contains = (hold: FileUse) => hold.stat.links > 0 && isWithin(hold.path, path);
    return { path, device: undefined, mayBeMapped: () => true, contains };
  }
  return {
    path,
    device,
    mayBeMapped: (mapping) =>
      [device, mount?.device].includes(mapping.device) &&
      (mapping.writesThrough || (inodes?.has(mapping.inode) ?? true)),
    contains: ({ path: file, stat }) =>
      stat.links > 0 && (inodes?.has(stat.inode) || isWithin(file, path)),
  };
}

/** Before Linux 6.8, a mapping through an overlay shows the device of the layer. */
export function viewUsers(
  locations: Locations,
  { id, path }: PinRecord,
  device: number,
): UserQuery {
  const devices = [device, stat(ramPaths(locations, id).layers).device];
  return {
    path,
    device,
    mayBeMapped: (mapping) => devices.includes(mapping.device),
    // A copy shares its device with the mount in the area, which our own helpers hold.
    contains: (hold) => !isWithin(hold.path, areaPath(locations)),
  };
}

/** Adds the users of a pin's exceptions, whose bind mounts have to go together with the view. */
export function withExceptionUsers(view: UserQuery, binds: readonly Mount[]): UserQuery {
  const [bind] = binds;
  if (bind === undefined) return view;
  const onDisk = diskUsers(view.path, stat(bind.point).device, bind);
  return {
    path: view.path,
    device: undefined,
    mayBeMapped: (mapping) => [view, onDisk].some((copy) => copy.mayBeMapped(mapping)),
    contains: (hold) =>
      [view, onDisk].some((copy) => hold.stat.device === copy.device && copy.contains!(hold)),
  };
}

/**
 * Refuses if the directory has users that a barrier would not make leave. Finding them first spares
 * other programs the wait.
 */
export function refuseLastingUsers(copy: UserQuery): void {
  // The pin of a whole filesystem has its store inside, and our own spill file lies there.
  const loop = listLoopDevices().find(({ file }) => isWithin(file, copy.path) && !isInStore(file));
  if (loop) {
    const step = `Unmount what is on it, and run: sudo losetup --detach /dev/${loop.name}`;
    throw new Busy(
      `the loop device /dev/${loop.name} has ${quote(loop.file)} open`,
      true,
      [],
      step,
    );
  }
  const swap = readSwapFiles().find((path) => isWithin(path, copy.path));
  if (swap) {
    const step = `First run: sudo swapoff ${shellWord(swap)}`;
    throw new Busy(`${quote(swap)} is in use as swap`, true, [], step);
  }
  // Open files do not count here: one that is opened again and again looks the same as one that
  // stays open.
  const earlier = findUsers(copy).filter(({ how }) =>
    how === "cwd" || how === "root" || how === "socket"
  );
  if (earlier.length === 0) return;
  sleepSync(LASTING_MS);
  const still = findUsers(copy).filter(({ pid, how }) =>
    earlier.some((h) => h.pid === pid && h.how === how)
  );
  if (still.length > 0) throw new Busy(describeHolds(still, copy.path), true, pidsOf(still));
}

/** Behind a barrier: waits until nobody uses `copy`. */
export function waitForUsers(copy: UserQuery, limitMs: number): void {
  const deadline = performance.now() + limitMs;
  for (let late = false;; late = performance.now() > deadline) {
    const holds = findUsers(copy);
    if (holds.length === 0) return;
    if (late) throw new Busy(describeHolds(holds, copy.path), false, pidsOf(holds));
    sleepSync(5);
  }
}

/** Turns a bare reason into the sentence that the user sees. */
export function explainBusy(
  error: unknown,
  action: string,
  path: Path,
  note: string = "",
): unknown {
  if (!(error instanceof Busy)) return error;
  return new DirectoryBusy(
    `Cannot ${action} ${quote(path)}: ${error.reason}. ${note}${error.nextStep}`,
    path,
    error,
  );
}
