// A file that is deleted in a pin stays in the disk copy until the merge, so that the disk copy is
// whole if a checkpoint has to be set aside. On a tight disk it goes once a checkpoint has that.
import { syncFilesystem } from "../../linux/files/extents.ts";
import type { Tick } from "../store/context.ts";
import type { Disk } from "../store/disk.ts";
import type { DiskDigests } from "../store/log_format.ts";
import type { PinRecord } from "../store/records.ts";
import type { LogCatalog } from "./log_catalog.ts";
import { LogUpdate } from "./log_update.ts";
import { digestDiskCopy, planMerge, removeDeleted } from "./merge_plan.ts";
import { Names } from "./names.ts";

/**
 * The overlay never looks at these again, and a program that still reads one keeps its inode. A file
 * that another has replaced leaves a gap in the disk copy, so it goes only as a last resort.
 */
export function freeDeletedFiles(
  record: PinRecord,
  { directory, store }: Disk,
  catalog: LogCatalog,
  which: "deleted" | "replaced too",
  tick: Tick,
): void {
  const snapshot = new Names(catalog).snapshot(tick);
  const plan = planMerge(
    directory,
    snapshot,
    { sealedAtNs: BigInt(record.sealedAtNs!) },
    tick,
  );
  for (const { path, node } of which === "deleted" ? snapshot.entries : []) {
    if (node.kind !== "whiteout") plan.deleted.delete(path);
  }
  if (plan.deletedBytes === 0 || plan.deleted.size === 0) return;
  const commit = (diskDigests: DiskDigests | undefined) =>
    catalog.transaction(() => {
      using update = new LogUpdate(store, catalog, tick);
      update.commit(diskDigests);
    });
  commit(undefined); // after a power cut from here on, the disk copy's changes are no conflict
  removeDeleted(directory, plan, tick);
  syncFilesystem(store);
  commit(digestDiskCopy(directory, snapshot, tick));
}
