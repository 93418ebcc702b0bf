// Which processes use which files.
import { ignoring } from "../../base/errors.ts";
import { basename, isWithin, type Path } from "../../base/path.ts";
import { readKernelFile, readLink } from "../files/fs.ts";
import { type Stat, statCached } from "../files/stat.ts";
import { SystemError } from "../libc.ts";
import { descriptorsOf, type FileMapping, mappingsOf } from "./process_files.ts";
import { describeProcess, listProcesses, listThreads } from "./process_tree.ts";

export interface FileUse {
  pid: number;
  how: "open" | "mapped" | "socket" | "cwd" | "root";
  /** Open for writing, or mapped so that a store reaches the file. */
  writes: boolean;
  /** As that process sees it. */
  path: Path;
  stat: Stat;
}

export interface FileUseQuery {
  /** Of the files that are wanted, as `stat` gives it. Undefined for any. */
  device: number | undefined;
  /** Whether a mapping could be of one of them. Finding out for sure is slow. */
  mayBeMapped(mapping: FileMapping): boolean;
  /** The mappings of programs with these names are not read at all. */
  ignoredMappers?: readonly string[];
  /** Unix sockets bound below this directory count too. */
  socketsIn?: Path;
}

const OWNER_WRITE = 0o200;
const BOUND_SOCKET = /^\S+ \w+ \w+ \w+ \w+ \w+ +(\d+) (\/.*)$/gm;

function boundSockets(directory: Path | undefined): Map<bigint, Path> {
  const table = directory && ignoring(SystemError, () => readKernelFile("/proc/net/unix"));
  return new Map(
    [...(table ?? "").matchAll(BOUND_SOCKET)]
      .map(([, inode, path]) => [BigInt(inode!), path as Path] as const)
      .filter(([, path]) => isWithin(path, directory!)),
  );
}

function usesOf(pid: number, query: FileUseQuery, sockets: Map<bigint, Path>): FileUse[] {
  const uses: FileUse[] = [];
  // A process may end, and a file in it may be on a broken filesystem, at any moment.
  const addUse = (link: string, how: FileUse["how"], writes: () => boolean = () => false) =>
    ignoring(SystemError, () => {
      const stat = statCached(link as Path, { follow: true });
      const bound = stat.kind === "socket" ? sockets.get(stat.inode) : undefined;
      if (bound) uses.push({ pid, how: "socket", writes: false, path: bound, stat });
      else if (stat.device === (query.device ?? stat.device)) {
        uses.push({ pid, how, writes: writes(), path: readLink(link as Path), stat });
      }
      return true;
    });

  // Each thread can have a working directory of its own, and the first thread may have ended.
  const living = listThreads(pid).filter((thread) => addUse(`/proc/${thread}/cwd`, "cwd"));
  const [thread] = living;
  if (thread === undefined) return uses;
  addUse(`/proc/${thread}/root`, "root");
  for (const link of descriptorsOf(thread)) {
    if (pid === Deno.pid && Number(basename(link)) > 2) continue;
    addUse(link, "open", () => (statCached(link, { follow: false }).mode & OWNER_WRITE) !== 0);
  }
  if (query.ignoredMappers?.includes(describeProcess(pid)?.name ?? "")) return uses;
  for (const { address, length, writesThrough } of mappingsOf(thread).filter(query.mayBeMapped)) {
    const range = `${address.toString(16)}-${(address + length).toString(16)}`;
    addUse(`/proc/${thread}/map_files/${range}`, "mapped", () => writesThrough);
  }
  return uses;
}

/** Of our own descriptors, only the three standard ones count. */
export function findFileUses(query: FileUseQuery): FileUse[] {
  const sockets = boundSockets(query.socketsIn);
  return listProcesses().flatMap((pid) => usesOf(pid, query, sockets));
}
