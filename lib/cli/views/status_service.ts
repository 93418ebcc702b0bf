// The systemd service, as `status` shows it.
import { printable } from "../../base/escape.ts";
import { paint } from "../../base/output/output.ts";
import { plural } from "../../base/units.ts";
import { defaultDirectories, type Locations, RUNTIME_DIRECTORY } from "../../config/locations.ts";
import { controllerIsRunning } from "../../protocol/client.ts";
import { causeOfFailure, lastErrors, readUnitState } from "../../systemd/service.ts";
import { CONTROLLER_UNIT } from "../../systemd/units.ts";

/** The `service` object of `status --json`. */
interface ServiceStatus {
  /** systemd's own words, as `systemctl status` has them: "active" and "running". */
  active_state: string;
  sub_state: string;
  enabled: boolean;
  restarts: number;
  /** Why its last run ended badly, and the errors that it logged. */
  failure: string | null;
  errors: string[];
}

const WORDS: Record<string, string> = {
  "active": "running",
  "activating": "starting",
  "auto-restart": "about to restart",
  "deactivating": "stopping",
  "inactive": "stopped",
};

/**
 * A stopped service leaves no socket, so an ordinary user gets directories of their own. Unless they
 * run a controller there, their question is still about the service.
 */
function isAboutService(locations: Locations): boolean {
  const { runtimeDirectory } = locations;
  return runtimeDirectory === RUNTIME_DIRECTORY ||
    (runtimeDirectory === defaultDirectories().runtime && !controllerIsRunning(locations));
}

/** Undefined if the service is not installed, or if `locations` are those of another instance. */
export async function readService(locations: Locations): Promise<ServiceStatus | undefined> {
  const state = isAboutService(locations) && await readUnitState();
  if (!state) return undefined;
  const failure = causeOfFailure(state) ?? null;
  return {
    active_state: state.ActiveState,
    sub_state: state.SubState,
    enabled: state.UnitFileState === "enabled",
    restarts: Number(state.NRestarts),
    failure,
    errors: failure ? await lastErrors(state) : [],
  };
}

export function serviceRows(service: ServiceStatus | undefined): string[][] {
  if (service === undefined) return [];
  const { active_state, sub_state, enabled, restarts, failure, errors } = service;
  const state = WORDS[sub_state] ?? WORDS[active_state] ?? active_state;
  if (failure !== null) {
    const details = [...errors.map(printable), `See: sudo journalctl -u ${CONTROLLER_UNIT.name}`];
    return [
      ["Service", paint("red", `${state}: ${failure}`)],
      ...details.map((line) => ["", line]),
    ];
  }
  const facts = [state, enabled ? "starts at boot" : "does not start at boot"];
  if (restarts > 0) facts.push(`restarted ${plural(restarts, "time")} by systemd`);
  return [["Service", facts.join(", ")]];
}

export function adviceToStart(service: ServiceStatus | undefined): string {
  if (service === undefined) return "Start one with `ramcache run`.";
  // The Python controller's unit has the same name.
  if (service.active_state === "active") {
    return "Take the service over with `sudo ramcache install`.";
  }
  return `Start the service with \`sudo systemctl start ${CONTROLLER_UNIT.name}\`.`;
}
