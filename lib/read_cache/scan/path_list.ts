import { join, type Path, PATH_MAX, pathBytes } from "../../base/path.ts";
import { Table } from "../../base/table.ts";
import type { Inventory } from "./inventory.ts";

/** This is four times what a pipe holds, so writing costs few calls. */
const BLOCK_BYTES = 256 * 1024;
const LONGEST_NAME_BYTES = 4096;

function withSlash(directory: Path): Path {
  return join(directory, "");
}

/** The directories' paths end to end, and their bounds. Very long ones, which add up fast, are left out. */
function spellDirectories(inventory: Inventory): { bytes: Uint8Array; bounds: Uint32Array } {
  const text = new Table({ bytes: new Uint8Array() });
  const bounds = new Uint32Array(inventory.directoryCount + 1);
  inventory.forEachDirectory((directory, path) => {
    const prefix = path.length < PATH_MAX ? withSlash(path) : "";
    const at = text.append(prefix.length);
    const { bytes } = text.columns;
    for (let i = 0; i < prefix.length; i++) bytes[at + i] = prefix.charCodeAt(i);
    bounds[directory + 1] = text.length;
  });
  return { bytes: text.columns.bytes, bounds };
}

/** Spells out many files' paths, each ended by NUL, in blocks. Each block is reused for the next. */
export function* pathBlocks(inventory: Inventory, list: Uint32Array): Generator<Uint8Array> {
  const { files, names: { bytes: names } } = inventory;
  const { bytes, bounds } = spellDirectories(inventory);
  let block = new Uint8Array(BLOCK_BYTES);
  let length = 0;
  for (let i = 0; i < list.length; i++) {
    const directory = files.directory[list[i]!]!;
    let prefix = bytes.subarray(bounds[directory], bounds[directory + 1]);
    if (prefix.length === 0) prefix = pathBytes(withSlash(inventory.directoryPath(directory)));
    const mostBytes = prefix.length + LONGEST_NAME_BYTES;
    if (length + mostBytes > block.length) {
      yield block.subarray(0, length);
      length = 0;
      if (mostBytes > block.length) block = new Uint8Array(mostBytes);
    }
    block.set(prefix, length);
    length += prefix.length;
    for (let at = files.name[list[i]!]!; (block[length++] = names[at]!) !== 0; at++);
  }
  yield block.subarray(0, length);
}
