// A Map and a Set for hundreds of thousands of entries. Keys and values lie as bytes outside the
// JavaScript heap, where the same entries would take ten times the memory.
import { pathFromBytes } from "./path.ts";

/**
 * The bytes that `encode` returns, and those that `decode` is given, are valid only until the next
 * call.
 */
export interface Codec<V> {
  encode(value: V): Uint8Array;
  decode(bytes: Uint8Array): V;
}

/** A record's offset in its slab has to fit in the low 16 bits of its place. */
const SLAB_BYTES = 2 ** 16;
/** Most maps stay tiny, so the first slab and the first table are small, and both grow. */
const FIRST_SLAB_BYTES = 512;
const FIRST_ROWS = 16;
const DELETED = 2 ** 32 - 1;
const NO_BYTES = new Uint8Array(0);
const [encoder, decoder] = [new TextEncoder(), new TextDecoder()];
const scratch = new Uint8Array(4096);

function encodeText(text: string): Uint8Array {
  const { read, written } = encoder.encodeInto(text, scratch);
  return read === text.length ? scratch.subarray(0, written) : encoder.encode(text);
}

export function jsonCodec<V>(): Codec<V> {
  return {
    encode: (value) => encodeText(JSON.stringify(value)),
    decode: (bytes) => JSON.parse(decoder.decode(bytes)),
  };
}

export function textCodec<V extends string>(): Codec<V> {
  return { encode: encodeText, decode: (bytes) => decoder.decode(bytes) as V };
}

/** Each process seeds its hash anew, so that nobody can make names that all collide. */
const SEED = crypto.getRandomValues(new Int32Array(1))[0]!;

function mix(hash: number, byte: number): number {
  const product = Math.imul(hash ^ byte, 0x5bd1e995);
  return product ^ product >>> 15;
}

/** A length takes seven bits to a byte. Returns where it ends. */
function writeLength(slab: Uint8Array, at: number, length: number): number {
  for (; length >= 0x80; length >>>= 7) slab[at++] = length | 0x80;
  slab[at] = length;
  return at + 1;
}

/**
 * Keys have one byte to a character. Entries are in rows, in the order in which their keys came.
 * Once a key has been deleted, `set` and `sortedRows` may number the rows anew.
 */
export class PackedMap<K extends string, V> implements Iterable<[K, V]> {
  /** A record is the length of its key, that of its value, the key and the value. */
  #slabs: Uint8Array[] = [];
  #usedOfSlab = SLAB_BYTES;
  /** By row: the slab of its record times SLAB_BYTES, plus the record's offset. */
  #places = new Uint32Array(FIRST_ROWS);
  /** The hash table: a row plus one, or zero. */
  #slots = new Uint32Array(2 * FIRST_ROWS);
  #rows = 0;
  #size = 0;
  #liveBytes = 0;
  #deadBytes = 0;
  // `#pointAt` sets these to one record, so that a lookup allocates nothing.
  #slab: Uint8Array = NO_BYTES;
  #keyAt = 0;
  #valueAt = 0;
  #end = 0;

  constructor(readonly codec: Codec<V> = jsonCodec()) {}

  get size(): number {
    return this.#size;
  }

  #readLength(): number {
    for (let length = 0, shift = 0;; shift += 7) {
      const byte = this.#slab[this.#keyAt++]!;
      length |= (byte & 0x7f) << shift;
      if (byte < 0x80) return length;
    }
  }

  #pointAt(row: number, slabs = this.#slabs): void {
    const place = this.#places[row]!;
    this.#slab = slabs[place >>> 16]!;
    this.#keyAt = place & 0xffff;
    const [keyBytes, valueBytes] = [this.#readLength(), this.#readLength()];
    this.#valueAt = this.#keyAt + keyBytes;
    this.#end = this.#valueAt + valueBytes;
  }

  /** The slot that has the key, or else the empty one where it belongs. */
  #slotOf(key: string): number {
    let hash = SEED;
    for (let i = 0; i < key.length; i++) hash = mix(hash, key.charCodeAt(i));
    for (const mask = this.#slots.length - 1;; hash++) {
      const row = this.#slots[hash & mask]! - 1;
      if (row < 0) return hash & mask;
      if (this.#places[row] === DELETED) continue;
      this.#pointAt(row);
      if (this.#valueAt - this.#keyAt !== key.length) continue;
      let i = key.length - 1;
      while (i >= 0 && this.#slab[this.#keyAt + i] === key.charCodeAt(i)) i--;
      if (i < 0) return hash & mask;
    }
  }

  /** Makes a record for `row`, and points at it as `#pointAt` does. */
  #allocate(row: number, keyBytes: number, valueBytes: number): void {
    const mostBytes = 10 + keyBytes + valueBytes;
    const lastBytes = Math.min(this.#slabs.at(-1)?.length ?? 0, SLAB_BYTES);
    if (this.#usedOfSlab + mostBytes > lastBytes) {
      const usualBytes = Math.min(4 * lastBytes + FIRST_SLAB_BYTES, SLAB_BYTES);
      this.#slabs.push(new Uint8Array(Math.max(mostBytes, usualBytes)));
      this.#usedOfSlab = 0;
    }
    const slab = this.#slabs.at(-1)!;
    this.#places[row] = (this.#slabs.length - 1) * SLAB_BYTES + this.#usedOfSlab;
    writeLength(slab, writeLength(slab, this.#usedOfSlab, keyBytes), valueBytes);
    this.#pointAt(row);
    this.#usedOfSlab = this.#end;
  }

  /** Drops the rows of deleted keys, and leaves room for more. */
  #renumber(): void {
    const old = this.#places.subarray(0, this.#rows);
    const capacity = 2 ** Math.ceil(Math.log2(Math.max(1.5 * this.#size, FIRST_ROWS)));
    [this.#places, this.#slots] = [new Uint32Array(capacity), new Uint32Array(2 * capacity)];
    this.#rows = 0;
    for (const place of old) if (place !== DELETED) this.#places[this.#rows++] = place;
    for (let row = 0, mask = this.#slots.length - 1; row < this.#rows; row++) {
      this.#pointAt(row);
      let hash = SEED;
      for (let at = this.#keyAt; at < this.#valueAt; at++) hash = mix(hash, this.#slab[at]!);
      while (this.#slots[hash & mask] !== 0) hash++;
      this.#slots[hash & mask] = row + 1;
    }
  }

  /** Counts the record that is pointed at as garbage. */
  #retire(): void {
    this.#liveBytes -= this.#end - this.#keyAt;
    this.#deadBytes += this.#end - this.#keyAt;
  }

  #dropGarbage(): void {
    const old = this.#slabs;
    [this.#slabs, this.#usedOfSlab, this.#deadBytes] = [[], SLAB_BYTES, 0];
    for (const row of this.rows()) {
      this.#pointAt(row, old);
      const record = this.#slab.subarray(this.#keyAt, this.#end);
      this.#allocate(row, this.#valueAt - this.#keyAt, this.#end - this.#valueAt);
      this.#slab.set(record, this.#keyAt);
    }
  }

  /** Returns -1 if there is no such key. */
  rowOf(key: K): number {
    return this.#slots[this.#slotOf(key)]! - 1;
  }

  has(key: K): boolean {
    return this.rowOf(key) >= 0;
  }

  /** Returns a copy of the value: changing that changes nothing here. */
  get(key: K): V | undefined {
    const row = this.rowOf(key);
    return row < 0 ? undefined : this.valueAt(row);
  }

  /** Returns the key's row. */
  set(key: K, value: V): number {
    if (this.#deadBytes > this.#liveBytes / 2 + SLAB_BYTES) this.#dropGarbage();
    if (this.#rows === this.#places.length) this.#renumber();
    const bytes = this.codec.encode(value);
    const slot = this.#slotOf(key);
    let row = this.#slots[slot]! - 1;
    if (row < 0 || this.#end - this.#valueAt !== bytes.length) {
      if (row >= 0) this.#retire();
      else {
        row = this.#rows++;
        this.#slots[slot] = row + 1;
        this.#size++;
      }
      this.#allocate(row, key.length, bytes.length);
      this.#liveBytes += key.length + bytes.length;
      for (let i = 0; i < key.length; i++) this.#slab[this.#keyAt + i] = key.charCodeAt(i);
    }
    this.#slab.set(bytes, this.#valueAt);
    return row;
  }

  delete(key: K): boolean {
    const row = this.rowOf(key);
    if (row < 0) return false;
    this.#retire();
    this.#places[row] = DELETED;
    this.#size--;
    return true;
  }

  keyAt(row: number): K {
    this.#pointAt(row);
    return pathFromBytes(this.#slab.subarray(this.#keyAt, this.#valueAt)) as string as K;
  }

  valueAt(row: number): V {
    this.#pointAt(row);
    return this.codec.decode(this.#slab.subarray(this.#valueAt, this.#end));
  }

  /** While this runs, keys may be deleted or added, but not both. */
  *rows(): Generator<number> {
    for (let row = 0; row < this.#rows; row++) if (this.#places[row] !== DELETED) yield row;
  }

  /** The rows in the bytewise order of their keys. They last until a key is next deleted. */
  sortedRows(): Uint32Array {
    if (this.#rows > this.#size) this.#renumber();
    const rows = new Uint32Array(this.#size).map((_, row) => row);
    return rows.sort((first, second) => {
      this.#pointAt(first);
      const [slab, start, length] = [this.#slab, this.#keyAt, this.#valueAt - this.#keyAt];
      this.#pointAt(second);
      const otherLength = this.#valueAt - this.#keyAt;
      for (let i = 0; i < length && i < otherLength; i++) {
        const difference = slab[start + i]! - this.#slab[this.#keyAt + i]!;
        if (difference !== 0) return difference;
      }
      return length - otherLength;
    });
  }

  keys(): IteratorObject<K> {
    return this.rows().map((row) => this.keyAt(row));
  }

  values(): IteratorObject<V> {
    return this.rows().map((row) => this.valueAt(row));
  }

  entries(): IteratorObject<[K, V]> {
    return this.rows().map((row) => [this.keyAt(row), this.valueAt(row)]);
  }

  [Symbol.iterator](): Iterator<[K, V]> {
    return this.entries();
  }
}

const NO_VALUE: Codec<undefined> = { encode: () => NO_BYTES, decode: () => undefined };

export class PackedSet<K extends string = string> extends PackedMap<K, undefined> {
  constructor(keys: Iterable<K> = []) {
    super(NO_VALUE);
    for (const key of keys) this.add(key);
  }

  /** Returns whether the key is new. */
  add(key: K): boolean {
    const { size } = this;
    this.set(key, undefined);
    return this.size > size;
  }
}

export class PackedList<V> implements Iterable<V> {
  readonly #items: PackedMap<string, V>;

  constructor(codec: Codec<V> = jsonCodec(), items: Iterable<V> = []) {
    this.#items = new PackedMap(codec);
    for (const item of items) this.push(item);
  }

  get length(): number {
    return this.#items.size;
  }

  push(item: V): void {
    this.#items.set(this.length.toString(36), item);
  }

  at(index: number): V {
    return this.#items.valueAt(index);
  }

  values(): IteratorObject<V> {
    return this.#items.values();
  }

  *reversed(): Generator<V> {
    for (let index = this.length - 1; index >= 0; index--) yield this.at(index);
  }

  [Symbol.iterator](): Iterator<V> {
    return this.values();
  }
}
