// What our caller handed to this process, as it was before the runtime or the launcher touched it.
import { type Path, toPath, toText } from "../../base/path.ts";
import { O, open } from "../fd.ts";
import { listDirectory } from "../files/directory.ts";
import { readKernelFile } from "../files/fs.ts";
import { AT, identityOf, NO_NAME, Stat } from "../files/stat.ts";
import { bind } from "../libc.ts";

const libc = bind({
  fcntl: { parameters: ["i32", "i32"], result: "i32" },
  dup2: { parameters: ["i32", "i32"], result: "i32" },
});

const F_GETFD = 1;
const STDERR = 2;
/** hand_over.sh passes this in the place of arguments that it has put in the environment. */
const ARGUMENTS_MARKER = "--arguments-in-environment";
/** hand_over.sh sets the variables that begin with this. */
const LAUNCHER = "RAMCACHE_LAUNCHER";

function entriesOf(environ: string): Path[] {
  return environ.split("\0").slice(0, -1) as Path[];
}

/** `NAME=value` entries, in order and byte for byte. */
export function ownEnvironment(): Path[] {
  return entriesOf(readKernelFile("/proc/self/environ"));
}

function notedEntries(name: string): Path[] | undefined {
  const length = Number(Deno.env.get(`${LAUNCHER}_${name}_PIECES`));
  if (Number.isNaN(length)) return undefined;
  const pieces = Array.from({ length }, (_, i) => Deno.env.get(`${LAUNCHER}_${name}_${i}`));
  return entriesOf(atob(pieces.join("")));
}

/** `ownEnvironment` as it was before the launcher's shell had it. */
export function inheritedEnvironment(): Path[] {
  return notedEntries("ENVIRON") ?? ownEnvironment();
}

/** Our arguments, byte for byte. */
export function inheritedArguments(): Path[] {
  const noted = Deno.args[0] === ARGUMENTS_MARKER ? notedEntries("ARGUMENTS") : undefined;
  return noted ?? Deno.args.map(toPath);
}

/** The bytes of `words`, which as text may have lost some, where they are our last arguments. */
export function asGiven(words: readonly string[]): Path[] {
  const given = inheritedArguments().slice(-words.length);
  return words.map((word, i) => given[i] && toText(given[i]) === word ? given[i] : toPath(word));
}

/** `deno run` raises this soft limit, so the launcher notes it. A compiled program leaves it be. */
export function inheritedOpenFileLimit(): number | undefined {
  return Number(Deno.env.get(`${LAUNCHER}_OPEN_FILES`)) || undefined;
}

/** The descriptors that a child would inherit. All of our own are closed on exec. */
export function inheritedDescriptors(): number[] {
  return listDirectory("/proc/self/fd" as Path).map(({ name }) => Number(name))
    .filter((fd) => libc.fcntl(fd, F_GETFD) === 0);
}

/**
 * Lets go of the pipes and sockets that a child has taken over, so that their other end sees the
 * child close them. Standard error stays, for our own warnings.
 */
export function releaseInheritedPipes(): void {
  const stat = new Stat();
  const identity = (fd: number) => {
    // A thread that is ending may have closed it since it was listed.
    if (stat.load(fd, NO_NAME, AT.EMPTY_PATH) !== 0) return undefined;
    return stat.kind === "fifo" || stat.kind === "socket" ? identityOf(stat) : undefined;
  };
  const pipes = new Set(inheritedDescriptors().map(identity));
  pipes.delete(undefined);
  pipes.delete(identity(STDERR));
  using nothing = open("/dev/null" as Path, O.RDWR);
  // The runtime keeps copies of the standard streams, so look at every descriptor.
  for (const { name } of listDirectory("/proc/self/fd" as Path)) {
    const fd = Number(name);
    if (pipes.has(identity(fd))) libc.dup2(nothing.fd, fd);
  }
}
