import assert from "node:assert/strict";
import { Failure } from "../../../../lib/base/errors.ts";
import { runSync, spawn } from "../../../../lib/linux/process/process.ts";

Deno.test("a start that the kernel refuses is a failure with its cause, and no bug", () => {
  const argv = ["true", "x".repeat(2 ** 22)];
  for (const start of [spawn, runSync]) {
    assert.throws(
      () => start(argv),
      (error) => error instanceof Failure && /^Cannot run true: .*too long/.test(error.message),
    );
  }
});
