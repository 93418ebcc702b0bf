import assert from "node:assert/strict";
import { PAGE_BYTES } from "../../../../lib/linux/libc.ts";
import { parseSwappedBytes, readMemInfo } from "../../../../lib/linux/memory/meminfo.ts";

Deno.test("counters are matched by their whole name", () => {
  assert.equal(readMemInfo("SwapCached:  1 kB\nCached:     2 kB\n").cachedBytes, 2048);
});

Deno.test("what is in swap leaves out what still has a copy in RAM", () => {
  const meminfo = `SwapCached: 0 kB\nSwapTotal: ${9 * PAGE_BYTES} kB\nSwapFree: ${
    8 * PAGE_BYTES
  } kB\n`;
  assert.equal(parseSwappedBytes(meminfo), 1024 * PAGE_BYTES);
});
