// The bundle must mean what the sources mean. A lock or a file that is never closed shows only late.
import assert from "node:assert/strict";
import { stop, transform } from "esbuild";
import { shrink } from "../../tools/bundle.ts";
import { PROJECT, test } from "../support/rig.ts";
import { run } from "../support/shell.ts";

const RESOURCES = `
  const named = (name: string) => ({ name, [Symbol.dispose]: () => console.log("closed", name) });
  function usedOnce() {
    using file = named("once");
    return file.name;
  }
  async function neverUsed() {
    using _lock = named("unused");
    await using _later = { [Symbol.asyncDispose]: async () => console.log("closed later") };
    throw new Error("failed");
  }
  console.log(usedOnce());
  await neverUsed().catch(({ message }) => console.log(message));
`;

async function bundled(rig, source) {
  await run(Deno.execPath(), "bundle", "-q", "--output", rig.path("bundle.js"), source);
  return rig.path("bundle.js");
}

test("what `using` declares is closed in a bundle, in the same order", async (rig) => {
  Deno.writeTextFileSync(rig.path("source.ts"), RESOURCES);
  const file = await bundled(rig, rig.path("source.ts"));
  await shrink([file]);
  assert.equal(
    await run(Deno.execPath(), "run", "--no-config", file),
    "closed once\nonce\nclosed later\nclosed unused\nfailed\n",
  );
});

test("shrinking the write cache changes nothing but its layout", async (rig) => {
  const file = await bundled(rig, `${PROJECT}/lib/write_cache/operations.ts`);
  const withoutLayout = async () =>
    (await transform(Deno.readTextFileSync(file), { minifyWhitespace: true })).code;
  const before = await withoutLayout();
  await shrink([file]);
  const after = await withoutLayout();
  await stop();
  assert.ok(after === before, "the code differs");
});
