// sync, unpin and recover. Each locks one pin at a time, blocks its thread and needs no config.
import { Failure, ignoring } from "../base/errors.ts";
import { quote } from "../base/escape.ts";
import { isWithin, type Path } from "../base/path.ts";
import { realPath } from "../linux/files/fs.ts";
import { SystemError } from "../linux/libc.ts";
import { checkpoint } from "./checkpoint/checkpoint.ts";
import { ended, type Outcome } from "./outcome.ts";
import { findPinState, followMove } from "./pin_state.ts";
import { tendArea } from "./ram_disk/keepers.ts";
import { applyLimits } from "./ram_disk/limits.ts";
import { recoverPin } from "./recover.ts";
import { showToBackups } from "./store/backup_view.ts";
import {
  beginOperation,
  type Context,
  lockPin,
  ticker,
  waitForEmptyings,
} from "./store/context.ts";
import { openLiveDisk } from "./store/live_pin.ts";
import { type PinRecord, readRecord, readRecords, recordFile } from "./store/records.ts";
import { unpinMounted } from "./unpin.ts";

/** One pin's failure does not stop the others. */
export interface Results {
  outcomes: Outcome[];
  failures: Failure[];
}

/** Even a bug that one pin meets must not keep the others from being saved. */
export function asFailure(error: unknown, path: Path): Failure {
  if (error instanceof Failure) return error;
  const cause = error instanceof Error ? error.stack : error;
  return new Failure(`This is a bug in ramcache, met at ${quote(path)}.\n${cause}`);
}

/** The path as given, and with its links resolved. The former comes first, since what is mounted there may not answer. */
export function spellings(path: Path): Path[] {
  return ignoring(SystemError, () => [path, realPath(path)]) ?? [path];
}

/** One pin by its path, or those with these ids that still exist. Undefined stands for all. */
export type Selection = Path | readonly string[] | undefined;

/** Undefined if the pin has ended while we waited for its lock. */
function withPin<T>(context: Context, id: string, action: (record: PinRecord) => T): T | undefined {
  using _lock = lockPin(context, id);
  const record = readRecord(recordFile(context.locations, id));
  return record && action(record);
}

function findByPath(context: Context, path: Path): PinRecord {
  const { locations } = context;
  const wanted = spellings(path);
  const find = () => readRecords(locations).records.find((record) => wanted.includes(record.path));
  const { records } = readRecords(locations);
  for (const { id } of find() ? [] : records) {
    withPin(context, id, (record) => followMove(locations, record));
  }
  const found = find();
  if (found) return found;
  const outer = records.find((record) => isWithin(wanted.at(-1)!, record.path));
  throw new Failure(
    outer
      ? `${quote(path)} is not pinned, but ${quote(outer.path)} is. Name that instead`
      : `${quote(path)} is not pinned. \`ramcache status\` lists what is`,
  );
}

function forPins(
  context: Context,
  selection: Selection,
  action: (record: PinRecord) => Outcome,
): Results {
  const { locations } = context;
  beginOperation(context);
  tendArea(locations);
  if (!Array.isArray(selection)) waitForEmptyings(context);
  const { records, unreadable } = readRecords(locations);
  const results: Results = { outcomes: [], failures: selection === undefined ? unreadable : [] };
  const chosen = typeof selection === "string"
    ? [findByPath(context, selection)]
    : records.filter(({ id }) => selection?.includes(id) ?? true);
  for (const { id, path } of chosen) {
    try {
      const outcome = withPin(context, id, action);
      if (outcome) results.outcomes.push(outcome);
      // Its keeper may have emptied it meanwhile, which makes a new pin.
      else chosen.push(...readRecords(locations).records.filter((other) => other.path === path));
    } catch (error) {
      results.failures.push(asFailure(error, path));
    }
  }
  ignoring(Failure, () => applyLimits(locations)); // the others may have more room now
  return results;
}

/** Runs `action` on each pin that is mounted, and recovers the others. */
function forMounted(
  context: Context,
  selection: Selection,
  action: (record: PinRecord) => Outcome,
): Results {
  return forPins(context, selection, (record) => {
    const state = findPinState(context.locations, record);
    return state === "mounted" ? action(record) : recoverPin(context, record, state);
  });
}

export function recover(context: Context): Results {
  return forMounted(context, undefined, ({ path }) => ({ path, result: "still-pinned" }));
}

export function sync(context: Context, selection?: Selection): Results {
  return forMounted(context, selection, (record) => {
    using disk = openLiveDisk(context.locations, record);
    checkpoint(context, record, disk);
    showToBackups(context.locations, record, disk, ticker(context, record.path, "examining"));
    return { path: record.path, result: record.scratch ? "not-saved" : "synced" };
  });
}

export function unpin(context: Context, selection?: Selection): Results {
  return forMounted(context, selection, (record) => {
    return ended(record, unpinMounted(context, record));
  });
}
