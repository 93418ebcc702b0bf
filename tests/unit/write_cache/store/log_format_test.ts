// Logs that no writer made, with checksums that are right. LOG_FUZZ_RUNS=N tries more of them.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { crc32, zstdCompressSync } from "node:zlib";
import fc from "fast-check";
import { UnreadableFile } from "../../../../lib/base/stored.ts";
import { MiB } from "../../../../lib/base/units.ts";
import { O, open, openAt } from "../../../../lib/linux/fd.ts";
import { AS_DIRECTORY } from "../../../../lib/linux/files/beneath.ts";
import { indexChecksum, LOG, MAGIC } from "../../../../lib/write_cache/store/log_format.ts";
import { readLog, readPayload } from "../../../../lib/write_cache/store/log_reader.ts";
import { PAGE } from "../../../../lib/write_cache/store/pages.ts";
import { digestOf } from "../../../../lib/write_cache/store/snapshot.ts";
import { test } from "../../../support/rig.ts";

const zstd = (data) => zstdCompressSync(Buffer.from(data));
const TWO_PAGES = zstd(Buffer.alloc(2 * PAGE, 1));

/** The indexes of one sound checkpoint. */
function soundIndexes() {
  const node = (kind, inode, more) => ({
    ...{ kind, inode, uid: 0, gid: 0, mode: 0o700, size: 3 * PAGE, xattrs: { "user.a": "b" } },
    ...{ atimeNs: "1", mtimeNs: "2", ctimeNs: "3", ...more },
  });
  const base = { handle: "0a0b", ctimeNs: "1", size: PAGE };
  const changed = [
    { path: "upper", node: node("directory", "1") },
    { path: "upper/file", node: node("file", "2", { content: 1, origin: "0a0b", base, flags: 0 }) },
    { path: "upper/link", node: node("symlink", "3", { target: "file" }) },
    { path: `work/index/00fb${"01".repeat(27)}`, node: node("file", "2", { content: 1 }) },
  ];
  const runs = [{ page: 0, count: 2, hole: false }, { page: 2, count: 1, hole: true }];
  return [
    { runs: runs.map((run) => ({ content: 1, ...run })) },
    { removed: ["upper/gone"], changed, continues: true },
    { removed: [], changed: [], epoch: 1, gaps: [[1, 2]], entriesFrom: 0, basis: { all: "" } },
  ].map((index) => ({ start: PAGE, attempt: 1, ...index }));
}

/** An index that is a Buffer goes into the log as it is. */
function logOf(indexes, payload = TWO_PAGES) {
  let log = Buffer.from('{"version":3,"id":"id"}\n'.padEnd(PAGE, "\0"));
  for (const [number, index] of indexes.entries()) {
    const own = number === 0 ? payload : Buffer.alloc(0);
    const json = () => JSON.stringify({ checksum: crc32(own), ...index });
    const packed = Buffer.isBuffer(index) ? index : zstd(json());
    const checksum = indexChecksum("id", log.length, own.length, packed);
    const header = Uint32Array.of(MAGIC, packed.length, own.length, checksum);
    log = Buffer.concat([log, new Uint8Array(header.buffer), packed, own]);
  }
  return log;
}

/** Reads all that a merge would. Returns how many steps that took, or "refused". */
function read(rig, log, size = log.length) {
  Deno.writeFileSync(rig.path(LOG), log);
  Deno.truncateSync(rig.path(LOG), size);
  using store = open(rig.directory, AS_DIRECTORY);
  using file = openAt(store, LOG, O.RDONLY);
  let steps = 0;
  try {
    const { snapshot, frames } = readLog(store, () => steps++);
    digestOf(snapshot);
    for (const { handle } of snapshot.linked) assert.match(handle, /^[0-9a-f]+$/);
    for (const { path } of snapshot.entries) assert.doesNotMatch(path, /^\/|(^|\/)\.\.(\/|$)/);
    for (const frame of frames) {
      const { length } = readPayload(file, frame);
      assert.ok(frame.runs.every(({ hole, at, count }) => hole || (at + count) * PAGE <= length));
    }
    return steps;
  } catch (error) {
    if (!(error instanceof UnreadableFile)) throw error;
    return "refused";
  }
}

/** Each value in a tree of JSON, as its holder and its key. */
function placesIn(holder) {
  return Object.entries(holder).flatMap(([key, value]) => [
    [holder, key],
    ...typeof value === "object" ? placesIn(value) : [],
  ]);
}

const awkward = fc.oneof(
  fc.constantFrom(-1, 0, 0.5, 3, PAGE, 2 ** 31, 2 ** 32, 2 ** 52, 1e308, undefined, null, true),
  fc.constantFrom("", "-1", "9".repeat(5000), "ab".repeat(300), "symlink", "whiteout", "directory"),
  fc.constantFrom(
    "upper",
    "upper/..",
    "upper//etc",
    "upper/link/x",
    "work/index/zz",
    "upper/\u012f",
  ),
  fc.jsonValue({ maxDepth: 2 }),
);
const seeded = { seed: 5, numRuns: Number(Deno.env.get("LOG_FUZZ_RUNS") ?? 300) };

test("a log with any values in its fields is read or refused", (rig) => {
  assert.notEqual(read(rig, logOf(soundIndexes())), "refused");
  const edits = fc.array(fc.tuple(fc.nat(), awkward), { minLength: 1, maxLength: 3 });
  const property = fc.property(edits, (edits) => {
    const indexes = soundIndexes();
    const places = indexes.flatMap(placesIn);
    for (const [at, value] of edits) Reflect.set(...places[at % places.length], value);
    read(rig, logOf(indexes));
  });
  fc.assert(property, seeded);
});

test("so is one with any bytes changed, or cut off anywhere", (rig) => {
  const edits = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 4 });
  const property = fc.property(edits, fc.boolean(), fc.nat(), (edits, isCut, length) => {
    const log = logOf(soundIndexes());
    for (const [at, byte] of edits) log[at % 8 ? PAGE + at % (log.length - PAGE) : at % 24] = byte;
    read(rig, log, isCut ? length % log.length : log.length);
  });
  fc.assert(property, seeded);
});

test("a log that would take all memory or time is refused", (rig) => {
  const [pages, entries, commit] = soundIndexes();
  entries.changed[1].node.size = 2 ** 52;
  const endlessHole = { ...pages, runs: [{ content: 1, page: 0, count: 2 ** 40, hole: true }] };
  const logs = [
    logOf([endlessHole, entries, commit]),
    logOf([pages, entries, commit], zstd(Buffer.alloc(20 * MiB))),
    logOf([pages, zstd(JSON.stringify(entries).padEnd(20 * MiB)), commit]),
    logOf([pages, zstd("[".repeat(MiB)), commit]),
    logOf([pages, Buffer.from("no zstd"), commit]),
  ];
  for (const log of logs) assert.equal(read(rig, log), "refused");
});

test("a hole of a terabyte is not read", (rig) => {
  assert.ok(read(rig, logOf(soundIndexes()), 2 ** 40) < 20);
});

test("frames of two attempts at a checkpoint do not make one", (rig) => {
  const [pages, ...rest] = soundIndexes();
  assert.equal(read(rig, logOf([{ ...pages, attempt: 2 }, ...rest])), "refused");
});
