// The files that dpkg, rpm or pacman has installed. After a power cut, a pin would take them back to
// a version that the package database no longer describes.
import { printable, quote } from "../../base/escape.ts";
import { isWithin, join, type Path, toPath } from "../../base/path.ts";
import { NOT_THERE } from "../../linux/files/beneath.ts";
import { listDirectory } from "../../linux/files/directory.ts";
import { exists, readKernelFile, realPath } from "../../linux/files/fs.ts";
import { lstat } from "../../linux/files/stat.ts";
import { unless } from "../../linux/libc.ts";
import { findProgram, runSync } from "../../linux/process/process.ts";
import { Refusal } from "../store/refusal.ts";

const DPKG_LISTS = toPath("/var/lib/dpkg/info");
const PACMAN_PACKAGES = toPath("/var/lib/pacman/local");
const RPM_DATABASES = ["/usr/lib/sysimage/rpm", "/var/lib/rpm"].map(toPath);
/** rpm installs no file that has this flag. The application makes it, and so it is data. */
const RPM_GHOST = 64;

interface PackageFiles {
  name: string;
  paths: string[];
}

function namesIn(directory: Path): Path[] {
  return (unless(NOT_THERE, () => listDirectory(directory)) ?? []).map(({ name }) => name);
}

/** A package may be removed while we read. */
function linesOf(file: Path): string[] {
  return unless(NOT_THERE, () => readKernelFile(file).split("\n")) ?? [];
}

function* dpkgFiles(): Generator<PackageFiles> {
  for (const list of namesIn(DPKG_LISTS).filter((name) => name.endsWith(".list"))) {
    yield { name: list.slice(0, -".list".length), paths: linesOf(join(DPKG_LISTS, list)) };
  }
}

function* pacmanFiles(): Generator<PackageFiles> {
  for (const name of namesIn(PACMAN_PACKAGES)) {
    yield { name, paths: linesOf(join(PACMAN_PACKAGES, name, "files")).map((line) => `/${line}`) };
  }
}

function* rpmFiles(): Generator<PackageFiles> {
  if (!RPM_DATABASES.some(exists) || findProgram("rpm") === undefined) return;
  const format = "//%{NAME}\n[%{FILEFLAGS} %{FILENAMES}\n]";
  for (
    const block of runSync(["rpm", "--query", "--all", "--queryformat", format]).split(/^\/\//m)
  ) {
    const paths = [...block.matchAll(/^(\d+) (\/.*)$/gm)]
      .filter(([, flags]) => (Number(flags) & RPM_GHOST) === 0).map(([, , path]) => toPath(path!));
    yield { name: block.split("\n", 1)[0]!, paths };
  }
}

/** Many packages ship an empty directory for their data, and that is no obstacle. */
function isInstalledFile(path: Path): boolean {
  return unless(NOT_THERE, () => lstat(path).kind !== "directory") ?? false;
}

/** `except` are the directory's exceptions, from its top. */
export function checkNotPackaged(directory: Path, except: readonly Path[]): void {
  // Where /lib leads to /usr/lib, a package may list its files by either name.
  const alias = directory.slice("/usr".length) as Path;
  const hasAlias = unless(NOT_THERE, () => realPath(alias)) === directory;
  const isPinned = (path: Path) =>
    isWithin(path, directory) && !except.some((it) => isWithin(path, join(directory, it)));
  for (const listFiles of [dpkgFiles, pacmanFiles, rpmFiles]) {
    for (const { name, paths } of listFiles()) {
      const owned = (paths as Path[])
        .map((path) => hasAlias && isWithin(path, alias) ? `/usr${path}` as Path : path)
        .find((path) => isPinned(path) && isInstalledFile(path));
      if (owned === undefined) continue;
      throw new Refusal(
        `${quote(owned)} belongs to the package ${printable(name)}`,
        "Pin only the directory that holds the application's data",
      );
    }
  }
}
