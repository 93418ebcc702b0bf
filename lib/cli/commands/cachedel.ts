import { EXIT } from "../../base/errors.ts";
import { display, quote } from "../../base/escape.ts";
import { sum } from "../../base/numbers.ts";
import { log } from "../../base/output/log.ts";
import { formatBytes, plural } from "../../base/units.ts";
import type { Fd } from "../../linux/fd.ts";
import type { Stat } from "../../linux/files/stat.ts";
import { PAGE_BYTES } from "../../linux/libc.ts";
import { userPath } from "../../linux/process/working_directory.ts";
import { dropFile, type Leftover } from "../../nocache/residency.ts";
import { walk } from "../../nocache/walk.ts";
import { type CommandSpec, countOption } from "../command.ts";
import { printError, Problems, withSingleFile } from "./single_file.ts";

const USAGE = "usage: cachedel [-n <n>] <file> -- call fadvise(DONTNEED) <n> times on file\n";
const LEFTOVERS_NAMED = 10;

function amount(pages: number): string {
  return `${plural(pages, "page")} (${formatBytes(pages * PAGE_BYTES)})`;
}

function showLeftovers(leftovers: readonly Leftover[]): void {
  for (const { path, pages, onlyCopy } of leftovers.slice(0, LEFTOVERS_NAMED)) {
    const cause = onlyCopy ? "its filesystem lives in RAM" : "locked or mapped by a program";
    log.warn(`${quote(path)} still has ${amount(pages)} cached: ${cause}`);
  }
  const rest = leftovers.slice(LEFTOVERS_NAMED);
  const pages = sum(rest.map(({ pages }) => pages));
  if (pages > 0) log.warn(`${amount(pages)} of ${plural(rest.length, "other file")} stay too`);
}

export const cachedel: CommandSpec<{ repeat?: string }> = {
  name: "cachedel",
  summary: "drop files from the page cache",
  example: "ramcache cachedel /backup/home.tar",
  details:
    "Dirty pages are written back first. Pages that are locked or mapped stay, with a warning.",
  operands: [{
    name: "[PATH...]",
    description: "files, directories and block devices",
    completes: "file",
  }],
  options: [{ flags: "-n, --repeat <N>", description: "do each eviction N times" }],
  untrackedReads: true,
  run({ operands, options }) {
    const paths = operands.map(userPath);
    if (paths.length === 0) return printError(USAGE);
    const repeats = countOption("-n", options.repeat ?? "1", EXIT.failed);
    const leftovers: Leftover[] = [];
    const drop = (file: Fd, stat: Stat) => {
      const leftover = dropFile(file, stat, repeats);
      if (leftover) leftovers.push(leftover);
      return EXIT.done;
    };
    const problems = new Problems();
    const code = withSingleFile(
      paths,
      (file, stat) =>
        stat.size > 0 ? drop(file, stat) : printError(`${display(file.path!)}: file size is 0!\n`),
    );
    if (code === undefined) {
      for (const path of paths) walk(path, { file: drop, problem: problems.report });
    }
    showLeftovers(leftovers);
    return code ?? problems.exitCode;
  },
};
