// What a pin showed at its last checkpoint, by path alone.
import { PackedMap, textCodec } from "../../base/packed_map.ts";
import { basename, type Path } from "../../base/path.ts";
import { naturalPlace, wantedSource } from "../checkpoint/merge_plan.ts";
import type { DiskList } from "../store/backup_view.ts";
import { entriesOfCopy, type Listing } from "../store/listing.ts";
import { child, type Node, parentOf, type Snapshot, TOP, UPPER } from "../store/snapshot.ts";

/** One path of the pin. Each directory comes before what it holds. */
export interface Wanted {
  path: Path;
  /** Absent if the pin has not changed it. */
  node?: Node;
  /** The path in the disk copy that it is made from. Null if it needs one that is not in the list. */
  source?: Path | null;
}

function needsSource({ kind, size, base, metacopy }: Node): boolean {
  return kind === "file" && size > 0 && (base !== undefined || metacopy === true);
}

export function wantedWithoutCheckpoint({ entries }: DiskList): Iterable<Wanted> {
  return entries.keys().map((path) => ({ path, source: path }));
}

export function wantedOfCopy(snapshot: Snapshot, listing: Listing): Iterable<Wanted> {
  return entriesOfCopy(snapshot).values().map(({ path, node }) => ({
    path,
    node,
    source: needsSource(node) ? listing.ofInode(node.inode)?.path ?? null : undefined,
  }));
}

/** Looks the layers up as the overlay did. */
export function* wantedOfOverlay(snapshot: Snapshot, list: DiskList): Generator<Wanted> {
  const byHandle = new PackedMap<string, Path>(textCodec());
  for (const [path, { handle }] of list.entries) if (handle) byHandle.set(handle, path);
  const changed = (path: Path, node: Node): Wanted => {
    if (!needsSource(node)) return { path, node };
    // The list does not vouch for a file that was changed behind the pin.
    const isAsPinned = BigInt(node.base?.ctimeNs ?? 0) <= BigInt(list.record.sealedAtNs ?? 0);
    const source = isAsPinned ? byHandle.get(node.base?.handle ?? node.origin ?? "") : undefined;
    return { path, node, source: source ?? null };
  };

  // `sources` leads from a directory's path in the pin to its path on the disk, and `places` leads
  // back.
  const sources = new PackedMap<Path, Path>(textCodec());
  const places = new PackedMap<Path, Path>(textCodec());
  for (const { path, node } of snapshot.entries) {
    if (node.kind !== "whiteout") yield changed(path, node);
    if (node.kind !== "directory") continue;
    const source = path === TOP ? TOP : wantedSource(node, naturalPlace(sources, path));
    if (source === undefined || list.entries.get(source)?.stamp !== "directory") continue;
    sources.set(path, source);
    places.set(source, path);
  }

  const linked = new PackedMap<string, number>();
  for (const [index, { handle }] of snapshot.linked.entries()) linked.set(handle, index);
  for (const [source, { stamp, handle }] of list.entries) {
    const parent = places.has(source) ? undefined : places.get(parentOf(source));
    if (parent === undefined) continue;
    const path = child(parent, basename(source));
    if (snapshot.table.has(child(UPPER, path))) continue;
    if (stamp === "directory") places.set(source, path);
    // A file with several names may have been changed through another.
    const index = handle ? linked.get(handle) : undefined;
    yield index === undefined ? { path, source } : changed(path, snapshot.linked.at(index).node);
  }
}
