import type { Failure } from "../base/errors.ts";
import { log } from "../base/output/log.ts";

export interface Warning {
  /** For status.json, which everyone can read. */
  text: string;
  /** For the log, in place of `text`. It may name private files. */
  detail?: string;
  /** Set if the code that raised the warning has logged it already. */
  isLogged?: boolean;
}

/** `sentence` puts the failure's message into the warning's own words. */
export function warningFrom(failure: Failure, sentence: (cause: string) => string): Warning {
  return { text: sentence(failure.publicMessage), detail: sentence(failure.message) };
}

export function logWarning({ text, detail }: Warning): void {
  log.warn(detail ?? text);
}

/** Ends a warning whose cause is private. Root's status shows the cause in its place. */
export const ROOT_KNOWS_WHY = ". Root's status says why";
