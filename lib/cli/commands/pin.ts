import { spellings } from "../../write_cache/operations.ts";
import { type CommandSpec, intervalOption } from "../command.ts";
import { directoryOperand, RESTART_OPTION } from "../pin_arguments.ts";
import { pinAll, type PinningOptions } from "../pinning.ts";

interface Options extends PinningOptions {
  copy?: boolean;
  interval?: string;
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
RAM whole, as with --copy. A pinned file cannot be renamed or replaced.`,
  operands: [{
    name: "<PATH...>",
    description: "directories or files on local disks",
    completes: "file",
  }],
  options: [
    { flags: "--copy", description: "copy all of it to RAM, so that reads come from there too" },
    { flags: "--interval <TIME>", description: "time between checkpoints, such as 90s or 1h" },
    { flags: "--save", description: "add it to pinned_paths, to be pinned at every boot" },
    RESTART_OPTION,
  ],
  untrackedReads: true,
  run({ operands, options, locations }) {
    const { copy, interval } = options;
    const seconds = interval === undefined ? undefined : intervalOption("--interval", interval);
    const paths = new Set(operands.map((operand) => spellings(directoryOperand(operand)).at(-1)!));
    const entries = [...paths].map((path) => ({ path, copy, sync_interval_seconds: seconds }));
    return pinAll(locations, entries, options);
  },
};
