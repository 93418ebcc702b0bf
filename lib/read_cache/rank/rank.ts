import { InodeIndex } from "../scan/inode_index.ts";
import { FLAG, type Inventory } from "../scan/inventory.ts";
import { comparePaths } from "../scan/path_order.ts";

/** File numbers, best first. */
export type Order = Uint32Array<ArrayBuffer>;

/** A sort key has 32 bits: the tier takes 8, and the size the rest. */
const SIZE_BITS = 24;

/** The whole order: tier, then smaller, then newer, then path. */
function rankComparator(inventory: Inventory): (a: number, b: number) => number {
  const { tier, size, mtime } = inventory.files;
  return (a, b) =>
    tier[a]! - tier[b]! || size[a]! - size[b]! || mtime[b]! - mtime[a]! ||
    comparePaths(inventory, a, b);
}

/** Ranks every file. `onProgress` hears how many more have found their place. */
export function rank(inventory: Inventory, onProgress: (files: number) => void): Order {
  // A native sort of packed keys does most of the work. The comparator only settles their ties.
  const { tier, size } = inventory.files;
  const count = inventory.fileCount;
  const halves = new Uint32Array(count * 2);
  for (let file = 0; file < count; file++) {
    halves[file * 2] = file;
    halves[file * 2 + 1] = tier[file]! << SIZE_BITS | Math.min(size[file]!, 2 ** SIZE_BITS - 1);
  }
  new BigUint64Array(halves.buffer).sort();

  const order = new Uint32Array(count);
  const compare = rankComparator(inventory);
  for (let start = 0, end = 0; start < count; start = end) {
    const tied: number[] = [];
    for (; end < count && halves[end * 2 + 1] === halves[start * 2 + 1]; end++) {
      tied.push(halves[end * 2]!);
    }
    order.set(tied.sort(compare), start);
    onProgress(tied.length);
  }
  return order;
}

/** Flags every name of a file but its best-ranked one. */
export function markAliases(inventory: Inventory): void {
  const index = new InodeIndex(inventory);
  const compare = rankComparator(inventory);
  for (let file = 0; file < inventory.fileCount; file++) {
    if (index.add(file)) continue;
    const other = index.find(inventory.identityOf(file))!;
    const worse = compare(file, other) < 0 ? other : file;
    inventory.files.flags[worse]! |= FLAG.alias;
    if (worse === other) index.add(file);
  }
}

/** The order once `moved` files, changed or new, have found their places. */
export function rerank(inventory: Inventory, order: Order, moved: ReadonlySet<number>): Order {
  const compare = rankComparator(inventory);
  const isMoved = new Uint8Array(inventory.fileCount);
  for (const file of moved) isMoved[file] = 1;
  const result = new Uint32Array(order.length + moved.size);
  let end = 0;
  for (let i = 0; i < order.length; i++) if (!isMoved[order[i]!]) result[end++] = order[i]!;
  const length = end + moved.size;
  // Worst first, so that each stretch of the others shifts only once.
  let waiting = moved.size;
  for (const file of [...moved].sort(compare).reverse()) {
    let low = 0;
    for (let high = end; low < high;) {
      const middle = (low + high) >>> 1;
      if (compare(result[middle]!, file) < 0) low = middle + 1;
      else high = middle;
    }
    result.copyWithin(low + waiting, low, end);
    result[low + --waiting] = file;
    end = low;
  }
  return result.subarray(0, length);
}
