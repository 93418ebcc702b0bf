// Reading the store of release 0.1.0: a manifest, one whole file for each changed one, and a patch
// for those files that a crash may have left half applied.
import * as v from "valibot";
import { Failure } from "../../base/errors.ts";
import type { Path } from "../../base/path.ts";
import { pathSchema } from "../../base/stored.ts";
import { KiB } from "../../base/units.ts";
import { type Fd, O, openAt } from "../../linux/fd.ts";
import { ensureDirectoryAt, openBeneath, statIfThere } from "../../linux/files/beneath.ts";
import { punchHole, truncate, writeAt } from "../../linux/files/extents.ts";
import { unless } from "../../linux/libc.ts";
import type { Tick } from "./context.ts";
import type { DiskDigests } from "./log_format.ts";
import { xattrsSchema } from "./node.ts";
import { loadSnapshot, type Snapshot, STORED_SNAPSHOT } from "./snapshot.ts";
import { readFromStore } from "./stored_files.ts";

export const OBJECTS = "objects" as Path;
const MANIFEST = "checkpoint.json" as Path;
const PATCH_PREFIX = "patch.";
const BLOCK_BYTES = 64 * KiB;

const SCHEMA = v.object({
  generation: v.string(),
  snapshot: STORED_SNAPSHOT,
  /** By inode. */
  contents: v.record(v.string(), v.object({ object: pathSchema, size: v.number() })),
  /** New bytes for blocks of objects. With a length of 0, the block becomes a hole. */
  patches: v.array(
    v.object({
      object: pathSchema,
      block: v.number(),
      patchOffset: v.number(),
      length: v.number(),
    }),
  ),
  /** By inode: attributes of the disk's file that the RAM area could not hold. */
  inherited: v.record(v.string(), xattrsSchema),
  basis: v.string(),
});
type Manifest = v.InferOutput<typeof SCHEMA>;

/** Brings the objects to exactly what the manifest says. Can be repeated. */
function applyPatches(store: Fd, { generation, patches, contents }: Manifest, tick: Tick): void {
  using objects = ensureDirectoryAt(store, OBJECTS);
  using patchFile = unless(
    ["ENOENT"],
    () => openAt(store, PATCH_PREFIX + generation as Path, O.RDONLY),
  );
  for (const { object, block, patchOffset, length } of patchFile ? patches : []) {
    const bytes = new Uint8Array(length);
    if (patchFile!.readAt(bytes, patchOffset) < length) {
      throw new Failure("its patch file is cut short");
    }
    using file = openBeneath(objects, object, O.WRONLY);
    if (length > 0) writeAt(file, bytes, block * BLOCK_BYTES);
    else punchHole(file, block * BLOCK_BYTES, BLOCK_BYTES);
    tick();
  }
  for (const { object, size } of Object.values(contents)) {
    if (statIfThere(objects, object)?.size === size) continue;
    using file = openBeneath(objects, object, O.WRONLY);
    truncate(file, size);
  }
}

/** Without `tick` the objects are left as they are: a merge has begun to move them. */
export function readFormat1(
  store: Fd,
  tick?: Tick,
): { snapshot: Snapshot; diskDigests: DiskDigests } | undefined {
  const manifest = readFromStore(store, MANIFEST, { versions: [1], schema: SCHEMA });
  if (manifest === undefined) return undefined;
  if (tick) applyPatches(store, manifest, tick);
  const { snapshot, contents, inherited, basis } = manifest;
  for (const { node } of [...snapshot.entries, ...snapshot.linked]) {
    node.object = contents[node.inode]?.object;
    node.xattrs = { ...inherited[node.inode], ...node.xattrs };
  }
  return { snapshot: loadSnapshot(snapshot), diskDigests: { all: basis } };
}
