import { Buffer } from "node:buffer";
import { Failure } from "../base/errors.ts";
import { display, quote } from "../base/escape.ts";
import { basename, dirname, join, normalize, type Path, ROOT } from "../base/path.ts";
import { O, open } from "../linux/fd.ts";
import { removeTreeAt } from "../linux/files/beneath.ts";
import { listDirectory } from "../linux/files/directory.ts";
import {
  checkWritable,
  ensureDirectory,
  exists,
  makeLink,
  readLargeFile,
  readLink,
  readText,
  removeDirectory,
  removeFile,
  replaceFile,
} from "../linux/files/fs.ts";
import { lstat, type Stat } from "../linux/files/stat.ts";
import { ERRNO, SystemError, unless } from "../linux/libc.ts";
import type { Change } from "./change.ts";

export type Content = Uint8Array<ArrayBuffer> | string;

/** The kernel follows as many links in one lookup. */
const MAX_LINKS = 40;
const ABSENT = ["ENOENT", "ENOTDIR"] as const;

/**
 * The files of the system that is being set up: this machine's, or an image's. Methods take paths
 * as that system spells them, and follow its symlinks as it would, so none leads out of an image.
 */
export class TargetRoot {
  constructor(readonly root: Path = ROOT) {}

  /** Follows every symlink in `path`, which need not exist. */
  resolve(path: Path): Path {
    const ahead = path.split("/");
    let behind = ROOT;
    for (let links = 0; ahead.length > 0;) {
      const next = normalize(join(behind, ahead.shift()!));
      const link = next === ROOT
        ? undefined
        : unless([...ABSENT, "EINVAL"], () => readLink(this.#outside(next)));
      if (link === undefined) behind = next;
      else if (++links > MAX_LINKS) throw new SystemError(ERRNO.ELOOP, "find", this.#outside(path));
      else {
        if (link.startsWith("/")) behind = ROOT;
        ahead.unshift(...link.split("/"));
      }
    }
    return behind;
  }

  #outside(path: Path): Path {
    return normalize(this.root + path as Path);
  }

  /** Where we find what `path` leads to. */
  follow(path: Path): Path {
    return this.#outside(this.resolve(path));
  }

  /** Where we find `path` itself, even if it is a symlink. */
  locate(path: Path): Path {
    return join(this.follow(dirname(path)), basename(path));
  }

  show(path: Path): string {
    return display(this.locate(path));
  }

  lstat(path: Path): Stat | undefined {
    return unless(ABSENT, () => lstat(this.locate(path)));
  }

  read(path: Path): string | undefined {
    return unless([...ABSENT, "EISDIR"], () => readText(this.follow(path)));
  }

  list(directory: Path): Path[] {
    const entries = unless(ABSENT, () => listDirectory(this.follow(directory))) ?? [];
    return entries.map(({ name }) => join(directory, name)).sort();
  }

  /** The directories that must be made before `path` can be, outermost first. */
  missingAbove(path: Path): Path[] {
    const parent = this.resolve(dirname(path));
    if (parent === ROOT || exists(this.#outside(parent))) return [];
    return [...this.missingAbove(parent), parent];
  }

  /** Fails unless a file can be put at `path`. Returns the nearest directory that exists. */
  checkWritable(path: Path): Path {
    const place = this.locate(path);
    if (this.lstat(path)?.kind === "directory") {
      throw new Failure(`Cannot write ${quote(place)}: it is a directory. Move it away`);
    }
    let directory = dirname(place);
    while (!exists(directory)) directory = dirname(directory);
    checkWritable(directory);
    return directory;
  }

  hasContent(path: Path, content: Content, mode: number): boolean {
    const bytes = typeof content === "string" ? new TextEncoder().encode(content) : content;
    const found = this.lstat(path);
    if (found?.kind !== "file" || found.size !== bytes.length || found.mode !== mode) return false;
    return Buffer.compare(readLargeFile(this.locate(path)), bytes) === 0;
  }

  makeDirectory(path: Path, mode: number): Change {
    return {
      description: `Create ${this.show(path)}/`,
      apply: () => ensureDirectory(this.follow(path), mode),
    };
  }

  write(path: Path, content: Content, mode: number): Change {
    return {
      description: `${this.lstat(path) ? "Replace" : "Write"} ${this.show(path)}`,
      apply: () => replaceFile(this.locate(path), content, { mode }),
    };
  }

  linkTarget(path: Path): Path | undefined {
    return unless([...ABSENT, "EINVAL"], () => readLink(this.locate(path)));
  }

  link(path: Path, target: Path): Change {
    return {
      description: `Link ${this.show(path)} to ${display(target)}`,
      apply: () => {
        removeFile(this.locate(path));
        makeLink(this.locate(path), target);
      },
    };
  }

  /** No change if there is no such file. */
  remove(path: Path): Change[] {
    const kind = this.lstat(path)?.kind;
    if (kind === undefined || kind === "directory") return [];
    return [{
      description: `Remove ${this.show(path)}`,
      apply: () => removeFile(this.locate(path)),
    }];
  }

  removeAll(directory: Path): Change[] {
    if (this.lstat(directory) === undefined) return [];
    return [{
      description: `Remove ${this.show(directory)}/`,
      apply: () => {
        const path = this.locate(directory);
        using parent = unless(ABSENT, () => open(dirname(path), O.PATH | O.DIRECTORY));
        if (parent) removeTreeAt(parent, basename(path));
      },
    }];
  }

  removeIfEmpty(directory: Path): void {
    unless(["ENOTEMPTY", "ENOTDIR", "EBUSY"], () => removeDirectory(this.locate(directory)));
  }
}
