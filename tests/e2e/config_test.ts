import assert from "node:assert/strict";
import { followAdvice } from "../support/advice.ts";
import { test } from "../support/rig.ts";
import { run } from "../support/shell.ts";

const CASES = [
  { name: "an empty file", text: "", code: 0, stderr: /is empty: the defaults apply/ },
  { name: "a valid file", text: '{"max_locked_bytes": "2g"} // ok', code: 0, stderr: /^$/ },
  {
    name: "a Python controller's file",
    text: '{"base_target_ratio": 0.7}',
    code: 0,
    stderr: /no effect: base_target_ratio/,
  },
  {
    name: "a misspelt key",
    text: '{"include_path": []}',
    code: 2,
    stderr: /:1: unknown key.*"include_paths"/,
  },
  {
    name: "a wrong value",
    text: '{\n"min_available_ratio": 12}',
    code: 2,
    stderr: /:2: min_available_ratio: expected/,
  },
];

for (const { name, text, code, stderr } of CASES) {
  test(`config check of ${name} exits ${code}`, async (rig) => {
    rig.configure(text);
    const result = await rig.ramcache(["config", "check"]);
    assert.match(result.stderr, stderr);
    assert.equal(result.code, code);
  });
}

test("a named config that is missing or no regular file is refused by every command", async (rig) => {
  await run("mkfifo", rig.path("fifo"));
  for (
    const [file, cause] of [
      [rig.path("none"), /No such file/],
      ["/dev/zero", /it is a device/],
      [rig.path("fifo"), /it is a pipe/],
      ["/", /Is a directory/],
    ]
  ) {
    for (
      const args of [["run", "--config", file], ["--config", file, "plan"], [
        "config",
        "--config",
        file,
        "show",
      ]]
    ) {
      const { code, stderr } = await rig.ramcache(args);
      assert.match(stderr, cause);
      assert.equal(code, 2);
    }
  }
});

test("what config show prints loads back to the same", async (rig) => {
  rig.configure({
    priority_paths: ["/srv/café/"],
    exclude_globs: ["é*"],
    max_locked_bytes: "1.5g",
  });
  const shown = await rig.ok("config", "show");
  const { priority_paths, exclude_globs, max_locked_bytes, include_paths, write_cache } = JSON
    .parse(shown);
  assert.deepEqual(
    [priority_paths, exclude_globs, max_locked_bytes, include_paths[0], write_cache.tmpfs_size],
    [["/srv/café"], ["é*"], "1536M", "/", "20%"],
  );
  rig.configure(shown);
  await rig.ok("config", "check");
  assert.equal(await rig.ok("config", "show"), shown);
});

test("config check warns of what loads but cannot work, each with its line", async (rig) => {
  const [data, outside] = [rig.path("data"), rig.mkdir("out side")];
  const settings = { include_paths: [data], priority_paths: [outside] };
  rig.configure({
    ...settings,
    include_paths: [data, rig.path("none")],
    exclude_prefixes: ["/home/*/.cache"],
    write_cache: {
      pinned_paths: ["/etc", { path: "/var/log;/home/pi/logs" }],
      auto_pin_roots: ["/usr/bin"],
      tmpfs_size: 128,
    },
  });
  const { code, stdout, stderr } = await rig.ramcache(["config", "check"]);
  const expected = [
    /:4: include_paths: .* does not exist/,
    /:7: priority_paths: .* outside include_paths/,
    /:10: exclude_prefixes: .* not as a pattern/,
    /:14: write_cache.pinned_paths: .* system directory/,
    /:15: write_cache.pinned_paths: .* not as a list/,
    /:20: write_cache.auto_pin_roots: nothing in/,
    /:22: write_cache.tmpfs_size: 128 means 128 B/,
  ];
  stderr.trim().split("\n").forEach((line, i) => assert.match(line, expected[i]));
  assert.match(stdout, /loads, but 7 settings cannot work/);
  assert.equal(code, 0);

  rig.configure(settings);
  await followAdvice(rig, (await rig.ramcache(["config", "check"])).stderr);
  assert.match(await rig.ok("config", "check"), /is valid/);
});
