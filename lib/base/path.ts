import { posix } from "node:path";

/**
 * A file name as the kernel has it: one character per byte, whatever the encoding.
 *
 * Paths compare bytewise, serve as Map keys and survive JSON. Never give one to a `Deno.*` file
 * function or a terminal: use lib/linux/files, `toText` or `display`.
 */
export type Path = string & { readonly bytes: unique symbol };

export const ROOT = "/" as Path;
/** The longest path that a system call takes, with its NUL. */
export const PATH_MAX = 4096;

const encoder = new TextEncoder();
const decoder = new TextDecoder("utf-8", { ignoreBOM: true });
const NOT_ASCII = /[^ -~]/;

/** The path that a piece of text (an argument, a config value, a literal) names. */
export function toPath(text: string): Path {
  return NOT_ASCII.test(text) ? pathFromBytes(encoder.encode(text)) : text as Path;
}

/** Lossy for names that are not UTF-8, and not escaped: for JSON output and metrics. */
export function toText(path: Path): string {
  return NOT_ASCII.test(path) ? decoder.decode(pathBytes(path)) : path;
}

export function pathFromBytes(bytes: Uint8Array): Path {
  const STEP = 8192; // well below the limit on a call's arguments
  let path = "";
  for (let at = 0; at < bytes.length; at += STEP) {
    const piece = bytes.length <= STEP ? bytes : bytes.subarray(at, at + STEP);
    path += String.fromCharCode.apply(null, piece as unknown as number[]);
  }
  return path as Path;
}

export function pathBytes(path: Path): Uint8Array<ArrayBuffer> {
  const bytes = new Uint8Array(path.length);
  for (let i = 0; i < path.length; i++) bytes[i] = path.charCodeAt(i);
  return bytes;
}

/** Each path followed by a NUL: a C string, or a list for `vmtouch -0` and `rsync -0`. */
export function nulTerminated(...paths: readonly Path[]): Uint8Array<ArrayBuffer> {
  return pathBytes(paths.map((path) => path + "\0").join("") as Path);
}

/**
 * `names` are bytes too: other Paths, or ASCII literals. The runtime's `join` would drop "." and
 * "..", which names another file where the path leads through a symbolic link.
 */
export function join(directory: Path, ...names: readonly string[]): Path {
  let path: string = directory;
  for (const name of names) path += path === ROOT ? name : "/" + name;
  return path as Path;
}

export function dirname(path: Path): Path {
  return posix.dirname(path) as Path;
}

export function basename(path: Path): Path {
  return posix.basename(path) as Path;
}

/** Whether `path` is `directory` or lies below it, by whole components. */
export function isWithin(path: Path, directory: Path): boolean {
  return path.startsWith(directory) &&
    (path.length === directory.length || directory === ROOT || path[directory.length] === "/");
}

/** Resolves `.`, `..` and doubled or trailing slashes in an absolute path, by spelling alone. */
export function normalize(path: Path): Path {
  return posix.resolve(ROOT, path) as Path;
}

/** Whether either is the other, or lies in it. */
export function overlaps(a: Path, b: Path): boolean {
  return isWithin(a, b) || isWithin(b, a);
}
