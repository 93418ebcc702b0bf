// A few jobs need a shell, because they must be done when ramcache has died or cannot start. Each
// has a .sh file beside the code that runs it, and that file begins with the reason.
import type { Argv } from "./process.ts";

export function withoutComments(script: string): string {
  return script.replace(/^ *(#.*)?\n/gm, "");
}

/** `name` is the script's $0. No comment goes into the command line, where `pkill -f` would match it. */
export function shellCommand(script: string, name: string, ...args: readonly string[]): Argv {
  return ["/bin/sh", "-c", withoutComments(script), name, ...args];
}
