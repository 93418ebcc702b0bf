import assert from "node:assert/strict";
import { loadProgram } from "../../lib/cli/command_tree.ts";
import { acceptedFlags, outline } from "../../lib/cli/reference/outline.ts";
import { test } from "../support/rig.ts";

const CASES = [
  { args: ["--version"], code: 0, stdout: /^ramcache \d+\.\d+\.\d+\n$/, stderr: /^$/ },
  { args: ["--help"], code: 0, stdout: /^Usage: ramcache/, stderr: /^$/ },
  { args: ["--colour"], code: 2, stdout: /^$/, stderr: /unknown option '--colour'/ },
];

for (const expected of CASES) {
  test(`ramcache ${JSON.stringify(expected.args)} exits ${expected.code}`, async (rig) => {
    const { code, stdout, stderr } = await rig.ramcache(expected.args);
    assert.match(stderr, expected.stderr);
    assert.match(stdout, expected.stdout);
    assert.equal(code, expected.code);
  });
}

test("--help lists commands by job, and tells a lock from a pin", async (rig) => {
  const help = await rig.ok("--help");
  assert.match(help, /^Faster reads:\n +keep [^]*^Fewer writes:\n +wear [^]*^ +pin /m);
  assert.match(help, /"Lock" is for reads.*\n"Pin" is for writes/);
  assert.match(await rig.ok("help", "pin"), /\nExample:\n {2}sudo ramcache pin --save/);
});

test("each command has an example of itself, with options that it takes", async () => {
  for (const entry of outline(await loadProgram())) {
    const { words, spec: { example = "" } } = entry;
    assert.ok(example.includes(words.join(" ")), words.join(" "));
    const known = acceptedFlags(entry).flatMap(({ names }) => names);
    for (const flag of example.match(/--\w\S*/g) ?? []) assert.ok(known.includes(flag), example);
  }
});
