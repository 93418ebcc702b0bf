// Ending a pin that is no longer mounted: from its RAM if that is still there, or else from its store.
import { Failure } from "../base/errors.ts";
import { quote } from "../base/escape.ts";
import { dirname } from "../base/path.ts";
import type { Locations } from "../config/locations.ts";
import { viewedPin } from "../config/pin_names.ts";
import { type Fd, O } from "../linux/fd.ts";
import { openExactly } from "../linux/files/resolve.ts";
import { fstat, identityOf } from "../linux/files/stat.ts";
import { mountHolding, readMounts } from "../linux/mounts/mount_table.ts";
import { listMountNamespaces } from "../linux/mounts/namespaces.ts";
import { checkpoint } from "./checkpoint/checkpoint.ts";
import { Busy, diskUsers, waitForUsers } from "./checks/busy_processes.ts";
import { busyNamespace } from "./checks/other_mounts.ts";
import { ended, type Outcome } from "./outcome.ts";
import { explainingFailure, type PinState } from "./pin_state.ts";
import { hasFailedAWrite } from "./ram_disk/write_errors.ts";
import { type KeepOut, recoverFromStore } from "./recover_from_store.ts";
import type { Context } from "./store/context.ts";
import { openDisk } from "./store/disk.ts";
import { openLiveDisk } from "./store/live_pin.ts";
import { findAreaHolding, hasLayers, isMountPoint, ramPaths } from "./store/ram_area.ts";
import type { PinRecord } from "./store/records.ts";
import { keepFailedPin, writeBackDetached } from "./unpin.ts";
import { tryWithBarrier } from "./view/barrier_tries.ts";
import { isMountOf, mountsOf, MountStack } from "./view/mount_stack.ts";
import { openLowerLayer } from "./view/overlay.ts";
import { createView } from "./view/view.ts";

/** Runs `action` with newcomers waiting at a barrier, and nobody else inside the disk copy. */
function behindBarrier<T>(record: PinRecord, directory: Fd, action: (stack: MountStack) => T): T {
  using stack = new MountStack(record);
  const wasCovered = mountsOf(record).length > 0;
  const mounts = readMounts().filter((mount) => !isMountOf(record, mount));
  const users = diskUsers(record.path, fstat(directory).device, mountHolding(record.home, mounts));
  return tryWithBarrier(stack, (barrier, waitMs) => {
    if (wasCovered) stack.cover(barrier);
    else {
      using visible = openExactly(record.path, O.PATH);
      if (identityOf(fstat(visible)) !== identityOf(fstat(directory))) {
        throw new Busy(
          "something else is in its place",
          true,
          [],
          "Move or unmount that, and try again",
        );
      }
      stack.coverDirectory(barrier, visible);
    }
    try {
      if (!wasCovered) waitForUsers(users, waitMs);
      return action(stack);
    } catch (error) {
      if (!wasCovered && (error instanceof Busy || record.phase === "pinned")) stack.uncover();
      throw error;
    }
  });
}

/** The view has gone but the RAM has not: nothing is lost. */
function recoverFromRam(context: Context, record: PinRecord): Outcome {
  const { locations } = context;
  using disk = openLiveDisk(locations, record);
  using lower = openLowerLayer(locations, record);
  const { options } = readMounts().find(({ id }) => id === fstat(lower).mountId)!;
  using view = createView(locations, record, lower, options);
  if (view === undefined) {
    if (hasFailedAWrite(ramPaths(locations, record.id))) keepFailedPin(context, record, disk);
    checkpoint(context, record, disk);
    refuseOtherNamespaces(record);
    throw new Busy("it was unmounted lazily and is still in use; it has been checkpointed", true);
  }
  const kept = behindBarrier(
    record,
    disk.directory,
    (stack) => writeBackDetached(context, stack, disk, view),
  );
  return ended(record, kept);
}

function refuseOtherNamespaces(record: PinRecord): void {
  for (const namespace of listMountNamespaces()) {
    const mount = namespace.mounts.find((mount) => viewedPin(mount) === record.id);
    if (mount) throw busyNamespace(namespace, mount.point);
  }
}

/** The last checkpoint must not be merged while newer data is in RAM that is only out of our sight. */
function refuseRamElsewhere(locations: Locations, record: PinRecord): void {
  const { id, path, phase } = record;
  const elsewhere = hasLayers(locations, id) ? undefined : findAreaHolding(id);
  if (elsewhere) {
    throw new Failure(
      `Cannot recover ${quote(path)}: its data is in another RAM area. ` +
        `Try again with --runtime-dir ${quote(dirname(elsewhere))}`,
    );
  }
  if (phase === "pinned") refuseOtherNamespaces(record);
}

function recoverOwnStore(context: Context, record: PinRecord): Outcome {
  const { locations } = context;
  refuseRamElsewhere(locations, record);
  if (
    record.storeIsInside && !isMountPoint(ramPaths(locations, record.id).disk) &&
    mountsOf(record).length > 0
  ) {
    using stack = new MountStack(record);
    stack.uncover(); // there is no other way to the store
  }
  using disk = openDisk(locations, record);
  const keepOut: KeepOut = (action) => behindBarrier(record, disk.directory!, action);
  return recoverFromStore(context, record, disk, keepOut);
}

/** Ends a pin that is not mounted, with all that is left of its data on the disk. */
export function recoverPin(
  context: Context,
  record: PinRecord,
  state: Exclude<PinState, "mounted">,
): Outcome {
  const recover = state === "in-ram" ? recoverFromRam : recoverOwnStore;
  return explainingFailure(record, () => recover(context, record));
}
