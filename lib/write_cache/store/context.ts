// What every operation on pins is given, and the locks that let one run at a time on each.
import { Failure, ignoring } from "../../base/errors.ts";
import { join, type Path } from "../../base/path.ts";
import type { Locations } from "../../config/locations.ts";
import { type Fd, O, open } from "../../linux/fd.ts";
import { listDirectory } from "../../linux/files/directory.ts";
import { ensureDirectory, exists, readText, removeFile } from "../../linux/files/fs.ts";
import { unless } from "../../linux/libc.ts";
import { collectIfGrown, keepLargeBuffersApart } from "../../linux/memory/own_memory.ts";
import { effectiveUid } from "../../linux/process/process.ts";
import { describeProcess } from "../../linux/process/process_tree.ts";
import { sendSignal, SIGNAL } from "../../linux/process/signals.ts";
import { refuseOtherLayout } from "./ram_layout.ts";
import { listDraftRecords, recordFile } from "./records.ts";

const PROGRESS_INTERVAL_MS = 500;

export interface Progress {
  path: Path;
  step: "waiting" | "examining" | "copying" | "checkpointing" | "merging";
}

export interface Context {
  locations: Locations;
  /** Programs are about to end, so only those that could lose data keep a pin busy. */
  isShutdown?: boolean;
  /** Called about twice a second for as long as long work advances. */
  onProgress?: (progress: Progress) => void;
}

/** Says that work has advanced, and collects its garbage. Cheap enough to call for each file and block. */
export type Tick = () => void;

export function ticker({ onProgress }: Context, path: Path, step: Progress["step"]): Tick {
  let reportedAt = performance.now();
  return () => {
    collectIfGrown();
    if (performance.now() - reportedAt < PROGRESS_INTERVAL_MS) return;
    onProgress?.({ path, step });
    reportedAt = performance.now();
  };
}

export function requireRoot(): void {
  if (effectiveUid() !== 0) throw new Failure("The write cache needs root. Try again with sudo");
}

/** Every operation begins with this. It refuses while another release's pins are mounted. */
export function beginOperation({ locations }: Context): void {
  requireRoot();
  keepLargeBuffersApart();
  ensureDirectory(locations.runtimeDirectory);
  refuseOtherLayout(locations);
  for (const { id, file } of listDraftRecords(locations)) {
    using lock = new PinLock(locations, id);
    if (lock.file.tryLock("exclusive")) unless(["EROFS", "EIO"], () => removeFile(file));
  }
}

function waitFor(lock: Fd, { onProgress }: Context): void {
  if (lock.tryLock("exclusive")) return;
  onProgress?.({ path: lock.path!, step: "waiting" });
  lock.lock("exclusive");
}

/** New pins are made one at a time, so that none can come to lie in another. */
export function lockNewPins(context: Context): Fd {
  const lock = open(join(context.locations.runtimeDirectory, "pins.lock"), O.RDWR | O.CREAT);
  waitFor(lock, context);
  return lock;
}

function pinLockPath({ runtimeDirectory }: Locations, id: string): Path {
  return join(runtimeDirectory, `pin.${id}.lock`);
}

class PinLock implements Disposable {
  readonly file: Fd;

  constructor(readonly locations: Locations, readonly id: string) {
    this.file = open(pinLockPath(locations, id), O.RDWR | O.CREAT);
  }

  /** No id is used twice, so the file can go with its pin. */
  [Symbol.dispose](): void {
    using file = this.file;
    const hasEnded = ignoring(Failure, () => !exists(recordFile(this.locations, this.id)));
    if (hasEnded && file.tryLock("exclusive")) removeFile(file.path!);
  }
}

/** Waits for any other operation on that pin to end. Its record may be gone by then. */
export function lockPin(context: Context, id: string): Disposable {
  const lock = new PinLock(context.locations, id);
  waitFor(lock.file, context);
  notePid(lock.file);
  return lock;
}

/** While a keeper empties a pin, there is a moment with no record of it. This waits that out. */
export function waitForEmptyings(context: Context): void {
  const { locations } = context;
  for (const { name } of listDirectory(locations.runtimeDirectory)) {
    const id = /^pin\.([0-9a-f]{16})\.lock$/.exec(name)?.[1];
    if (id && !exists(recordFile(locations, id))) lockPin(context, id)[Symbol.dispose]();
  }
}

/** Writes our pid, padded to overwrite a longer one. The pid only informs, so a full disk stops nothing. */
export function notePid(lock: Fd): void {
  unless(["ENOSPC"], () => lock.writeAll(`${Deno.pid}`.padEnd(8) + "\n"));
}

/** Returns whether a process is working on the pin. If it is stopped, as by Ctrl-Z, it is continued. */
export function continueLockHolder(locations: Locations, id: string): boolean {
  using lock = unless(["ENOENT"], () => open(pinLockPath(locations, id)));
  if (lock === undefined || lock.tryLock("shared")) return false;
  const pid = Number(readText(lock.procPath));
  const isStopped = pid > 0 && describeProcess(pid)?.state.toUpperCase() === "T";
  if (isStopped) sendSignal(pid, SIGNAL.SIGCONT);
  return true;
}
