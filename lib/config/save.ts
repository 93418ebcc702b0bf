// Replacing the config file. A reader sees the old text or the new, and no writer undoes another.
import { EXIT, Failure } from "../base/errors.ts";
import { quote } from "../base/escape.ts";
import { dirname, join, normalize, type Path } from "../base/path.ts";
import { sleepSync } from "../base/sleep.ts";
import { type Fd, O, open } from "../linux/fd.ts";
import { changeOwner, readXattrs, setXattr } from "../linux/files/attributes.ts";
import {
  checkWritable,
  ensureDirectory,
  exists,
  readLink,
  realPath,
  replaceFile,
} from "../linux/files/fs.ts";
import { fstat, stat } from "../linux/files/stat.ts";
import { hasErrno, SystemError, unless } from "../linux/libc.ts";
import { Draft } from "./draft.ts";
import { findConfigFile, readConfigFile } from "./load.ts";
import type { Locations } from "./locations.ts";
import { STARTER_CONFIG, STARTER_FILE } from "./starter.ts";

/** An edit holds the lock for a moment, even on a slow card. This only ends a hang. */
const LOCK_WAIT_MS = 60_000;

type Place = Pick<Locations, "configFile">;

/** The file behind any links, though it may not exist yet. */
function behindLinks(file: Path): Path {
  const real = unless(["ENOENT"], () => realPath(file));
  const target = real ? undefined : unless(["ENOENT", "EINVAL"], () => readLink(file));
  if (target === undefined) return real ?? file;
  return behindLinks(
    normalize(target.startsWith("/") ? target : join(realPath(dirname(file)), target)),
  );
}

/**
 * Locks the directory, since the file itself is replaced. Anyone who can read the directory can
 * hold that lock, so the wait has a limit.
 */
function lockEdits(file: Path): Fd {
  const directory = open(dirname(file), O.RDONLY | O.DIRECTORY);
  for (const began = performance.now(); !directory.tryLock("exclusive"); sleepSync(10)) {
    if (performance.now() - began < LOCK_WAIT_MS) continue;
    directory.close();
    const holder = "another program has locked its directory. End that one, which `lslocks` names";
    throw new Failure(`Cannot change ${quote(file)}: ${holder}`, EXIT.busy);
  }
  return directory;
}

function write(file: Path, bytes: Uint8Array<ArrayBuffer>): void {
  using old = unless(["ENOENT"], () => open(file));
  if (old === undefined) return replaceFile(file, bytes, { mode: 0o644 });
  const { mode, uid, gid } = fstat(old);
  replaceFile(file, bytes, {
    mode: mode & 0o7777,
    prepare(fresh) {
      changeOwner(fresh, uid, gid);
      for (const [key, value] of Object.entries(readXattrs(old))) setXattr(fresh, key, value);
    },
  });
}

/** Runs `action` on the real file, and words its failures. */
function withFile<T>({ configFile }: Place, action: (file: Path) => T): T {
  const name = configFile ?? findConfigFile() ?? STARTER_FILE;
  try {
    return action(behindLinks(name));
  } catch (error) {
    if (!(error instanceof SystemError)) throw error;
    const step = hasErrno(error, "EACCES", "EPERM") && Deno.uid() !== 0
      ? "Try again with sudo"
      : "Make the file and its directory writable, or edit it by hand";
    throw new Failure(`Cannot change ${quote(name)}: ${error.reason}. ${step}`);
  }
}

function readDraft(file: Path): Draft {
  if (!exists(file)) return new Draft(new TextEncoder().encode(STARTER_CONFIG), file);
  if (stat(file).kind === "file") return new Draft(readConfigFile(file), file);
  throw new Failure(
    `Cannot change ${quote(file)}: it is not a file. Name one with --config`,
    EXIT.usage,
  );
}

/** A draft that is never saved. */
export function previewConfig(place: Place): Draft {
  return withFile(place, readDraft);
}

/**
 * Throws if the config could not be saved, so that a command need not do its other work in vain.
 */
export function checkEditable(place: Place): void {
  withFile(place, (file) => {
    readDraft(file);
    unless(["ENOENT"], () => checkWritable(dirname(file)));
  });
}

/** Saves what `change` does, unless it throws. Where there is no config, it starts one. */
export function editConfig(place: Place, change: (draft: Draft) => void): Draft {
  return withFile(place, (file) => {
    ensureDirectory(dirname(file));
    using _lock = lockEdits(file);
    const draft = readDraft(file);
    change(draft);
    if (draft.changes.length > 0) write(file, draft.bytes);
    return draft;
  });
}
