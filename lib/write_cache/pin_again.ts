// What a request to pin changes in a pin that is mounted already.
import { quote, shellWord } from "../base/escape.ts";
import { checkpoint } from "./checkpoint/checkpoint.ts";
import { coversExceptions } from "./checks/exceptions.ts";
import type { PinRequest, PinResult } from "./pin_request.ts";
import type { Context } from "./store/context.ts";
import { openLiveDisk } from "./store/live_pin.ts";
import { removeNote } from "./store/notes.ts";
import { type PinRecord, updateRecord } from "./store/records.ts";

/** These cannot be changed while a pin is mounted. */
function warnOfDifferences(request: PinRequest, earlier: PinRecord): string[] {
  const differences = [
    request.copy && !earlier.copy && "It is an overlay. For a copy",
    request.scratch && !earlier.scratch && "It is being saved. For a scratch pin",
    !coversExceptions(earlier.except, request.except) && "It lacks those exceptions. To have them",
  ];
  return differences.filter(Boolean)
    .map((text) => `${text}, first run: sudo ramcache unpin ${shellWord(earlier.path)}`);
}

/** A scratch pin has a store like any other, and a first checkpoint saves all that is in RAM. */
function beginSaving(context: Context, record: PinRecord): string {
  removeNote(context.locations, record.id); // it tells of checkpoints that saved nothing
  updateRecord(context.locations, record, { scratch: undefined });
  using disk = openLiveDisk(context.locations, record);
  checkpoint(context, record, disk);
  return `${quote(record.path)} was a scratch pin, and is saved from now on`;
}

export function pinAgain(context: Context, request: PinRequest, earlier: PinRecord): PinResult {
  const { locations } = context;
  const { path } = earlier;
  const isAskedFor = request.origin !== "automatic";
  // A scratch pin that is put in the config follows it from then on.
  const followsConfig = earlier.scratch && request.origin === "configured";
  if (isAskedFor && (earlier.origin === "automatic" || followsConfig)) {
    updateRecord(locations, earlier, { origin: request.origin });
  }
  if (request.intervalSeconds !== undefined) {
    updateRecord(locations, earlier, { intervalSeconds: request.intervalSeconds ?? undefined });
  }
  const warnings = warnOfDifferences(request, earlier);
  // It cannot gain an exception, and would drop what the user takes to be on the disk.
  const mayDrop = request.scratch && coversExceptions(earlier.except, request.except);
  if (isAskedFor && earlier.scratch && !mayDrop) {
    warnings.push(beginSaving(context, earlier));
  }
  return { path, alreadyPinned: true, record: earlier, warnings };
}
