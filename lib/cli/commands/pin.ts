import { EXIT, Failure } from "../../base/errors.ts";
import { quote } from "../../base/escape.ts";
import { join, normalize, type Path } from "../../base/path.ts";
import { pathBelow } from "../../config/schema.ts";
import { exists } from "../../linux/files/fs.ts";
import { userPath } from "../../linux/process/working_directory.ts";
import { spellings } from "../../write_cache/operations.ts";
import { pinAutomatically } from "../auto_pinning.ts";
import { type CommandSpec, intervalOption } from "../command.ts";
import { secondsOption } from "../measuring.ts";
import { directoryOperand, RESTART_OPTION } from "../pin_arguments.ts";
import { pinAll, type PinningOptions } from "../pinning.ts";

interface Options extends PinningOptions {
  auto?: boolean;
  seconds?: string;
  yes?: boolean;
  dryRun?: boolean;
  copy?: boolean;
  interval?: string;
  except?: string[];
  scratch?: boolean;
}

function resolveOperand(operand: string): Path {
  return spellings(directoryOperand(operand)).at(-1)!;
}

/**
 * A relative name is taken from the working directory if that leads into one of `pins`, and
 * otherwise from the top of each pin.
 */
function resolveException(operand: string, pins: readonly Path[]): Path[] {
  const typed = resolveOperand(operand);
  const isInside = (path: Path) => pins.some((pin) => pathBelow(pin, path));
  const fromTops = operand.startsWith("/") || operand.split("/").includes("..")
    ? []
    : pins.map((pin) => normalize(join(pin, userPath(operand))))
      .filter((path) => pins.length === 1 || exists(path));
  const found = isInside(typed) ? [typed] : fromTops.filter(isInside);
  if (found.length > 0) return found;
  throw new Failure(
    `--except: ${quote(typed)} is not inside a directory that is being pinned. Name one that is`,
    EXIT.usage,
  );
}

export const pin: CommandSpec<Options> = {
  name: "pin",
  summary: "keep the writes to a directory or a file in RAM",
  example: "sudo ramcache pin --save --restart /var/log",
  details: `The directory becomes a mount point, and fsync in it no longer reaches the disk: a
power cut loses what was written since the last checkpoint. Exits 75, naming the
process and its service, if anything is using the directory. With --save alone it
exits 0 even then, and the pin takes effect at the next boot.

A file, or a directory on ext2, vfat, exFAT, NTFS, ZFS or an overlay, is copied to
RAM whole, as with --copy. A pinned file cannot be renamed or replaced.

--auto finds the fewest directories that remove most of the wear, shows them, asks
once, and then saves and pins them. It measures for up to three minutes, unless the
controller has. With a PATH it picks only at or below that.`,
  operands: [{
    name: "[PATH...]",
    description: "directories or files on local disks",
    completes: "file",
  }],
  options: [
    {
      flags: "--auto",
      description: "choose what to pin by measuring",
      conflicts: ["copy", "interval", "except", "scratch"],
    },
    { flags: "--copy", description: "copy all of it to RAM, so that reads come from there too" },
    { flags: "--interval <TIME>", description: "time between checkpoints, such as 90s or 1h" },
    {
      flags: "--except <DIR>",
      description: "leave this subdirectory on the disk",
      repeatable: true,
      completes: "directory",
    },
    {
      flags: "--scratch",
      description: "never save it: drop all changes at unpin, at a reboot, and if it fills",
      conflicts: ["interval"],
    },
    { flags: "--save", description: "add it to pinned_paths, to be pinned at every boot" },
    RESTART_OPTION,
    { flags: "--yes", description: "with --auto: do not ask" },
    { flags: "--dry-run", description: "with --auto: only show the choice" },
    { flags: "--seconds <N>", description: "with --auto: measure for N seconds from now" },
  ],
  untrackedReads: true,
  run({ operands, options, locations }) {
    const { copy, interval, scratch } = options;
    const seconds = interval === undefined ? undefined : intervalOption("--interval", interval);
    const paths = [...new Set(operands.map(resolveOperand))];
    if (options.auto) {
      const sampled = options.seconds === undefined ? undefined : secondsOption(options.seconds);
      return pinAutomatically(locations, paths, { ...options, seconds: sampled });
    }
    if (options.yes || options.dryRun || options.seconds !== undefined) {
      throw new Failure("--yes, --dry-run and --seconds go only with --auto", EXIT.usage);
    }
    if (paths.length === 0) {
      throw new Failure("Expected a PATH to pin, or --auto to have ramcache choose", EXIT.usage);
    }
    const exceptions = (options.except ?? []).flatMap((name) => resolveException(name, paths));
    const entries = paths.map((path) => {
      const own = exceptions.flatMap((exception) => pathBelow(path, exception) ?? []);
      const except = own.length > 0 ? own : undefined;
      return { path, copy, sync_interval_seconds: seconds, scratch, except };
    });
    return pinAll(locations, entries, options);
  },
};
