type Column =
  | Uint8Array<ArrayBuffer>
  | Uint16Array<ArrayBuffer>
  | Uint32Array<ArrayBuffer>
  | Float64Array<ArrayBuffer>;

/** A table grows in large steps, since each step copies it and untouched pages take no RAM. */
const GROWTH = { factor: 8, rows: 1024 };

/** A longer copy. The original's memory is given up at once. */
export function resized<C extends Column>(column: C, length: number): C {
  // Not `transfer`, which would touch the new part: untouched pages take no RAM.
  const copy = new (column.constructor as new (length: number) => C)(length);
  copy.set(column);
  column.buffer.transfer(0);
  return copy;
}

/** Rows kept as one typed array per field, so that a million of them are not a million objects. */
export class Table<Columns extends Record<string, Column>> {
  length = 0;
  #capacity = 0;

  /** Growing replaces the arrays inside `columns`: hold on to none across an `append`. */
  constructor(readonly columns: Columns) {}

  /** Adds `count` rows of zeros, and returns the first one's number. */
  append(count: number = 1): number {
    const first = this.length;
    this.length += count;
    if (this.length > this.#capacity) {
      this.#reserve(Math.max(this.length, first * GROWTH.factor) + GROWTH.rows);
    }
    return first;
  }

  appendCopy(from: Table<Columns>, row: number): number {
    const copy = this.append();
    for (const key in this.columns) this.columns[key]![copy] = from.columns[key]![row]!;
    return copy;
  }

  #reserve(capacity: number): void {
    this.#capacity = capacity;
    for (const key in this.columns) this.columns[key] = resized(this.columns[key]!, this.#capacity);
  }

  /** The memory behind the rows, to send elsewhere or to fill from there. */
  sections(): Uint8Array<ArrayBuffer>[] {
    return Object.values(this.columns).map(({ buffer, BYTES_PER_ELEMENT: width }) =>
      new Uint8Array(buffer, 0, this.length * width)
    );
  }
}
