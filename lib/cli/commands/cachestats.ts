import { EXIT } from "../../base/errors.ts";
import { display } from "../../base/escape.ts";
import { log } from "../../base/output/log.ts";
import { print, printJson, table } from "../../base/output/output.ts";
import { toText } from "../../base/path.ts";
import { formatBytes, formatCount, plural } from "../../base/units.ts";
import type { Fd } from "../../linux/fd.ts";
import { cachedRanges, countPages, pagesIn, pagesWithin } from "../../linux/files/page_cache.ts";
import type { Stat } from "../../linux/files/stat.ts";
import { PAGE_BYTES } from "../../linux/libc.ts";
import { userPath } from "../../linux/process/working_directory.ts";
import { mapLines, summaryLine } from "../../nocache/classic_output.ts";
import { measureResidency, type Residency, type ResidencyReport } from "../../nocache/residency.ts";
import type { CommandSpec } from "../command.ts";
import { EXIT_CANNOT_OPEN, printError, Problems, withSingleFile } from "./single_file.ts";

interface Options {
  quiet?: boolean;
  verbose?: boolean;
  json?: boolean;
}

const USAGE = "usage: cachestats [-qv] <file> -- print out cache statistics\n" +
  "\t-v\tprint verbose cache map\n\t-q\texit code tells if file is fully cached\n";
const WHY_UNKNOWN = "the kernel tells only a file's owner, and those who may write it";
const BAR_CELLS = 20;
/** A write for each line would slow a long listing, and one for all would hold it in memory. */
const LINES_PER_WRITE = 1024;

function printLines(lines: Iterable<string>): void {
  const waiting: string[] = [];
  for (const line of lines) if (waiting.push(line) === LINES_PER_WRITE) print(...waiting.splice(0));
  if (waiting.length > 0) print(...waiting);
}

function showFile(file: Fd, stat: Stat, { quiet, verbose }: Options): number {
  const pages = pagesIn(stat.size);
  const ranges = verbose ? cachedRanges(file, stat) : undefined;
  const cached = verbose ? ranges && pagesWithin(ranges) : countPages(file, stat)?.cached;
  if (quiet && pages > 0) return cached === pages ? EXIT.done : EXIT.failed;
  print(summaryLine(cached, stat.size, PAGE_BYTES));
  if (cached === undefined) log.warn(`What is cached is unknown: ${WHY_UNKNOWN}`);
  if (ranges && pages > 0) {
    print("", "cache map:");
    printLines(mapLines(ranges, pages));
  }
  return EXIT.done;
}

function tableRow(residency: Residency, label: string): string[] {
  const sizes = [formatCount(residency.files), formatBytes(residency.pages * PAGE_BYTES)];
  if (residency.whollyUnknown) return [...sizes, "unknown", "", "?".repeat(BAR_CELLS), label];
  // Of all the pages, and rounded down, so that only what is known to be whole looks whole.
  const part = (pages: number, whole: number) => Math.floor(pages * whole / (residency.pages || 1));
  const bar = "█".repeat(part(residency.cachedPages, BAR_CELLS)) +
    "?".repeat(part(residency.unknownPages, BAR_CELLS));
  const atLeast = residency.unknownFiles > 0 ? "≥ " : "";
  return [
    ...sizes,
    atLeast + formatBytes(residency.cachedPages * PAGE_BYTES),
    `${atLeast}${(part(residency.cachedPages, 1000) / 10).toFixed(1)}%`,
    bar.padEnd(BAR_CELLS, "░"),
    label,
  ];
}

function showTable({ rows, total }: ResidencyReport): void {
  printLines(table([
    ["FILES", "SIZE", "CACHED", "SHARE", "", "PATH"],
    ...rows.map(({ path, residency }) => tableRow(residency, display(path))),
    tableRow(total, "total"),
  ], "rrrr"));
  if (total.unknownFiles > 0) {
    log.warn(`What is cached of ${plural(total.unknownFiles, "file")} is unknown: ${WHY_UNKNOWN}`);
  }
}

function toJson(residency: Residency): object {
  const known = !residency.whollyUnknown;
  return {
    files: residency.files,
    size_bytes: residency.bytes,
    pages: residency.pages,
    cached_pages: known ? residency.cachedPages : null,
    cached_bytes: known ? residency.cachedPages * PAGE_BYTES : null,
    dirty_pages: known ? residency.dirtyPages ?? null : null,
    unknown_files: residency.unknownFiles,
    unknown_pages: residency.unknownPages,
  };
}

function showJson({ rows, total }: ResidencyReport): void {
  const paths = rows.map(({ path, residency }) => ({ path: toText(path), ...toJson(residency) }));
  printJson({ page_size_bytes: PAGE_BYTES, paths, total: toJson(total) });
}

export const cachestats: CommandSpec<Options> = {
  name: "cachestats",
  summary: "show how much of some files is in the page cache",
  example: "ramcache cachestats /usr/bin",
  details: "One file gives the output of the nocache package's cachestats.\n" +
    "Directories, or several paths, give a table.",
  operands: [{
    name: "[PATH...]",
    description: "files, directories and block devices",
    completes: "file",
  }],
  options: [
    {
      flags: "-q, --quiet",
      description: "only exit 0 if everything is cached, and 1 if not",
      conflicts: ["verbose", "json"],
    },
    { flags: "-v, --verbose", description: "map one file's pages, or list every file of many" },
    { flags: "--json", description: "print JSON" },
  ],
  untrackedReads: true,
  run({ operands, options }) {
    const { quiet, verbose = false, json } = options;
    const paths = operands.map(userPath);
    if (paths.length === 0) {
      return printError(USAGE, quiet || verbose ? EXIT_CANNOT_OPEN : EXIT.failed);
    }
    const code = json
      ? undefined
      : withSingleFile(paths, (file, stat) => showFile(file, stat, options));
    if (code !== undefined) return code;
    const problems = new Problems();
    const result = measureResidency(paths, verbose, problems.report);
    if (!quiet) (json ? showJson : showTable)(result);
    const incomplete = quiet && result.total.cachedPages < result.total.pages;
    return problems.exitCode || (incomplete ? EXIT.failed : EXIT.done);
  },
};
