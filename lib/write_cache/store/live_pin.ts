// A pin whose upper layer is still in RAM.
import { Failure } from "../../base/errors.ts";
import { quote } from "../../base/escape.ts";
import { log } from "../../base/output/log.ts";
import { join } from "../../base/path.ts";
import type { Locations } from "../../config/locations.ts";
import type { Fd } from "../../linux/fd.ts";
import { statIfThere } from "../../linux/files/beneath.ts";
import { hasBeenEmptied, hideFromBackups } from "./backup_view.ts";
import { createStore, type Disk, flushDisk, identifyStore, openDisk } from "./disk.ts";
import { hasLayers } from "./ram_area.ts";
import { areaPath } from "./ram_layout.ts";
import { newStoreName, type PinRecord, updateRecord } from "./records.ts";

/** For how long status tells of a store that was made again: a week. */
const WARNING_SECONDS = 7 * 24 * 3600;

/** A store that someone has removed is made again: RAM still has everything. */
export function openLiveDisk(locations: Locations, record: PinRecord): Disk & Disposable {
  if (!hasLayers(locations, record.id)) {
    throw new Failure(
      `Cannot save ${quote(record.path)}: the RAM area is no longer mounted at ` +
        `${quote(areaPath(locations))}. Copy the directory's files elsewhere before unmounting it`,
    );
  }
  const found = openDisk(locations, record);
  if (found.directory && found.store && !hasBeenEmptied(found.store)) {
    return found as Disk & Disposable;
  }
  using disk = found;
  if (!disk.directory) {
    throw new Failure(
      `Cannot save ${
        quote(record.path)
      }: its disk copy has been removed. Copy the directory's files elsewhere`,
    );
  }
  hideFromBackups(record, disk.store);
  if (!disk.store) remakeStore(locations, record, disk.home);
  updateRecord(locations, record, { storeRemadeAtEpoch: Date.now() / 1000 });
  log.warn(describeRemadeStore(record));
  return openLiveDisk(locations, record);
}

/** The checkpoint that follows finds no log to add to, and so is a whole one. The caller saves `record`. */
function remakeStore(locations: Locations, record: PinRecord, home: Fd): void {
  // A backup may have brought an old store back. One inside the pin is hidden only under its name.
  if (!record.storeIsInside && statIfThere(home, record.storeName)) {
    updateRecord(locations, record, { storeName: newStoreName() });
  }
  using store = createStore(home, record);
  flushDisk(store);
  Object.assign(record, identifyStore(record, store));
}

function describeRemadeStore({ path, home, storeName }: PinRecord): string {
  return `Something removed the checkpoints of ${
    quote(path)
  }, so their store was made again, to be ` +
    `filled from RAM. Keep whatever cleans up ${quote(home)} away from ` +
    quote(join(home, storeName));
}

export function remadeStoreWarnings(records: readonly PinRecord[]): string[] {
  const since = Date.now() / 1000 - WARNING_SECONDS;
  return records.filter(({ storeRemadeAtEpoch = 0 }) => storeRemadeAtEpoch > since)
    .map(describeRemadeStore);
}
