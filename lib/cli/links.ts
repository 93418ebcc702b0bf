import process from "node:process";

/** tools/launcher.sh has the same list. */
const TOOLS: readonly string[] = ["nocache", "cachestats", "cachedel"];
/** A hard link or a copy of the wrapper starts these under its own name too. */
const STANDBY_COMMANDS: readonly string[] = ["answer-file-calls", "release-cgroup"];

/** Called by the name of a tool that it replaces, ramcache acts as that tool. */
export function throughLink(args: readonly string[]): readonly string[] {
  const name = process.argv0.slice(process.argv0.lastIndexOf("/") + 1);
  return TOOLS.includes(name) && !STANDBY_COMMANDS.includes(args[0]!) ? [name, ...args] : args;
}
