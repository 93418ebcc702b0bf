// The two kinds of single-file executable: `deno compile` output, and the launcher.
import { EXIT, Failure } from "../lib/base/errors.ts";
import HAND_OVER from "../lib/linux/process/hand_over.sh" with { type: "text" };
import { attempt, run, RUNTIME_FLAGS } from "../lib/linux/process/process.ts";
import { withoutComments } from "../lib/linux/process/shell_script.ts";
import { bundle } from "./bundle.ts";
import { DENO_VERSION, PROJECT, sha256 } from "./project.ts";

export const ARCHITECTURES = {
  x86_64: { aliases: ["x86-64", "x64", "amd64"], npmPackage: "@deno/linux-x64-glibc" },
  aarch64: { aliases: ["arm64"], npmPackage: "@deno/linux-arm64-glibc" },
};
export type Architecture = keyof typeof ARCHITECTURES;
type Kind = "compiled" | "launcher";

export function architectureNamed(target: string): Architecture {
  for (const [name, { aliases }] of Object.entries(ARCHITECTURES)) {
    const spellings = [name, `${name}-unknown-linux-gnu`, ...aliases];
    if (spellings.includes(target)) return name as Architecture;
  }
  throw new Failure(`--target: expected x86-64 or arm64, got "${target}"`, EXIT.usage);
}

/** Returns false if the compile runtime is not to be had. */
async function compile(
  work: string,
  [main, ...others]: string[],
  architecture: Architecture,
  output: string,
): Promise<boolean> {
  const { code, stderr } = await attempt([
    Deno.execPath(),
    "compile",
    ...["-q", "--no-config", "--no-lock", "--no-check", ...RUNTIME_FLAGS],
    // It would be read from a fixed name in /tmp, where any user could leave code for root to run.
    "--no-code-cache",
    ...["--target", `${architecture}-unknown-linux-gnu`, "--output", output],
    ...others.flatMap((name) => ["--include", name]),
    main!,
  ], { cwd: work, env: { NO_COLOR: "1" } });
  if (code === 0) return true;
  if (!Deno.env.get("DENORT_BIN") && /denort.*\.zip/.test(stderr)) return false;
  throw new Failure(`deno compile failed: ${stderr}`);
}

/** Puts the official Deno of the pinned version in `work`. */
async function placeDeno(work: string, architecture: Architecture): Promise<void> {
  if (architecture === Deno.build.arch && Deno.version.deno === DENO_VERSION) {
    return await Deno.copyFile(Deno.execPath(), `${work}/deno`);
  }
  const name = `${ARCHITECTURES[architecture].npmPackage}@${DENO_VERSION}`;
  const { code, stdout } = await attempt(["npm", "pack", "--silent", name], { cwd: work });
  if (code !== 0) throw new Failure(`Cannot build for ${architecture}: npm cannot fetch ${name}`);
  await run(["tar", "xzf", stdout.trim(), "--strip-components=1", "package/deno"], { cwd: work });
}

async function packLauncher(
  work: string,
  modules: string[],
  architecture: Architecture,
  output: string,
): Promise<void> {
  await placeDeno(work, architecture);
  // The same input gives the same bytes, and so the same directory to unpack into.
  const reproducible = ["--mtime=@0", "--owner=0", "--group=0", "--mode=755", "-I", "gzip -1n"];
  await run(["tar", "-cf", "payload", ...reproducible, "deno", ...modules], { cwd: work });
  const template = (await Deno.readTextFile(`${PROJECT}/tools/launcher.sh`))
    .replace("# @HAND_OVER@", () => withoutComments(HAND_OVER));
  const script = template
    .replace("@BUILD_ID@", (await sha256(`${work}/payload`)).slice(0, 16))
    .replace("@PAYLOAD_LINE@", String(template.split("\n").length))
    .replace("@FLAGS@", RUNTIME_FLAGS.join(" "));
  await Deno.writeTextFile(output, script, { mode: 0o755 });
  await Deno.writeFile(output, await Deno.readFile(`${work}/payload`), { append: true });
}

/** Runs the executable with nothing of the build around it: no Deno, no checkout, no settings. */
async function smokeTest(executable: string, work: string): Promise<void> {
  const bare = [
    "env",
    "-i",
    "PATH=/usr/bin:/bin",
    `RAMCACHE_UNPACK_DIR=${work}/unpacked`,
    executable,
  ] as const;
  await run([...bare, "--version"], { cwd: "/" });
}

/** Builds a compiled executable where that is possible, unless `kind` asks for the launcher. */
export async function buildExecutable(
  output: string,
  architecture: Architecture,
  kind: Kind = "compiled",
): Promise<Kind> {
  const work = await Deno.makeTempDir({ prefix: "ramcache-build." });
  const draft = `${output}.new`;
  try {
    const modules = await bundle(work);
    if (kind === "compiled" && !await compile(work, modules, architecture, draft)) {
      console.error(
        "The runtime for `deno compile` cannot be downloaded, and DENORT_BIN is not set: " +
          `building a launcher that carries Deno ${DENO_VERSION} instead.`,
      );
      kind = "launcher";
    }
    if (kind === "launcher") await packLauncher(work, modules, architecture, draft);
    if (architecture === Deno.build.arch) await smokeTest(draft, work);
    else console.error(`This machine cannot run ${architecture} programs: the build is untried.`);
    await Deno.rename(draft, output);
    return kind;
  } finally {
    await run(["rm", "-rf", "--", work, draft]);
  }
}
