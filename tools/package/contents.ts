// What the .deb and the .rpm share: the files of `ramcache install`, in the package's layout.
import { dirname } from "node:path";
import { gzipSync } from "node:zlib";
import { EXIT, Failure } from "../../lib/base/errors.ts";
import { toPath } from "../../lib/base/path.ts";
import { loadProgram } from "../../lib/cli/command_tree.ts";
import { referenceFor } from "../../lib/cli/commands/setup.ts";
import {
  CONFIG_DIRECTORY,
  RUNTIME_DIRECTORY,
  STANDARD_LOCATIONS,
  STATE_DIRECTORY,
} from "../../lib/config/locations.ts";
import { commandNames } from "../../lib/install/command_names.ts";
import { programFiles, sysctlFile, unitFiles, unitPath } from "../../lib/install/files.ts";
import { type Layout, LOCAL, PACKAGED } from "../../lib/install/layout.ts";
import { usualSysctlFile } from "../../lib/install/sysctls.ts";
import { run } from "../../lib/linux/process/process.ts";
import { PINS_UNIT } from "../../lib/systemd/pin_units.ts";
import { CONTROLLER_UNIT } from "../../lib/systemd/units.ts";
import { AREA_SOURCE, areaPath } from "../../lib/write_cache/store/ram_layout.ts";
import type { Architecture } from "../executable.ts";

export const SUMMARY = "Makes slow storage feel fast by spending spare RAM";
export const DESCRIPTION = `ramcache learns which files are used, and keeps them locked in the page
cache until programs need the memory. On request it keeps a directory's
writes in RAM and checkpoints them, which saves wear on an SD card. It also
runs backups and copies so that they leave the cache alone.`;

export const OWN_DIRECTORY = "/usr/lib/ramcache";
const NAMES = toPath(`${OWN_DIRECTORY}/bin`);
/** It puts our `nocache` last on the PATH, so that it neither clashes with nor shadows another. */
export const PROFILE = "/etc/profile.d/ramcache.sh";
const PROFILE_TEXT = `# nocache, cachestats and cachedel, unless another package provides them.
if [ -d ${NAMES} ]; then
  case :$PATH: in *:${NAMES}:*) ;; *) PATH=$PATH:${NAMES} ;; esac
fi
`;

/** The project invents none of these. */
export interface Owner {
  homepage: string | undefined;
  license: string | undefined;
  maintainer: string | undefined;
}

export interface PackageRequest {
  executable: string;
  architecture: Architecture;
  owner: Owner;
}

export function readOwner(url: string, given: Partial<Omit<Owner, "homepage">>): Owner {
  const { license, maintainer } = given;
  const refuse = (option: string, expected: string, got: string) =>
    new Failure(`--${option}: expected ${expected}, got ${JSON.stringify(got)}`, EXIT.usage);
  if (license !== undefined && !/^[\w(][\w .+()-]*$/.test(license)) {
    throw refuse("license", "an SPDX expression", license);
  }
  if (maintainer !== undefined && !/^[^\p{C}<>]+ <[^\s<>]+@[^\s<>]+>$/u.test(maintainer)) {
    throw refuse("maintainer", '"NAME <EMAIL>"', maintainer);
  }
  return { homepage: url.startsWith("http") ? url : undefined, license, maintainer };
}

export async function writeStaged(
  path: string,
  content: Uint8Array | string,
  mode: number = 0o644,
): Promise<void> {
  await Deno.mkdir(dirname(path), { recursive: true });
  await Deno.writeFile(
    path,
    typeof content === "string" ? new TextEncoder().encode(content) : content,
  );
  await Deno.chmod(path, mode);
}

/** Writes the package's files below `root`, and returns their paths on the machine. */
export async function stage(root: string, layout: Layout, executable: string): Promise<string[]> {
  const contents = {
    ...referenceFor(await loadProgram()),
    executable: await Deno.readFile(executable),
    sysctls: usualSysctlFile(),
  };
  const files = [
    ...programFiles(layout),
    sysctlFile(layout),
    ...unitFiles(layout),
    { path: toPath(PROFILE), content: () => PROFILE_TEXT },
    ...commandNames(NAMES, "../../../bin/ramcache"),
  ];
  const paths: string[] = [];
  for (const file of files) {
    const isManPage = file.path.endsWith(".1");
    const path = isManPage ? `${file.path}.gz` : file.path;
    paths.push(path);
    if ("linkTo" in file) await Deno.symlink(file.linkTo, root + path);
    else if (isManPage) await writeStaged(root + path, gzipSync(contents.manPage, { level: 9 }));
    else await writeStaged(root + path, file.content(contents), file.mode);
  }
  return paths;
}

/** One of the scripts beside this file, which serve both package managers. */
export async function script(
  name: "before_install" | "after_install" | "before_removal" | "after_removal",
): Promise<string> {
  const mark = `${RUNTIME_DIRECTORY}/stopped-for-upgrade`;
  const values: Record<string, string> = {
    EXECUTABLE: PACKAGED.executable,
    LOCAL_EXECUTABLE: LOCAL.executable,
    LOCAL_UNIT: unitPath(LOCAL, PINS_UNIT),
    PIN_RECORDS: `${STATE_DIRECTORY}/pins`,
    AREA_SOURCE,
    RAM_AREA: areaPath(STANDARD_LOCATIONS),
    CONTROLLER: CONTROLLER_UNIT.name,
    PINS_UNIT: PINS_UNIT.name,
    STOPPED_MARK: mark,
    START_IF_STOPPED:
      `if rm ${mark} 2>/dev/null; then systemctl start ${CONTROLLER_UNIT.name} || true; fi`,
    CONFIG_DIRECTORY,
    RUNTIME_DIRECTORY,
    STATE_DIRECTORY,
  };
  const text = await Deno.readTextFile(new URL(`${name}.sh`, import.meta.url));
  return text.replace(/@(\w+)@/g, (_, key) => values[key]!);
}

export async function inWorkDirectory(build: (work: string) => Promise<unknown>): Promise<void> {
  const work = await Deno.makeTempDir({ prefix: "ramcache-package." });
  const umask = Deno.umask(0o022);
  try {
    await build(work);
  } finally {
    Deno.umask(umask);
    await run(["rm", "-rf", "--", work]);
  }
}
