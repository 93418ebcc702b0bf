// ./task test                 every check and test, short of the VM
// ./task test FILE… [FLAG…]   a fresh build, then only these tests; flags go to `deno test`
import { statSync } from "node:fs";
import { availableParallelism, totalmem } from "node:os";
import { relative, resolve } from "node:path";
import { EXIT, Failure } from "../lib/base/errors.ts";
import { GiB } from "../lib/base/units.ts";
import { type Argv, effectiveUid, findProgram } from "../lib/linux/process/process.ts";
import { installMissing, TO_TEST } from "./packages.ts";
import { filesEnding, must, PROJECT, tool } from "./project.ts";
import { Suite } from "./suite.ts";

const deno = Deno.execPath();
const SHELL_SCRIPTS = [
  "task",
  "install.sh",
  ".ci/run",
  ...["lib", "tools", "tests"].flatMap((directory) => filesEnding(directory, ".sh")),
];

/** A test file spends about half of its time waiting, for the disk or for a controller. */
const FILES_PER_CORE = 2.5;
/** The guard's tests take this much. */
const BYTES_PER_FILE = 2 * GiB;
/** These start first and in this order, so that the run does not end with one of them alone. */
// deno-fmt-ignore
const SLOWEST = [
  "write_cache_model", "guard", "build", "write_cache_steps", "scheduled_pins", "file_pin",
  "unused_files", "write_cache_tight_disk", "remote_mounts", "other_cgroups",
].map((name) => `tests/e2e/${name}_test.ts`);

function filesAtOnce(): number {
  const fitting = Math.min(FILES_PER_CORE * availableParallelism(), totalmem() / BYTES_PER_FILE);
  const given = Deno.env.get("TEST_JOBS");
  if (given === undefined) return Math.max(Math.floor(fitting), 1);
  if (/^[1-9]\d{0,2}$/.test(given)) return Number(given);
  throw new Failure(`TEST_JOBS: expected a number from 1 to 999, got "${given}"`, EXIT.usage);
}

/** The test files that `paths` name, the slowest first. Among the rest, size stands in for time. */
function testFiles(paths: readonly string[]): string[] {
  const files = paths.map((path) => relative(PROJECT, resolve(PROJECT, path))).flatMap((path) => {
    const found = statSync(`${PROJECT}/${path}`, { throwIfNoEntry: false });
    if (found === undefined) throw new Failure(`There is no test file "${path}"`, EXIT.usage);
    return found.isDirectory() ? filesEnding(path, "_test.ts") : [path];
  });
  const size = (file: string): number => statSync(`${PROJECT}/${file}`).size;
  const largestFirst = files.sort((a, b) => size(b) - size(a));
  return [...new Set([...SLOWEST.filter((file) => files.includes(file)), ...largestFirst])];
}

/** As root, the command runs as if it had the machine to itself. */
function alone(argv: Argv): Argv {
  return effectiveUid() === 0 ? [deno, "run", "-A", "tests/support/isolate.ts", ...argv] : argv;
}

function sourceChecks(suite: Suite): (() => Promise<unknown>)[] {
  return [
    () => suite.check("types", [deno, "check", "-q", "main.ts", "lib", "tools"]),
    () => suite.check("format", [deno, "fmt", "--check"]),
    () => suite.check("lint", [deno, "lint"]),
    async () => {
      if (findProgram("shellcheck") === undefined) suite.skip("shellcheck", "it is not installed");
      else await suite.check("shellcheck", ["shellcheck", ...SHELL_SCRIPTS]);
    },
  ];
}

await tool(async () => {
  const paths = Deno.args.slice(0, [...Deno.args, "-"].findIndex((arg) => arg.startsWith("-")));
  const flags = Deno.args.slice(paths.length);
  const everything = Deno.args.length === 0;
  const files = testFiles(paths.length > 0 ? paths : ["tests/e2e"]);
  const width = filesAtOnce();

  Deno.umask(0o022); // Some tests run as an ordinary user, on files that root has made.
  await installMissing(TO_TEST);
  if (effectiveUid() !== 0) {
    console.error(
      "Without root, the tests that need mounts, cgroups or much locked RAM are skipped.",
    );
  }
  const suite = new Suite();
  let isBuilt = false;
  const build = async () => isBuilt = await suite.check("build", [deno, "task", "-q", "build"]);
  await suite.sideBySide([build, ...everything ? sourceChecks(suite) : []], width);
  if (isBuilt) {
    // A launcher unpacks itself and fills its caches now, and not in several tests at once.
    await must([`${PROJECT}/dist/ramcache`, "--help"], { stdout: "null" });
    const parts = everything ? files.toSpliced(width, 0, "tests/unit") : files;
    await suite.sideBySide(
      parts.map((part) => () => suite.test(part, [part, ...flags], alone)),
      width,
    );
  }
  return suite.finish();
});
