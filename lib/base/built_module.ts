/**
 * The build bundles each `*_entry.ts` and `*_thread.ts` to a file of its name, beside the main
 * program. This returns the URL to load one from. Pass `import.meta.resolve("./…")`.
 */
export function builtModule(sourceUrl: string): string {
  if (import.meta.url.endsWith(".ts")) return sourceUrl;
  const name = sourceUrl.slice(sourceUrl.lastIndexOf("/") + 1).replace(/\.ts$/, ".js");
  return new URL(name, import.meta.url).href;
}
