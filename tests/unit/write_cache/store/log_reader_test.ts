import assert from "node:assert/strict";
import fc from "fast-check";
import { O, open, openAt } from "../../../../lib/linux/fd.ts";
import { AS_DIRECTORY } from "../../../../lib/linux/files/beneath.ts";
import { PageBuffer } from "../../../../lib/write_cache/checkpoint/page_buffer.ts";
import { LOG } from "../../../../lib/write_cache/store/log_format.ts";
import { readLog, readPayload } from "../../../../lib/write_cache/store/log_reader.ts";
import { LogWriter } from "../../../../lib/write_cache/store/log_writer.ts";
import { PAGE } from "../../../../lib/write_cache/store/pages.ts";
import { test } from "../../../support/rig.ts";

const PAGES = 12;
const tick = () => {};
const seeded = { seed: 11, numRuns: 25 };

/** Each page is filled with one byte, and 0 is a hole. */
const history = fc.array(
  fc.record({
    writes: fc.array(fc.tuple(fc.nat(1), fc.nat(PAGES - 1), fc.nat(3)), { maxLength: 20 }),
    sizes: fc.tuple(fc.nat(PAGES), fc.nat(PAGES)),
  }),
  { minLength: 2, maxLength: 5 },
);

function entry(content, pages) {
  const times = { atimeNs: "0", mtimeNs: "0", ctimeNs: "0" };
  const owner = { uid: 0, gid: 0, mode: 0o600, xattrs: {} };
  const node = { kind: "file", inode: `${content}`, size: pages * PAGE, content };
  return { path: `upper/${content}`, node: { ...node, ...times, ...owner } };
}

const TOP = { path: "upper", node: { ...entry(2, 0).node, kind: "directory" } };

/** Returns, for each checkpoint, where it ends and what the two files hold. */
function writeHistory(store, checkpoints) {
  const files = [0, 1].map(() => Array(PAGES).fill(0));
  let end;
  return checkpoints.map(({ writes, sizes }) => {
    using writer = new LogWriter(store, end);
    const buffer = new PageBuffer({
      newNumber: () => 1,
      write: (_, runs, pages) => writer.appendPages(runs, pages),
    });
    for (const [index, [content, page, byte]] of writes.entries()) {
      files[content][page] = byte;
      buffer.withdraw(1, content, page);
      buffer.put(content, page, byte ? new Uint8Array(PAGE).fill(byte) : undefined);
      if (index % 7 === 6) buffer.flush(tick);
    }
    buffer.flush(tick);
    end = writer.commit({
      changed: [TOP, ...sizes.map((pages, i) => entry(i, pages))],
      removed: [],
    });
    return { bytes: end.bytes, files: files.map((file, i) => file.slice(0, sizes[i])) };
  });
}

function readFiles(store) {
  const { snapshot, frames } = readLog(store, tick);
  const files = [...snapshot.entries].slice(1).map(({ node }) => Array(node.size / PAGE).fill(0));
  const written = new Set();
  using log = openAt(store, LOG, O.RDONLY);
  for (const frame of frames) {
    const payload = readPayload(log, frame);
    for (const { content, page, count, hole, at } of frame.runs) {
      for (let i = 0; i < count; i++) {
        assert.ok(!written.has(`${content} ${page + i}`), "a merge writes each page once");
        written.add(`${content} ${page + i}`);
        files[content][page + i] = hole ? 0 : payload[(at + i) * PAGE];
      }
    }
  }
  return files;
}

function logTest(name, body) {
  test(name, (rig) => {
    using store = open(rig.directory, AS_DIRECTORY);
    const property = fc.property(history, fc.nat(99), (checkpoints, percent) => {
      const saved = writeHistory(store, checkpoints);
      body({ store, saved, path: rig.path(LOG), share: percent / 100 });
    });
    fc.assert(property, seeded);
  });
}

logTest("a log gives back its last checkpoint", ({ store, saved }) => {
  assert.deepEqual(readFiles(store), saved.at(-1).files);
});

logTest("a torn checkpoint leaves the one before it", ({ store, saved, path, share }) => {
  const [before, bytes] = [saved.at(-2), Deno.readFileSync(path)];
  const used = bytes.findLastIndex((byte) => byte !== 0) - before.bytes;
  const at = before.bytes + Math.floor(share * used);
  Deno.writeFileSync(path, bytes.subarray(0, at));
  assert.deepEqual(readFiles(store), before.files);
  bytes[at] ^= 1;
  Deno.writeFileSync(path, bytes);
  assert.deepEqual(readFiles(store), before.files);
});

logTest("damage before the last checkpoint is named", ({ store, saved, path, share }) => {
  const bytes = Deno.readFileSync(path);
  const used = bytes.subarray(0, saved[0].bytes).findLastIndex((byte) => byte !== 0) - PAGE;
  bytes[PAGE + Math.floor(share * used)] ^= 1;
  Deno.writeFileSync(path, bytes);
  assert.throws(() => readLog(store, tick), /damaged at byte 4096/);
});

logTest("a checkpoint that is not committed is taken back", ({ store, saved, path }) => {
  {
    using writer = new LogWriter(store, readLog(store, tick).end);
    writer.appendPages([{ content: 0, page: 0, count: 1, hole: false }], new Uint8Array(PAGE));
  }
  assert.equal(Deno.statSync(path).size, saved.at(-1).bytes);
  assert.deepEqual(readFiles(store), saved.at(-1).files);
});
