// Applies the table of classes.
import { basename, dirname, type Path, pathBytes, toPath } from "../../base/path.ts";
import { FLAG, type Inventory, NO_PARENT } from "../scan/inventory.ts";
import { CLASS_RULES, type FileClass } from "./classes.ts";

/** What a directory makes of the files below it. */
interface Place {
  tier: number;
  isTree: boolean;
}

const VERSION = /[-_ ]?[\d.]+$/;
const [DOT, ZERO, NINE, LOWER_CASE] = [0x2e, 0x30, 0x39, 0x20];
const LOADER = pathBytes(toPath("ld.so"));
const NO_EXTENSION = -1;

/**
 * A hash of the last extension that is not a number, in any letter case, for the name at `start`. It
 * works on bytes, since a string for each file would take a fifth of a warm scan.
 */
function extensionHash(names: Uint8Array, start: number): number {
  let [found, hash, isNumber] = [NO_EXTENSION, NO_EXTENSION, true];
  for (let at = start;; at++) {
    const byte = names[at] ?? 0;
    if (byte === DOT || byte === 0) {
      if (!isNumber) found = hash;
      if (byte === 0) return found;
      hash = 0;
      isNumber = true;
    } else if (hash !== NO_EXTENSION) {
      hash = Math.imul(hash ^ (byte | LOWER_CASE), 0x01000193) >>> 2;
      isNumber &&= byte >= ZERO && byte <= NINE;
    }
  }
}

function hashOf(extension: string): number {
  return extensionHash(pathBytes(toPath(`.${extension}`)), 0);
}

/** Answers with the number that `tiers` gives each class. */
export class Classifier {
  readonly #anywhere: Place;
  readonly #byExtension = new Map<number, number>();
  /** By a directory's name, and then its parent's: "" for any. */
  readonly #byName = new Map<string, Map<string, Place>>();

  constructor(readonly tiers: Readonly<Record<FileClass, number>>) {
    this.#anywhere = { tier: tiers.other, isTree: false };
    for (const rule of CLASS_RULES) {
      const tier = tiers[rule.class];
      for (const one of rule.extensions ?? []) this.#byExtension.set(hashOf(one), tier);
      for (const one of rule.directories ?? []) this.#add(one, { tier, isTree: false });
      for (const one of rule.trees ?? []) this.#add(one, { tier, isTree: true });
    }
  }

  #add(pattern: string, place: Place): void {
    const [name, parent = ""] = pattern.split("/").reverse() as [string, string?];
    this.#byName.set(name, (this.#byName.get(name) ?? new Map()).set(parent, place));
  }

  #enter(above: Place, name: string, parentName: () => string): Place {
    const byParent = this.#byName.get(name.replace(VERSION, ""));
    const own = byParent && (byParent.get("") ?? byParent.get(parentName()));
    return own && (!above.isTree || own.tier === this.tiers.last) ? own : above;
  }

  #placeOf(directory: Path): Place {
    const names = directory.split("/");
    return names.reduce(
      (above, name, i) => this.#enter(above, name, () => names[i - 1]!),
      this.#anywhere,
    );
  }

  #classIn(place: Place, names: Uint8Array, start: number, isExecutable: boolean): number {
    const extension = extensionHash(names, start);
    // "ld.so.cache" and its kin go with the libraries.
    const isLoader = names[start] === LOADER[0] &&
      LOADER.every((byte, i) => names[start + i] === byte);
    const isProgram = isLoader || (extension === NO_EXTENSION && isExecutable);
    const byName = isProgram ? this.tiers.programs : this.#byExtension.get(extension);
    const own = byName ?? place.tier;
    return !place.isTree || own === this.tiers.last ? own : place.tier;
  }

  classOf(path: Path, isExecutable: boolean): number {
    return this.#classIn(this.#placeOf(dirname(path)), pathBytes(basename(path)), 0, isExecutable);
  }

  /** `classOf` for the files of an inventory, without spelling out their paths. */
  forInventory(inventory: Inventory): (file: number) => number {
    const { parent, name } = inventory.directories;
    const places: Place[] = [];
    let above = 0;
    const parentName = () => basename(inventory.nameAt(name[above]!));
    for (let directory = 0; directory < inventory.directoryCount; directory++) {
      above = parent[directory]!;
      const at = name[directory]!;
      if (above === NO_PARENT) places.push(this.#placeOf(inventory.nameAt(at)));
      else places.push(this.#enter(places[above]!, inventory.nameAt(at), parentName));
    }
    const { directory, name: fileName, flags } = inventory.files;
    return (file) => {
      const isExecutable = (flags[file]! & FLAG.executable) !== 0;
      return this.#classIn(
        places[directory[file]!]!,
        inventory.names.bytes,
        fileName[file]!,
        isExecutable,
      );
    };
  }
}
