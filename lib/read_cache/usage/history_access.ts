// How commands reach the usage history: through the controller if one runs, for its copy is newer.
import { Failure } from "../../base/errors.ts";
import { log } from "../../base/output/log.ts";
import type { Path } from "../../base/path.ts";
import { KiB } from "../../base/units.ts";
import type { Locations } from "../../config/locations.ts";
import { hasErrno } from "../../linux/libc.ts";
import { ask, controllerIsRunning, Refusal } from "../../protocol/client.ts";
import type { StoredHistory } from "../../protocol/messages.ts";
import type { History } from "./history.ts";
import { fromStored, loadHistory, toStored } from "./history_file.ts";
import { HistorySaver } from "./history_saver.ts";

/** One message on the control socket holds about 200 KiB, and a character may take two bytes. */
const PAGE_CHARACTERS = 80 * KiB;

/** The entries from number `first` on, as many as fit one message. None after the last. */
export function historyPage(history: History, first: number): StoredHistory {
  const stored = toStored(history);
  let end = first;
  for (let length = 0; end < stored.files.length; end++) {
    length += JSON.stringify(stored.files[end]).length;
    if (length > PAGE_CHARACTERS && end > first) break;
  }
  return { ...stored, files: stored.files.slice(first, end) };
}

async function askForHistory(locations: Locations): Promise<History> {
  const files: StoredHistory["files"] = [];
  for (;;) {
    const page = await ask(locations, "history", { first: files.length });
    // If the history changes between two pages, an entry may come twice.
    if (page.files.length === 0) {
      return fromStored({ ...page, files: [...new Map(files.map((e) => [e[0], e])).values()] });
    }
    files.push(...page.files);
  }
}

/** Undefined if there is none, or none that we may read. */
export async function currentHistory(locations: Locations): Promise<History | undefined> {
  try {
    const history = controllerIsRunning(locations)
      ? await askForHistory(locations)
      : loadHistory(locations.stateDirectory);
    history?.age(Date.now() / 1000);
    return history;
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    if (error instanceof Refusal || hasErrno(error, "EACCES")) {
      log.info("The usage history is private to root; this ranking goes without it.");
    } else log.warn(`${error.message}. This ranking goes without the usage history`);
    return undefined;
  }
}

/** Returns how many files were known at or below `path`. */
export async function forgetUse(locations: Locations, path: Path): Promise<number> {
  if (controllerIsRunning(locations)) return await ask(locations, "forget", { path });
  return new HistorySaver(locations.stateDirectory).forget(path);
}
