import assert from "node:assert/strict";
import { parseTraceLine } from "../../../../lib/linux/mounts/write_trace.ts";
import { Attribution } from "../../../../lib/write_cache/wear/attribution.ts";

const CARD = 179 * 2 ** 20;
const at = (directory) => ({ directory, devices: [CARD] });
const FILES = { 12: at("/db"), 13: at("/log") };

/** Each line is a thread's number and what the kernel prints after the time. */
function charges(written, lines, lost = 0) {
  const events = lines.map((line) =>
    parseTraceLine(line.replace(/^(\d+) /, "  a name-7-$1  [001] ..... 14219.690161: "))
  );
  const devices = { locate: ({ inode }) => FILES[inode], flushesAfterForced: () => true };
  const row = new Attribution(devices).takeTurn(5, written.map(at), { events, lost }).get(CARD);
  return Object.fromEntries([...row ?? []].map(([path, it]) => [path, [it.bytes, it.flushes]]));
}

const SYNC = "50 ext4_sync_file_enter: dev 179,2 ino 12 parent 2 datasync 1 ";
const DATA = "50 block_bio_queue: 179,0 WS 8192 + 8 [sqlite3]";
const COMMIT = "9 block_bio_queue: 179,0 FWFSM 4096 + 16 [jbd2/mmcblk0p2-]";

Deno.test("a commit is shared by those who wrote, and data goes to its file", () => {
  assert.deepEqual(charges(["/log"], [SYNC, DATA, COMMIT]), {
    "/db": [4096 + 4096, 1],
    "/log": [4096, 1],
  });
});

Deno.test("an fsync that sends its own flush pays for no commit", () => {
  const flush = "50 block_bio_queue: 179,0 FWS 0 + 0 [sqlite3]";
  const { "/db": db, "/log": log } = charges(["/log"], [SYNC, DATA, flush, COMMIT]);
  assert.deepEqual([db[1], log[1]].map(Math.round), [1, 2]);
});

Deno.test("a kernel thread's writes go to a file only while it writes that out", () => {
  const write = "7 block_bio_queue: 179,0 W 8192 + 8 [kworker/u8:1]";
  const [start, end] = ["_start", ""].map((part) =>
    `7 writeback_single_inode${part}: bdi 179:0: ino=13 state=I_SYNC cgroup_ino=1`
  );
  assert.deepEqual(charges([], [write, start, write, end, write, COMMIT]), { "/log": [4096, 0] });
});

Deno.test("where events were lost, the rest stand for them", () => {
  assert.deepEqual(charges([], [SYNC, DATA], 6), { "/db": [4 * 4096, 0] });
});

Deno.test("each filesystem's way to print an fsync is understood", () => {
  for (
    const [text, filesystem] of [
      ["xfs_file_fsync: dev 179:2 ino 0x83", CARD + 2],
      ["f2fs_sync_file_enter: dev = (179,2), ino = 131, pino = 3, i_mode = 0x81a4", CARD + 2],
      ["btrfs_sync_file: 0a-1b: root=5(FS_TREE) ino=131 parent=256 datasync=0", undefined],
    ]
  ) {
    const event = parseTraceLine(`<...>-50 [000] d..2. 1.5: ${text}`);
    assert.deepEqual(event, { kind: "sync", thread: 50, inode: 131, filesystem });
  }
});
