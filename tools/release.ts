// ./task release --url URL [--license SPDX] [--maintainer "NAME <EMAIL>"]
//                [--target x86-64|arm64]… [--output-dir DIR]
// Fills dist/ with what to publish at URL: for each architecture an executable, a .deb and an .rpm;
// SHA256SUMS; and an install.sh that downloads from there.
import { EXIT, Failure } from "../lib/base/errors.ts";
import { singleQuoted } from "../lib/cli/reference/outline.ts";
import { findProgram } from "../lib/linux/process/process.ts";
import {
  type Architecture,
  architectureNamed,
  ARCHITECTURES,
  buildExecutable,
} from "./executable.ts";
import { clearOutput, writeChecksums } from "./output.ts";
import { readOwner } from "./package/contents.ts";
import { buildDeb } from "./package/deb.ts";
import { buildRpm } from "./package/rpm.ts";
import { installMissing, TO_RELEASE } from "./packages.ts";
import { PROJECT, readFlags, tool } from "./project.ts";

const ALL = Object.keys(ARCHITECTURES) as Architecture[];
const PACKAGERS = { "dpkg-deb": buildDeb, rpmbuild: buildRpm };
const fileName = (architecture: Architecture) => `ramcache-linux-${architecture}`;

function releaseUrl(text: string = ""): string {
  const url = URL.parse(text);
  if (url && /^(https?|file):$/.test(url.protocol) && !/[?#]/.test(url.href)) {
    return url.href.replace(/\/+$/, "");
  }
  const expected = "the https:// address of the directory that will hold the release";
  throw new Failure(`--url: expected ${expected}, got ${JSON.stringify(text)}`, EXIT.usage);
}

async function writeInstaller(directory: string, url: string): Promise<void> {
  const script = (await Deno.readTextFile(`${PROJECT}/install.sh`))
    .replace(/DEFAULT_URL=''.*/, () => `DEFAULT_URL=${singleQuoted(url)}`);
  await Deno.writeTextFile(`${directory}/install.sh`, script, { mode: 0o755 });
}

await tool(async () => {
  const flags = readFlags({
    url: { type: "string" },
    license: { type: "string" },
    maintainer: { type: "string" },
    target: { type: "string", multiple: true, default: [] },
    "output-dir": { type: "string", default: `${PROJECT}/dist` },
  });
  const url = releaseUrl(flags.url);
  const owner = readOwner(url, flags);
  const named = flags.target.map(architectureNamed);
  await Deno.mkdir(flags["output-dir"], { recursive: true });
  const directory = await Deno.realPath(flags["output-dir"]);
  if (directory === PROJECT) {
    throw new Failure("--output-dir: that is the project itself", EXIT.usage);
  }
  if (Deno.env.has("DENORT_BIN")) {
    console.error("Ignoring DENORT_BIN: a release carries only Deno's official runtime.");
    Deno.env.delete("DENORT_BIN");
  }
  await installMissing(TO_RELEASE);
  clearOutput(directory, []);

  const built: string[] = [];
  const report: string[] = [];
  for (const architecture of named.length > 0 ? new Set(named) : ALL) {
    const name = fileName(architecture);
    const native = architecture === Deno.build.arch;
    try {
      const kind = await buildExecutable(`${directory}/${name}`, architecture);
      built.push(name);
      report.push(`  ${name} (${kind}${native ? "" : ", untried"})`);
    } catch (error) {
      if (!(error instanceof Failure) || native || named.length > 0) throw error;
      report.push(`  NO ${name}. ${error.message}`);
      continue;
    }
    for (const [program, build] of Object.entries(PACKAGERS)) {
      if (findProgram(program) === undefined) {
        report.push(`  NO package from ${program}, which is not installed`);
        continue;
      }
      built.push(
        await build({ executable: `${directory}/${name}`, architecture, owner }, directory),
      );
      report.push(`  ${built.at(-1)}`);
    }
  }
  await writeInstaller(directory, url);
  await writeChecksums(directory, [...built, "install.sh"]);
  console.log(
    [`Publish ${directory} at ${url}:`, ...report, "  install.sh", "  SHA256SUMS"].join("\n"),
  );
  for (const option of ["license", "maintainer"] as const) {
    if (!owner[option]) console.log(`The packages state no ${option}. Give one with --${option}.`);
  }
  console.log(`It is then installed with:\n  curl -fsSL ${url}/install.sh | sudo sh`);
});
