// The rules of docs/design/architecture.md, checked with Deno's own module graph and syntax trees.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { fileURLToPath, pathToFileURL } from "node:url";
import { filesEnding, PROJECT } from "../../tools/project.ts";
import { run } from "../support/shell.ts";

/** A folder of lib imports only from itself and from earlier rows. */
const LAYERS = [
  ["base"],
  ["linux"],
  ["config"],
  ["systemd"],
  ["protocol"],
  ["read_cache", "write_cache", "nocache"],
  ["bench", "install", "controller"],
  ["cli"],
];
/** The same holds inside both caches. "" stands for the top: pin.ts, unpin.ts and their like. */
const WRITE_CACHE = ["store", "ram_disk", "checks", "view", "checkpoint", "merge", ""]
  .concat("restore", "keeper", "wear", "auto");
const READ_CACHE = ["scan", "usage", "rank", "budget", "lock", "guard", "directories", ""];
/** It names /proc and /sys only so that they are never scanned. */
const EXCLUDE_LIST = "lib/config/excludes.ts";

const SOURCES = filesEnding("lib", ".ts");
const folderOf = (file) => file.split("/")[1];
const layerOf = (file) =>
  file.startsWith("lib/") ? LAYERS.findIndex((row) => row.includes(folderOf(file))) : -1;

/** For each source, the project's modules that it imports: dynamically and for types too. */
async function readImports() {
  const entry = SOURCES.map((file) => `import "${pathToFileURL(`${PROJECT}/${file}`)}";`).join("");
  const file = Deno.makeTempFileSync({ suffix: ".ts" });
  Deno.writeTextFileSync(file, entry);
  const info = run(Deno.execPath(), "info", "--json", "--config", `${PROJECT}/deno.json`, file);
  const { modules } = JSON.parse(await info.finally(() => Deno.removeSync(file)));
  const inProject = (url) => fileURLToPath(url).slice(PROJECT.length + 1);
  return new Map(SOURCES.map((source) => {
    const module = modules.find(({ local }) => local === `${PROJECT}/${source}`);
    const urls = (module.dependencies ?? []).map(({ code, type }) => (code ?? type).specifier);
    return [source, urls.filter((url) => /^file:.*\.ts$/.test(url)).map(inProject)];
  }));
}

function wrongImports(imports) {
  const isAllowed = (from, to) =>
    layerOf(to) >= 0 && (folderOf(from) === folderOf(to) || layerOf(to) < layerOf(from));
  return [...imports].flatMap(([from, list]) =>
    list.filter((to) => !isAllowed(from, to)).map((to) => `${from} -> ${to}`)
  );
}

function circles(imports) {
  const [found, visited] = [[], new Set()];
  const visit = (file, trail) => {
    if (trail.includes(file)) found.push([...trail.slice(trail.indexOf(file)), file].join(" -> "));
    if (visited.has(file)) return;
    visited.add(file);
    for (const next of imports.get(file) ?? []) visit(next, [...trail, file]);
  };
  for (const file of imports.keys()) visit(file, []);
  return found;
}

/** The pieces of code that name /proc or /sys, bind a C function or start a process. */
function kernelAccess(file, source) {
  const found = [];
  const checkText = (text) => {
    const code = text.replace(/^#.*/gm, ""); // a unit file has comments of its own
    if (/(?<![\w.])\/(proc|sys)\b/.test(code)) found.push(`${file}: ${text}`);
  };
  const visitor = {
    Literal: ({ raw }) => checkText(raw),
    TemplateElement: ({ raw }) => checkText(raw),
    MemberExpression({ object, property: { name } }) {
      if (object.name === "Deno" && /^(dlopen|Command)$/.test(name)) found.push(`${file}: ${name}`);
    },
    ImportSpecifier({ imported: { name } }) {
      if (name === "bind") found.push(`${file}: ${name}`);
    },
  };
  Deno.lint.runPlugin(
    { name: "layers", rules: { kernel: { create: () => visitor } } },
    file,
    source,
  );
  return found;
}

const imports = await readImports();

Deno.test("imports point one way", () => {
  assert.deepEqual(SOURCES.filter((file) => layerOf(file) < 0), []);
  assert.deepEqual(wrongImports(imports), []);
  const sample = ["lib/base/a.ts", "lib/nocache/a.ts", "lib/cli/a.ts", "tools/a.ts"];
  assert.equal(wrongImports([["lib/read_cache/a.ts", sample]]).length, 3);
});

for (const [cache, order] of [["write_cache", WRITE_CACHE], ["read_cache", READ_CACHE]]) {
  Deno.test(`so do those inside ${cache}`, () => {
    const rankOf = (file) =>
      folderOf(file) === cache ? order.indexOf(/^lib\/\w+\/(\w+(?=\/)|)/.exec(file)[1]) : -1;
    const own = SOURCES.filter((file) => folderOf(file) === cache);
    assert.deepEqual(own.filter((file) => rankOf(file) < 0), []);
    const upward = own.flatMap((from) =>
      imports.get(from).filter((to) => rankOf(to) > rankOf(from)).map((to) => `${from} -> ${to}`)
    );
    assert.deepEqual(upward, []);
  });
}

Deno.test("no imports form a circle, not even those of types", () => {
  assert.deepEqual(circles(imports), []);
  assert.deepEqual(circles(new Map([["a", ["b"]], ["b", ["c", "a"]]])), ["a -> b -> a"]);
  assert.ok(imports.get("lib/cli/program.ts").includes("lib/cli/command.ts"), "a type");
  assert.ok(imports.get("lib/cli/program.ts").includes("lib/cli/commands/run.ts"), "on demand");
});

Deno.test("only lib/linux knows /proc, /sys, FFI and child processes", () => {
  const others = ["main.ts", ...SOURCES]
    .filter((file) => folderOf(file) !== "linux" && file !== EXCLUDE_LIST);
  const read = (file) => Deno.readTextFileSync(`${PROJECT}/${file}`);
  assert.deepEqual(others.flatMap((file) => kernelAccess(file, read(file))), []);
  const uses = ['"/sys"', "`/proc/${pid}`", String.raw`/\/proc\/\d+/`, "new Deno.Command(a)"];
  for (const use of uses) assert.equal(kernelAccess("a.ts", `f(${use});`).length, 1, use);
  assert.deepEqual(kernelAccess("a.ts", 'f("/run/systemd/system"); // not /proc'), []);
});

Deno.test("each unit test is named after a module or a folder of lib", () => {
  const strays = filesEnding("tests/unit", "_test.ts").filter((test) => {
    const subject = `${PROJECT}/lib/${test.slice("tests/unit/".length, -"_test.ts".length)}`;
    const isItsFolder = /\/(\w+)\/\1$/.test(subject) && existsSync(subject.replace(/\w+$/, ""));
    return !existsSync(`${subject}.ts`) && !existsSync(subject) && !isItsFolder;
  });
  assert.deepEqual(strays, ["tests/unit/layering_test.ts"]);
});
