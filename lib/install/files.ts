// Every file that install writes or a package holds, bar the config.
import { join, type Path } from "../base/path.ts";
import { type Unit, unitFile } from "../systemd/unit_file.ts";
import { UNITS } from "../systemd/units.ts";
import type { Change } from "./change.ts";
import { type Layout, LOCAL } from "./layout.ts";
import type { Content, TargetRoot } from "./target_root.ts";

/** What is only known when install runs. */
export interface FileContents {
  executable: Content;
  sysctls: string;
  manPage: string;
  completions(shell: "bash" | "zsh" | "fish"): string;
}

export type InstalledFile =
  | { path: Path; mode?: number; content(contents: FileContents): Content }
  | { path: Path; linkTo: Path };

export function unitPath(layout: Layout, { name }: Unit): Path {
  return join(layout.units, name);
}

export function programFiles({ executable, share, zshFunctions }: Layout): InstalledFile[] {
  const completions = {
    bash: "bash-completion/completions/ramcache",
    zsh: `${zshFunctions}/_ramcache`,
    fish: "fish/vendor_completions.d/ramcache.fish",
  };
  return [
    { path: executable, mode: 0o755, content: (all) => all.executable },
    { path: join(share, "man/man1/ramcache.1"), content: (all) => all.manPage },
    ...(["bash", "zsh", "fish"] as const).map((shell): InstalledFile => ({
      path: join(share, completions[shell]),
      content: (all) => all.completions(shell),
    })),
  ];
}

export function sysctlFile(layout: Layout): InstalledFile {
  return { path: layout.sysctls, content: (all) => all.sysctls };
}

export function unitFiles(layout: Layout): InstalledFile[] {
  return UNITS.map((unit) => ({
    path: unitPath(layout, unit),
    content: () => unitFile(unit, layout.executable),
  }));
}

/** The links that `systemctl enable` would make. Making them needs no running systemd. */
export function enablingLinks(layout: Layout, units: readonly Unit[]): InstalledFile[] {
  return units.flatMap((unit) =>
    unit.wantedBy.map((target) => ({
      path: join(LOCAL.units, `${target}.wants`, unit.name),
      linkTo: unitPath(layout, unit),
    }))
  );
}

/**
 * What `ramcache install` writes, and uninstall removes. The executable is written first and removed
 * last, so that a cut-short job can be run again.
 */
export const INSTALLED_FILES: readonly InstalledFile[] = [
  ...programFiles(LOCAL),
  sysctlFile(LOCAL),
  ...unitFiles(LOCAL),
  ...enablingLinks(LOCAL, UNITS),
];

export function planFile(
  target: TargetRoot,
  file: InstalledFile,
  contents: FileContents,
): Change[] {
  if ("linkTo" in file) {
    return target.linkTarget(file.path) === file.linkTo
      ? []
      : [target.link(file.path, file.linkTo)];
  }
  const [content, mode] = [file.content(contents), file.mode ?? 0o644];
  return target.hasContent(file.path, content, mode)
    ? []
    : [target.write(file.path, content, mode)];
}
