// nocache on a machine that is slow to start a thread.
import assert from "node:assert/strict";
import { cachedPages } from "../support/page_cache.ts";
import { rootTest } from "../support/rig.ts";

rootTest("a file whose creation waits long for the evictor's thread is evicted", async (rig) => {
  const { point } = await rig.disk();
  // The runtime reads this file as it starts a thread.
  const prefix = ["strace", "-fo", rig.path("trace"), "--trace-path=/proc/meminfo"]
    .concat("-e", "trace=openat", "-e", "inject=openat:delay_enter=2s");
  const write = ["dd", "if=/dev/zero", `of=${point}/new`, "bs=1M", "count=4", "status=none"];
  const { code, stderr } = await rig.ramcache(["nocache", ...write], { prefix });
  assert.equal(code, 0, stderr);
  assert.match(Deno.readTextFileSync(rig.path("trace")), /DELAYED/);
  assert.equal(await cachedPages(`${point}/new`), 0);
});
