import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import fc from "fast-check";
import { toText } from "../../../../lib/base/path.ts";
import { findManager, readSettingsFile } from "../../../../lib/config/other_tools/tools.ts";
import { parseMountInfo } from "../../../../lib/linux/mounts/mount_table.ts";
import { SAMPLES } from "../../../support/other_tools.ts";
import { test } from "../../../support/rig.ts";

function read(rig, name, content) {
  Deno.writeFileSync(rig.path(name), Buffer.from(content));
  const { tool, settings: { pins, priorities, omitted } } = readSettingsFile(rig.path(name));
  return {
    tool: tool.name,
    pins: pins.map(toText),
    priorities: priorities.map(toText),
    omitted: omitted.map(({ what }) => what),
  };
}

const SPELLINGS = [
  (text) => text,
  (text) => text.replaceAll("\n", "\r\n"),
  (text) => "\ufeff" + text.trimEnd(),
  (text) => Buffer.from("\ufeff" + text, "utf16le"),
  (text) => "\n\n" + text.replace(/^/gm, "  "),
];

for (const [name, { text, ...expected }] of Object.entries(SAMPLES)) {
  test(`${name} is known by its content, however it was saved`, (rig) => {
    for (const spell of SPELLINGS) {
      assert.deepEqual(read(rig, "copy", spell(text)), { pins: [], priorities: [], ...expected });
    }
  });
}

test("a file of no such tool is refused, and is taken under the name that is asked for", (rig) => {
  for (const text of ["", "SIZE=40M\n", "tmpfs /tmp tmpfs defaults 0 0\n", "/a\n\0"]) {
    assert.throws(() => read(rig, "copy", text), /give a copy that has the tool's name/);
  }
  assert.deepEqual(read(rig, "log2ram", "SIZE=40M\n").pins, ["/var/log"]);
});

test("no tool's file is taken for another's, whatever it is called", (rig) => {
  const names = Object.keys(SAMPLES).map((name) => name.replace("/", "-"));
  for (const { tool, text } of Object.values(SAMPLES).filter(({ tool }) => tool !== "memlockd")) {
    for (const name of [...names, "psd.conf", "dietpi.txt"]) {
      assert.equal(read(rig, name, text).tool, tool, name);
    }
  }
  assert.equal(read(rig, "copy", "SIZE=40M\nUSE_RSYNC=false\n").tool, "log2ram");
  assert.throws(() => read(rig, "armbian-zram-config", "ENABLED=true\n"), /does not look like/);
  assert.throws(
    () => read(rig, "copy", "PATH_DISK=/a\nWHATTOSYNC=(/b)\n"),
    /could be the settings of log2ram or anything-sync-daemon/,
  );
});

test("memlockd's % reads the .cfg files of a directory, and goes no deeper", (rig) => {
  const more = rig.mkdir("more");
  Deno.writeTextFileSync(`${more}/a.cfg`, `/usr/bin/env\n%${more}\n`);
  Deno.writeTextFileSync(`${more}/b.cfg.old`, "/usr/bin/id\n");
  const { priorities, omitted } = read(rig, "memlockd.cfg", `%${more}/\n+/bin/sh`);
  assert.deepEqual(priorities.slice(0, 2), ["/usr/bin/env", "/bin/sh"]);
  assert.ok(priorities.some((path) => path.endsWith("/libc.so.6")));
  assert.equal(omitted[0], `%${more}`);
});

test("no mixture of their pieces makes a parser crash or hang", (rig) => {
  const pieces = Object.values(SAMPLES).flatMap(({ text }) => text.split(/(?=[\s"'=(])/));
  const text = fc.array(fc.constantFrom(...pieces, "$(", "`", "\\", "{", "${")).map((list) =>
    list.join("")
  );
  const names = Object.keys(SAMPLES).map((name) => name.replace("/", "-"));
  const property = fc.property(
    fc.constantFrom(...names),
    text,
    (name, text) => void read(rig, name, text),
  );
  fc.assert(property, { seed: 5, numRuns: 700 });
});

Deno.test("each tool is known by its mounts, even once its settings are gone", () => {
  const manager = (path, ...mounts) => {
    const lines = mounts.map(([point, rest], i) => `${i + 2} 1 0:${i} / ${point} rw - ${rest}`);
    return findManager(path, parseMountInfo(lines.join("\n")))?.tool.name;
  };
  const disk = "ext4 /dev/sda1 rw";
  assert.equal(manager("/x/log/apt", ["/x/log", "tmpfs log2ram rw"]), "log2ram");
  assert.equal(
    manager("/x/hdd.log", ["/x/hdd.log", disk], ["/x/log", "ext4 /dev/zram1 rw"]),
    "log2ram",
  );
  assert.equal(manager("/x", ["/x/log", "tmpfs folder2ram rw"]), "folder2ram");
  assert.equal(
    manager("/x", ["/x", "overlay overlay1 rw,upperdir=/opt/zram/zram1/upper"]),
    "zram-config",
  );
  assert.equal(manager("/x/www", ["/x/.www-backup_asd", disk]), "anything-sync-daemon");
  assert.equal(
    manager("/x", ["/x", "overlay overlay rw,upperdir=/dev/shm/overlays/x-1-upper"]),
    "RamPipe",
  );
  assert.equal(manager("/x/logs", ["/x/log", "tmpfs log2ram rw"]), undefined);
  assert.equal(manager("/x/films", ["/x/hdd.films", disk], ["/x/films", disk]), undefined);
});
