// The list of pins to recover: one durable file each, in the state directory.
import * as v from "valibot";
import { Failure } from "../../base/errors.ts";
import { dirname, join, type Path } from "../../base/path.ts";
import { pathSchema } from "../../base/stored.ts";
import { MiB } from "../../base/units.ts";
import type { Locations } from "../../config/locations.ts";
import { open } from "../../linux/fd.ts";
import { AS_DIRECTORY } from "../../linux/files/beneath.ts";
import { readEntries } from "../../linux/files/directory.ts";
import { ensureDirectory, exists, removeFile, syncDirectory } from "../../linux/files/fs.ts";
import { unless } from "../../linux/libc.ts";
import { handleSchema, integerText, readStored, writeStored } from "./stored_files.ts";

export const RECORD = v.object({
  /** Raised when the store gets anything that an earlier release cannot read. */
  version: v.number(),
  id: v.pipe(v.string(), v.regex(/^[0-9a-f]{16}$/)),
  phase: v.picklist(["starting", "pinned", "detaching", "placing", "done"]),
  path: pathSchema,
  origin: v.picklist(["manual", "configured", "automatic"]),
  pinnedAtEpoch: v.number(),
  /** The time between checkpoints, if `pin --interval` gave one and did not save it. */
  intervalSeconds: v.optional(v.number()),
  /** Nothing in it is ever saved. */
  scratch: v.optional(v.boolean()),
  /** The subdirectories that stay on the disk, by their paths from the top of the disk copy. */
  except: v.optional(v.array(pathSchema)),
  /** For each of them, the directory of the upper layer on which it is bound. */
  placeholders: v.optional(v.array(v.object({ inode: v.number(), handle: handleSchema }))),
  /** Only for a copy pin. `filesystem` is the type of the disk's. */
  copy: v.optional(v.object({ isFile: v.boolean(), filesystem: v.string() })),
  /** Absent where the filesystem has no handles. */
  directoryHandle: v.optional(handleSchema),
  /** Without a handle, this keeps another user's directory from passing for it. */
  ownerUid: v.optional(v.number()),
  /** Tells the directory from what the same handle names on another filesystem. */
  directoryBirthNs: v.optional(integerText),
  /** The directory that holds the store: an ancestor of `path`, or `path` itself. */
  home: pathSchema,
  storeIsInside: v.boolean(),
  storeName: pathSchema,
  storeHandle: v.optional(handleSchema),
  storeBirthNs: v.optional(integerText),
  /** When the store was last found to have been removed, and was made again. */
  storeRemadeAtEpoch: v.optional(v.number()),
  /** Access and modification time to give the directory when a store inside it has gone. */
  timesNs: v.optional(v.tuple([integerText, integerText])),
  /** A file on the disk with a later ctime was changed behind the overlay's back. */
  sealedAtNs: v.optional(integerText),
  /** The digest of the upper layer before anything was written to it. */
  digestWhenPinned: v.optional(v.string()),
  /** How many frames of the log a merge has written for good. */
  framesDone: v.optional(v.number()),
});
export type PinRecord = v.InferOutput<typeof RECORD>;

export function randomName(): string {
  return crypto.getRandomValues(new Uint8Array(8)).toHex();
}

export function newStoreName(): Path {
  return `.ramcache-${randomName()}` as Path;
}

function recordDirectory(locations: Locations): Path {
  return join(locations.stateDirectory, "pins");
}

export function recordFile(locations: Locations, id: string): Path {
  return join(recordDirectory(locations), `${id}.json`);
}

export function readRecord(file: Path): PinRecord | undefined {
  return readStored(file, { versions: [1, 2, 3], schema: RECORD, maxBytes: MiB });
}

function listNames(locations: Locations): Path[] {
  using directory = unless(["ENOENT"], () => open(recordDirectory(locations), AS_DIRECTORY));
  return directory ? readEntries(directory).map(({ name }) => name) : [];
}

/** In the order of their paths. */
export function readRecords(locations: Locations): { records: PinRecord[]; unreadable: Failure[] } {
  const records: PinRecord[] = [];
  const unreadable: Failure[] = [];
  for (const name of listNames(locations).filter((name) => name.endsWith(".json"))) {
    try {
      const record = readRecord(join(recordDirectory(locations), name));
      if (record) records.push(record);
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      unreadable.push(error);
    }
  }
  return { records: records.sort((a, b) => a.path < b.path ? -1 : 1), unreadable };
}

export function createRecord(locations: Locations, record: PinRecord): void {
  const directory = recordDirectory(locations);
  const isFirst = !exists(directory);
  ensureDirectory(locations.stateDirectory);
  ensureDirectory(directory, 0o700);
  // Either directory may be new, and the record is only as durable as the way to it.
  for (let above = directory; isFirst && above !== "/";) {
    above = dirname(above);
    unless(["EINVAL", "EROFS"], () => syncDirectory(above));
  }
  writeStored(recordFile(locations, record.id), record);
}

/** Changes `record` once the change is durable. */
export function updateRecord(
  locations: Locations,
  record: PinRecord,
  change: Partial<PinRecord>,
): void {
  writeStored(recordFile(locations, record.id), { ...record, ...change });
  Object.assign(record, change);
}

/** A command that was killed as it changed a record may have left it visible, but not yet durable. */
export function flushRecord(locations: Locations, id: string): void {
  using file = open(recordFile(locations, id));
  file.sync();
  syncDirectory(recordDirectory(locations));
}

/** Its drafts go too, in case one could not be removed when the operation began. */
export function removeRecord(locations: Locations, id: string): void {
  for (const draft of listDraftRecords(locations)) if (draft.id === id) removeFile(draft.file);
  removeFile(recordFile(locations, id));
  syncDirectory(recordDirectory(locations));
}

/** The temporary files of records. Each was left by a kill, unless its writer is still at work. */
export function listDraftRecords(locations: Locations): { id: string; file: Path }[] {
  return listNames(locations).flatMap((name) => {
    const id = /^\.([0-9a-f]{16})\..*\.tmp$/.exec(name)?.[1];
    return id ? { id, file: join(recordDirectory(locations), name) } : [];
  });
}
