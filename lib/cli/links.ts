import process from "node:process";
import { CHILD_COMMAND } from "../linux/process/child_names.ts";

/** tools/launcher.sh has the same list. */
const TOOLS: readonly string[] = ["nocache", "cachestats", "cachedel"];

/** Called by the name of a tool that it replaces, ramcache acts as that tool. */
export function throughLink(args: readonly string[]): readonly string[] {
  const name = process.argv0.slice(process.argv0.lastIndexOf("/") + 1);
  // A hard link or a copy with the wrapper's name starts its standby under that name too.
  return TOOLS.includes(name) && args[0] !== CHILD_COMMAND ? [name, ...args] : args;
}
