// Only the release that made a pin can write it back, so that has to happen before its executable is
// replaced. tools/package/before_install.sh does the same for a package, whose files come later.
import { EXIT, Failure } from "../base/errors.ts";
import { quote, shellWord } from "../base/escape.ts";
import { log } from "../base/output/log.ts";
import { join, type Path, ROOT, toText } from "../base/path.ts";
import { sleepSync } from "../base/sleep.ts";
import { RUNTIME_DIRECTORY, STANDARD_LOCATIONS, STATE_DIRECTORY } from "../config/locations.ts";
import { attempt, run, spawn } from "../linux/process/process.ts";
import { askBriefly, controllerIsRunning } from "../protocol/client.ts";
import { relinquishJournal } from "../systemd/journal.ts";
import { PINS_UNIT, START_PINS_COMMAND } from "../systemd/pin_units.ts";
import { readUnitState } from "../systemd/service.ts";
import { CONTROLLER_UNIT } from "../systemd/units.ts";
import { Busy, explainBusy, nameProcess } from "../write_cache/checks/busy_processes.ts";
import { PASSING_MS, type WaysOn, withPathsFreed } from "../write_cache/checks/busy_services.ts";
import { usersOf } from "../write_cache/checks/known_users.ts";
import {
  describeOtherLayout,
  RAM_LAYOUT,
  refuseOtherLayout,
} from "../write_cache/store/ram_layout.ts";
import { type PinRecord, readRecords } from "../write_cache/store/records.ts";
import type { Change, Enclosure } from "./change.ts";
import { LOCAL, PACKAGED } from "./layout.ts";
import type { TargetRoot } from "./target_root.ts";

/** Release 0.2.0 has a process that spills. It needs a moment to end, and this only ends a hang. */
const SPILLER_WAIT_SECONDS = 30;

interface Replacement {
  /** Where this release's executable will be. */
  executable: Path;
  start: boolean;
  restart: boolean;
}

/**
 * Runs a release of ramcache without the caller's RAMCACHE_ variables, so that it uses the
 * service's files.
 */
async function runRelease(executable: Path, ...args: readonly string[]): Promise<number> {
  const env = { PATH: Deno.env.get("PATH") ?? "" };
  const options = { clearEnv: true, env, stdout: "null", stderr: "inherit" } as const;
  return (await spawn([toText(executable), ...args], options).status).code;
}

function otherPins(): PinRecord[] {
  return describeOtherLayout(STANDARD_LOCATIONS) ? readRecords(STANDARD_LOCATIONS).records : [];
}

/**
 * The pins that are in use, as found before anything is changed. The other release's own unpin has
 * the last word.
 */
function findBusy(pins: readonly PinRecord[]): Failure[] {
  const earlier = pins.map(({ path }) => usersOf(path));
  if (earlier.flat().length > 0) sleepSync(PASSING_MS);
  return pins.flatMap(({ path }, i) => {
    const pids = usersOf(path).filter((pid) => earlier[i]!.includes(pid));
    if (pids.length === 0) return [];
    const busy = new Busy(`it is in use by ${nameProcess(pids[0]!)}`, true, pids);
    return explainBusy(busy, "write back", path) as Failure;
  });
}

function argumentsToPin({ path, copy, scratch, except = [], intervalSeconds }: PinRecord): Path[] {
  return [
    ...copy ? ["--copy"] : [],
    ...scratch ? ["--scratch"] : [],
    ...except.flatMap((inner) => ["--except", join(path, inner)]),
    ...intervalSeconds === undefined ? [] : ["--interval", `${intervalSeconds}s`],
    path,
  ] as Path[];
}

/** A pin that was made for its rate of writes comes back when the controller has counted again. */
async function pinAgain(executable: Path, pins: readonly PinRecord[]): Promise<void> {
  if (pins.some(({ origin }) => origin !== "manual")) {
    await runRelease(executable, START_PINS_COMMAND);
  }
  for (const pin of pins.filter(({ origin }) => origin === "manual")) {
    const words = argumentsToPin(pin);
    if (await runRelease(executable, "pin", ...words.map(toText)) === 0) continue;
    const command = ["sudo ramcache pin --restart", ...words.map(shellWord)].join(" ");
    log.warn(`${quote(pin.path)} is written back, but not pinned again. Run: ${command}`);
  }
}

/**
 * Has the installed release unpin everything, and returns the pins that there were. If a pin stays,
 * the others are pinned again, and this throws.
 */
async function writeBack(installed: Path): Promise<PinRecord[]> {
  const pins = otherPins();
  if (pins.length === 0) return [];
  // The unpin also fails for a checkpoint whose disk is away, which any later release can merge.
  const code = await runRelease(installed, "unpin", "--all");
  const left = otherPins();
  if (left.length > 0) {
    await pinAgain(installed, pins.filter(({ id }) => !left.some((pin) => pin.id === id)));
    throw new Failure(
      `${quote(installed)} has not written back ${left.map(({ path }) => quote(path)).join(", ")}`,
      code === EXIT.busy ? EXIT.busy : EXIT.failed,
    );
  }
  // That release's spiller ends a moment after its last pin, and must not find our pins.
  const lock = toText(join(RUNTIME_DIRECTORY, "spiller.lock"));
  await attempt(["flock", "--shared", `--timeout=${SPILLER_WAIT_SECONDS}`, lock, "true"]);
  return pins;
}

async function replace(
  installed: Path,
  { executable, start, restart }: Replacement,
  writeFiles: () => Promise<void>,
): Promise<void> {
  Deno.chdir(ROOT); // or we might be what keeps a pin busy
  const ways: WaysOn = {
    restart,
    withRestart: "this install again, with --restart",
    withReboot: "Or run this, reboot, and install then: " +
      `sudo systemctl disable ${PINS_UNIT.name} ${CONTROLLER_UNIT.name}`,
  };
  const systemctl = (verb: string) => run(["systemctl", verb, CONTROLLER_UNIT.name]);
  const wasRunning = (await readUnitState())?.ActiveState === "active";
  let isReplaced = false;
  await using journal = new AsyncDisposableStack();
  journal.use(await relinquishJournal(otherPins().map(({ path }) => path)));
  // No path is suspended: the other release's controller is stopped instead, or it might pin again.
  const failures = await withPathsFreed(STANDARD_LOCATIONS, [], ways, async () => {
    const busy = findBusy(otherPins());
    if (busy.length > 0) return busy;
    if (await readUnitState()) await systemctl("stop");
    const pins = await writeBack(installed);
    await writeFiles();
    isReplaced = true;
    if (start) await pinAgain(executable, pins);
    return [];
  });
  for (const { message } of failures) log.error(message);
  if (isReplaced) return; // a service that has not started again is no reason to stop half way
  if (wasRunning) await systemctl("start");
  throw new Failure(
    "ramcache has not been upgraded. Take a step named above",
    failures.every(({ exitCode }) => exitCode === EXIT.busy) ? EXIT.busy : EXIT.failed,
  );
}

async function controllerHasOtherLayout(): Promise<boolean> {
  return controllerIsRunning(STANDARD_LOCATIONS) &&
    (await askBriefly(STANDARD_LOCATIONS, "ramLayout", {})) !== RAM_LAYOUT;
}

/** An image has no pins, unless it is a running system. Then nothing here could serve them. */
export function refuseOtherReleaseIn(image: TargetRoot): void {
  refuseOtherLayout({
    configFile: undefined,
    runtimeDirectory: image.follow(RUNTIME_DIRECTORY),
    stateDirectory: image.follow(STATE_DIRECTORY),
  });
}

/**
 * Surrounds `changes`, which replace this machine's executable: the other release writes its pins
 * back before them, and they are pinned again afterwards.
 */
export async function afterOtherRelease(
  target: TargetRoot,
  changes: Change[],
  replacement: Replacement,
): Promise<(Change | Enclosure)[]> {
  const installed = [LOCAL, PACKAGED].map(({ executable }) => executable)
    .find((path) => target.lstat(path));
  if (installed === undefined) {
    refuseOtherLayout(STANDARD_LOCATIONS);
    return changes;
  }
  if (otherPins().length === 0 && !await controllerHasOtherLayout()) return changes;
  return [{
    description: "Stop the installed release, and have it write its pins back",
    changes,
    enclose: (writeFiles) => replace(installed, replacement, writeFiles),
  }];
}
