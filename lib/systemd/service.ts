// Asking systemd about our units.
import { EXIT, failureOf } from "../base/errors.ts";
import { toPath } from "../base/path.ts";
import { type Locations, STATE_DIRECTORY } from "../config/locations.ts";
import { exists } from "../linux/files/fs.ts";
import { attempt, findProgram } from "../linux/process/process.ts";
import { PINS_UNIT } from "./pin_units.ts";
import { parseProperties } from "./properties.ts";
import type { Unit } from "./unit_file.ts";
import { CONTROLLER_UNIT } from "./units.ts";

const PROPERTIES = [
  "LoadState",
  "ActiveState",
  "SubState",
  "UnitFileState",
  "Result",
  "MainPID",
  "NRestarts",
  "ExecMainCode",
  "ExecMainStatus",
  "InvocationID",
] as const;
export type UnitState = Record<typeof PROPERTIES[number], string>;

/** The test of sd_booted(3). */
export function systemdIsRunning(): boolean {
  return exists(toPath("/run/systemd/system")) && findProgram("systemctl") !== undefined;
}

export async function machineIsStopping(): Promise<boolean> {
  if (!systemdIsRunning()) return false;
  return (await attempt(["systemctl", "is-system-running"])).stdout.trim() === "stopping";
}

/** Undefined where there is no systemd to ask, or it knows no such unit. */
export async function readUnitState(unit: Unit = CONTROLLER_UNIT): Promise<UnitState | undefined> {
  if (!systemdIsRunning()) return undefined;
  const { code, stdout } = await attempt(["systemctl", "show", "-p", PROPERTIES.join(), unit.name]);
  const state = parseProperties(stdout, PROPERTIES);
  const unknown = state.LoadState === "not-found" && state.ActiveState === "inactive";
  return code !== 0 || unknown ? undefined : state;
}

/** Why a unit's last run ended badly, if it did. */
export function causeOfFailure(state: UnitState): string | undefined {
  const causes: Record<string, string | undefined> = {
    "success": undefined,
    "exit-code": `it exited with code ${state.ExecMainStatus}`,
    "signal": `it was killed by signal ${state.ExecMainStatus}`,
    "core-dump": `it crashed with signal ${state.ExecMainStatus}`,
    "watchdog": "it stopped answering the watchdog",
    "timeout": "it took too long to start or stop",
    "oom-kill": "the OOM killer ended it",
    "protocol": "it ended without reporting that it was ready",
  };
  return state.Result in causes ? causes[state.Result] : `systemd reports "${state.Result}"`;
}

/**
 * Why the unit's last run failed. A bad config is read afresh: journald may be behind, cannot always
 * tell whose a line was if its writer ended at once, and does not answer every user.
 */
export async function lastErrors(state: UnitState): Promise<string[]> {
  if (state.ExecMainStatus !== String(EXIT.usage)) return await loggedErrors(state);
  const { loadConfig } = await import("../config/load.ts"); // `status` seldom needs its parser
  const badConfig = failureOf(() => loadConfig({ configFile: undefined }));
  return badConfig?.message.split("\n") ?? await loggedErrors(state);
}

async function loggedErrors({ InvocationID }: UnitState): Promise<string[]> {
  if (InvocationID === "" || findProgram("journalctl") === undefined) return [];
  const query = ["-q", "-o", "cat", "-n", "5", "-p", "err"];
  const { stdout } = await attempt([
    "journalctl",
    ...query,
    `_SYSTEMD_INVOCATION_ID=${InvocationID}`,
  ]);
  return stdout.split("\n").filter((line) => line !== "");
}

/** Whether this instance's pins are recovered, and the configured ones made, at boot. */
export async function pinsUnitIsActive(locations: Locations): Promise<boolean> {
  if (locations.stateDirectory !== STATE_DIRECTORY) return false;
  const state = (await readUnitState(PINS_UNIT))?.ActiveState;
  return state === "active" || state === "activating";
}
