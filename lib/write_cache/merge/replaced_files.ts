// On a full disk, keeping a file that the pin has replaced for as long as the new one is only in RAM.
import { sum } from "../../base/numbers.ts";
import { PackedSet } from "../../base/packed_map.ts";
import type { Path } from "../../base/path.ts";
import { hasErrno } from "../../linux/libc.ts";
import type { Entry } from "../store/snapshot.ts";
import type { SavedData } from "./saved_state.ts";

/**
 * Chooses the `replacements` whose old files the merge has room to keep: all, or else the smaller ones.
 * `bytesAt` gives the room of a file that the merge would delete, and `check` throws if the merge does
 * not fit without so many bytes.
 */
export function chooseReplacedToKeep(
  { replacements }: SavedData,
  entries: Iterable<Entry>,
  bytesAt: (path: Path) => number | undefined,
  check: (sparedBytes: number) => void,
): PackedSet {
  const found: { inode: string; bytes: number }[] = [];
  for (const { path, node: { inode } } of replacements.size > 0 ? entries : []) {
    const bytes = replacements.has(inode) ? bytesAt(path) : undefined;
    if (bytes !== undefined) found.push({ inode, bytes });
  }
  found.sort((a, b) => a.bytes - b.bytes);
  for (;; found.length = Math.floor(found.length / 2)) {
    try {
      check(sum(found.map(({ bytes }) => bytes)));
      return new PackedSet(found.map(({ inode }) => inode));
    } catch (error) {
      if (found.length === 0 || !hasErrno(error, "ENOSPC", "EDQUOT")) throw error;
    }
  }
}
