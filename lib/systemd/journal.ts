// journald keeps its files open for as long as it logs to disk, but can be asked to log to RAM.
import { Failure, ignoring } from "../base/errors.ts";
import { dirname, overlaps, type Path, toPath } from "../base/path.ts";
import { GiB } from "../base/units.ts";
import { isPinMount } from "../config/pin_names.ts";
import { diskSpace, ensureDirectory, exists, removeFile, replaceFile } from "../linux/files/fs.ts";
import { mountHolding, readMounts } from "../linux/mounts/mount_table.ts";
import { sharesMountsWithInit } from "../linux/mounts/namespaces.ts";
import { attempt, findProgram } from "../linux/process/process.ts";
import { machineIsStopping, systemdIsRunning } from "./service.ts";

const JOURNAL = toPath("/var/log/journal");
/** This file is there while journald logs to /var. */
const FLUSHED = toPath("/run/systemd/journal/flushed");
const DROP_IN = toPath("/run/systemd/journald.conf.d/ramcache.conf");
/** journald's defaults: the shares of its filesystem that it takes and leaves, and the most of each. */
const DEFAULTS = { useShare: 1 / 10, freeShare: 1 / 20, mostBytes: 4 * GiB };
/**
 * journald flushes its files before it answers, which takes long on a slow card. This only ends a
 * hang.
 */
const ANSWER_WAIT_MS = 60_000;

/** If journald does not comply, it is named as the process that keeps the directory busy. */
async function askJournald(option: string): Promise<void> {
  await attempt(["journalctl", option], { signal: AbortSignal.timeout(ANSWER_WAIT_MS) });
}

/** Whether journald runs, and keeps nothing on a disk. */
export function journalIsInRam(): boolean {
  return exists(dirname(FLUSHED)) && !exists(FLUSHED);
}

function journalIsPinned(): boolean {
  const mount = mountHolding(JOURNAL, readMounts());
  return mount !== undefined && isPinMount(mount);
}

/**
 * journald deletes its history to keep within shares of its filesystem, and a pin shows less room than
 * its disk has. So it is given the limits that it has on the disk, before that is pinned.
 */
async function settingsForPin(): Promise<string | undefined> {
  const disk = ignoring(Failure, () => diskSpace(JOURNAL));
  if (disk === undefined || journalIsPinned()) return undefined;
  const bytes = (share: number) => Math.ceil(Math.min(disk.totalBytes * share, DEFAULTS.mostBytes));
  removeFile(DROP_IN); // it would pass for the user's
  const { stdout: own } = await attempt(["systemd-analyze", "cat-config", "systemd/journald.conf"]);
  return [
    "# While the journal is pinned, its filesystem shows less room than the disk has.",
    "[Journal]",
    .../^\s*SystemMaxUse\s*=\s*\S/m.test(own) ? [] : [`SystemMaxUse=${bytes(DEFAULTS.useShare)}`],
    // On a disk that really is that full, journald is left to make room.
    ...disk.freeBytes > bytes(DEFAULTS.freeShare) ? ["SystemKeepFree=1M"] : [],
    "",
  ].join("\n");
}

/** Writes or removes journald's drop-in, and returns whether its settings have changed. */
function updateDropIn(settings: string | undefined): boolean {
  if (!journalIsPinned()) return removeFile(DROP_IN);
  if (settings === undefined) return false;
  ensureDirectory(dirname(DROP_IN));
  replaceFile(DROP_IN, settings, { mode: 0o644, durable: false });
  return true;
}

/**
 * journald reads its settings only as it starts. systemd holds its sockets meanwhile, so no line is
 * lost.
 */
async function restartJournald(): Promise<void> {
  if (await machineIsStopping()) return;
  await attempt(["systemctl", "try-restart", "systemd-journald.service"], {
    signal: AbortSignal.timeout(ANSWER_WAIT_MS),
  });
}

/**
 * Keeps journald out of `directories` until the result is disposed of. journald is then told what
 * room it has there now, and writes the lines that it has held back.
 */
export async function relinquishJournal(
  directories: readonly Path[],
): Promise<AsyncDisposable | undefined> {
  const inTheWay = directories.some((path) => overlaps(JOURNAL, path));
  if (!inTheWay || findProgram("journalctl") === undefined) return undefined;
  const afterwards = new AsyncDisposableStack();
  if (exists(FLUSHED)) {
    await askJournald("--relinquish-var");
    afterwards.defer(() => askJournald("--flush"));
  }
  if (systemdIsRunning() && sharesMountsWithInit()) {
    const settings = await settingsForPin();
    afterwards.defer(async () => {
      if (ignoring(Failure, () => updateDropIn(settings))) await restartJournald();
    });
  }
  return afterwards;
}
