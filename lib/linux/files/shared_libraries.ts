// The libraries that a program is linked with. `ldd` would tell, but may run the program to do so.
import { Failure, ignoring } from "../../base/errors.ts";
import { dirname, join, normalize, type Path, pathFromBytes, toPath } from "../../base/path.ts";
import { open } from "../fd.ts";
import { runSync } from "../process/process.ts";
import { realPath } from "./fs.ts";
import { stat } from "./stat.ts";

/** "\x7fELF", 64 bits, little-endian: the only kind that the machines we run on are built of. */
const MAGIC = "\x7fELF\x02\x01";
const SEGMENT = { load: 1, dynamic: 2, interpreter: 3, headerBytes: 56 };
const TAG = { needed: 1, strings: 5, rpath: 15, runpath: 29, entryBytes: 16 };
/**
 * No real header or table of a program is this large, and a damaged one must not fill the memory.
 */
const MAX_READ_BYTES = 65536;

interface Linkage {
  machine: number;
  /** Names, and the path of the dynamic linker. */
  needed: Path[];
  searchPath: Path[];
}

/** Throws a RangeError for a file that is cut short. */
function parseLinkage(read: (offset: number, length: number) => Uint8Array): Linkage | undefined {
  const view = (offset: number, length: number) =>
    new DataView(read(offset, length).slice().buffer);
  const word = (data: DataView, at: number) => Number(data.getBigUint64(at, true));
  const text = (offset: number) => pathFromBytes(read(offset, 4096)).split("\0")[0] as Path;
  if (pathFromBytes(read(0, MAGIC.length)) !== MAGIC) return undefined;
  const header = view(0, 64);
  const segments = Array.from({ length: header.getUint16(56, true) }, (_, i) => {
    const one = view(word(header, 32) + i * SEGMENT.headerBytes, SEGMENT.headerBytes);
    return {
      type: one.getUint32(0, true),
      offset: word(one, 8),
      address: word(one, 16),
      size: word(one, 32),
    };
  });
  const ofType = (wanted: number) => segments.filter(({ type }) => type === wanted);
  const [dynamic] = ofType(SEGMENT.dynamic);
  const table = view(dynamic?.offset ?? 0, dynamic?.size ?? 0);
  const values = (...tags: number[]) =>
    Array.from({ length: table.byteLength / TAG.entryBytes }, (_, i) => i * TAG.entryBytes)
      .filter((at) => tags.includes(word(table, at))).map((at) => word(table, at + 8));
  const [address = 0] = values(TAG.strings);
  const holder = ofType(SEGMENT.load).findLast((segment) => segment.address <= address);
  const string = (at: number) =>
    text(address - (holder?.address ?? 0) + (holder?.offset ?? 0) + at);
  return {
    machine: header.getUint16(18, true),
    needed: [
      ...values(TAG.needed).map(string),
      ...ofType(SEGMENT.interpreter).map(({ offset }) => text(offset)),
    ],
    searchPath: values(TAG.rpath, TAG.runpath).flatMap((at) => string(at).split(":") as Path[]),
  };
}

function readLinkage(path: Path): Linkage | undefined {
  return ignoring(Failure, () => {
    if (stat(path).kind !== "file") return undefined;
    using file = open(path);
    const read = (offset: number, length: number) => {
      const bytes = new Uint8Array(Math.min(length, MAX_READ_BYTES));
      return bytes.subarray(0, file.readAt(bytes, offset));
    };
    return ignoring(RangeError, () => parseLinkage(read));
  });
}

export class LibraryFinder {
  #cache: Path[] | undefined;

  /** The libraries that `program` needs, directly or through other libraries. A script has none. */
  of(program: Path): Path[] {
    const found = new Set([program]);
    for (const file of found) {
      const linkage = readLinkage(file);
      for (const name of linkage?.needed ?? []) {
        const library = this.#candidates(name, file, linkage!)
          .find((path) => readLinkage(path)?.machine === linkage!.machine);
        if (library !== undefined) found.add(library);
      }
    }
    return [...found].slice(1);
  }

  #candidates(name: Path, user: Path, { searchPath }: Linkage): Path[] {
    if (name.startsWith("/")) return [normalize(name)];
    const listing = () => ignoring(Failure, () => runSync(["ldconfig", "-p"])) ?? "";
    this.#cache ??= [...listing().matchAll(/ => (\/.*)$/gm)].map((match) => toPath(match[1]!));
    const own = searchPath
      .map((directory) =>
        directory.replace(/^\$(ORIGIN|\{ORIGIN\})/, () => dirname(realPath(user))) as Path
      )
      .filter((directory) => directory.startsWith("/"));
    return [
      ...own.map((directory) => normalize(join(directory, name))),
      ...this.#cache.filter((path) => path.endsWith(`/${name}`)),
    ];
  }
}
