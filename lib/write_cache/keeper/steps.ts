// What a keeper or the controller asks for, and what comes of it. Plain data, so that it can go to another process.
import { log } from "../../base/output/log.ts";
import type { Path } from "../../base/path.ts";
import type { Locations } from "../../config/locations.ts";
import type { PinOrigin } from "../../protocol/status_file.ts";

/** With neither a path nor ids, a step is for every pin. `why` goes to the log. */
export type Step =
  | { action: "recover"; path?: undefined }
  | { action: "sync"; path?: Path; ids?: string[] }
  | { action: "unpin"; path?: Path; ids?: string[]; why: string; isShutdown?: boolean }
  | PinStep
  | EmptyStep;

export interface EmptyStep {
  action: "empty";
  id: string;
  path: Path;
  why: string;
  /** Whether the services that keep the pin busy may be restarted. */
  mayRestart: boolean;
  /** If so, and the services have to be restarted again, the directory is left on the disk. */
  wasRestartedLately: boolean;
}

export interface PinStep {
  action: "pin";
  path: Path;
  origin: PinOrigin;
  copy?: boolean;
  scratch?: boolean;
  except?: Path[];
  why: string;
}

export interface StepFailure {
  message: string;
  /**
   * If the step failed only because the directory was busy: the processes that were seen using it.
   */
  users?: number[];
  /** For an emptying: whether that try was allowed to restart services. */
  mayRestart?: boolean;
}

export interface PinTask {
  locations: Locations;
  step: Step;
  /** For a pin: the size of the RAM area. */
  areaBytes?: number;
  /** How the last try of this step went. */
  previous?: StepFailure;
}

export interface TaskResult {
  /** Lines for the log. */
  news: string[];
  warnings: string[];
  /** Whether this task made a new pin. */
  pinned?: boolean;
  /** Whether it restarted any service. */
  hasRestarted?: boolean;
  failure?: StepFailure;
}

/** A failure that only repeats the previous one is no news. */
export function logResult({ news, warnings, failure }: TaskResult, previous?: StepFailure): void {
  news.forEach(log.info);
  warnings.forEach(log.warn);
  if (failure !== undefined && failure.message !== previous?.message) log.warn(failure.message);
}
