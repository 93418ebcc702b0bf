// From the sources to the JavaScript files that an executable carries.
import { stop, transform } from "esbuild";
import { Failure } from "../lib/base/errors.ts";
import { DESCRIPTIONS } from "../lib/cli/descriptions.ts";
import { filesEnding, must } from "./project.ts";

/** Puts the value of descriptions.ts in the place of the piece that would compute it. */
async function precomputeDescriptions(directory: string, names: readonly string[]): Promise<void> {
  const piece = names.find((name) => name.startsWith("descriptions-"));
  if (piece === undefined) throw new Failure("The bundler made no piece for descriptions.ts");
  const text = `export const DESCRIPTIONS = ${JSON.stringify(DESCRIPTIONS)};`;
  await Deno.writeTextFile(`${directory}/${piece}`, text);
}

/**
 * Every process holds all of the files in its memory, and parses those that it loads. Names are kept
 * for the sake of stack traces, which `deno bundle --minify` cannot do.
 */
export async function shrink(files: readonly string[]): Promise<void> {
  // With minifySyntax, esbuild inlines a `using` variable that is used once, and never closes it.
  const options = { minifyWhitespace: true, lineLimit: 500 };
  for (const file of files) {
    const { code } = await transform(await Deno.readTextFile(file), options);
    await Deno.writeTextFile(file, code);
  }
  await stop();
}

/**
 * Writes main.js, a file for each entry and thread (see lib/base/built_module.ts), and the pieces
 * that the entries load on demand. Returns the names of all, main.js first.
 */
export async function bundle(directory: string): Promise<string[]> {
  const bundler = [Deno.execPath(), "bundle", "-q", "--outdir", directory] as const;
  for (const entry of filesEnding("lib", "_entry.ts")) {
    await must([...bundler, "--code-splitting", entry]);
  }
  for (const source of ["main.ts", ...filesEnding("lib", "_thread.ts")]) {
    await must([...bundler, source]);
  }
  const names = Array.from(Deno.readDirSync(directory), ({ name }) => name)
    .filter((name) => name.endsWith(".js")).sort();
  await precomputeDescriptions(directory, names);
  await shrink(names.map((name) => `${directory}/${name}`));
  return ["main.js", ...names.filter((name) => name !== "main.js")];
}
