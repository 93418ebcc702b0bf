// When a pin is a copy pin, whether it fits, and what the user should know of it.
import { printable, quote, shellWord } from "../../base/escape.ts";
import { dirname, type Path } from "../../base/path.ts";
import { formatBytes, MiB } from "../../base/units.ts";
import type { Fd } from "../../linux/fd.ts";
import { kernelIsAtLeast, readKernelFeatures } from "../../linux/features.ts";
import { fstat } from "../../linux/files/stat.ts";
import type { Mount } from "../../linux/mounts/mount_table.ts";
import { findProgram } from "../../linux/process/process.ts";
import { FOR_OVERLAYS, lacksJournal } from "../store/filesystems.ts";
import type { PinRecord } from "../store/records.ts";
import { Refusal } from "../store/refusal.ts";

export function chooseCopy(
  request: { path: Path; origin: PinRecord["origin"]; copy?: boolean; except?: readonly Path[] },
  target: Fd,
  { type, options }: Mount,
): PinRecord["copy"] {
  const isFile = fstat(target).kind === "file";
  // Linux 5.10 to 5.13 have this flag, but cannot give it to an overlay that is not yet attached.
  const keepsFlags = !options.includes("nosymfollow") || kernelIsAtLeast(5, 14);
  if (!request.copy && !isFile && FOR_OVERLAYS.includes(type) && keepsFlags) return undefined;
  if (request.origin === "automatic") {
    const command = `sudo ramcache pin --save --restart ${shellWord(request.path)}`;
    throw new Refusal(
      "all of it would have to be copied to RAM",
      `If you want that, run: ${command}`,
    );
  }
  if (request.except?.length) {
    const kind = request.copy
      ? "a copy pin"
      : `on ${printable(type)} it would be a copy pin, which`;
    throw new Refusal(`${kind} can have no exceptions`, "Pin its other subdirectories one by one");
  }
  if (findProgram("rsync") === undefined) {
    throw new Refusal(
      "rsync, which copies it to RAM, is not installed",
      "Run: sudo ramcache install",
    );
  }
  if (isFile && !readKernelFeatures().fuse) {
    const directory = shellWord(dirname(request.path));
    throw new Refusal(
      "a single file needs FUSE",
      `Pin its directory: sudo ramcache pin ${directory}`,
    );
  }
  return { isFile, filesystem: type };
}

export function checkFit(neededBytes: number, roomBytes: number): void {
  if (neededBytes <= roomBytes) return;
  // Other pins keep a share of the area.
  const more = formatBytes(Math.ceil(2 * (neededBytes - roomBytes) / MiB + 1) * MiB);
  throw new Refusal(
    `a copy takes ${formatBytes(neededBytes)}, and the RAM area has room for ` +
      formatBytes(Math.max(roomBytes, 0)),
    `Raise write_cache.tmpfs_size by ${more}, or pin a part of it`,
  );
}

export function warnOfCopy({ path, copy }: PinRecord, target: Fd): string[] {
  const warnings: string[] = [];
  if (copy!.isFile && fstat(target).links > 1) {
    warnings.push(
      `The other names of ${quote(path)} go on showing the disk copy. Write only to this one`,
    );
  }
  if (lacksJournal(copy!.filesystem)) {
    warnings.push(
      `A power cut in the middle of a checkpoint or an unpin can damage ` +
        `${printable(copy!.filesystem)}, like one during any other write. After a cut, check the ` +
        "filesystem before it is mounted",
    );
  }
  return warnings;
}
