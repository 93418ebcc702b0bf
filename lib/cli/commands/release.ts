import { quote } from "../../base/escape.ts";
import { print } from "../../base/output/output.ts";
import { type Path, ROOT } from "../../base/path.ts";
import { absolutePath, realPath } from "../../linux/files/fs.ts";
import { readMounts } from "../../linux/mounts/mount_table.ts";
import { isRemote } from "../../linux/mounts/remote.ts";
import { userPath } from "../../linux/process/working_directory.ts";
import { ask } from "../../protocol/client.ts";
import { canonical } from "../../read_cache/scan/resolve_scope.ts";
import type { CommandSpec } from "../command.ts";

/**
 * Resolves `path` without asking a server: a server that is gone is a good reason to release its
 * mount.
 */
function resolve(path: Path): Path {
  const mounts = readMounts();
  const spelled = canonical(absolutePath(path), mounts);
  return isRemote(spelled, mounts) ? spelled : realPath(path);
}

export const release: CommandSpec = {
  name: "release",
  summary: "unlock everything, or everything under PATH, until `resume`",
  example: "sudo ramcache release /mnt/games",
  details: "Returns once ramcache holds nothing there, so that the filesystem can be unmounted.",
  operands: [{
    name: "[PATH]",
    description: "a mount point, directory or file",
    completes: "file",
  }],
  async run({ operands: [given], locations }): Promise<void> {
    const path = given === undefined ? ROOT : resolve(userPath(given));
    await ask(locations, "release", { path });
    print(
      `Released ${path === ROOT ? "everything" : quote(path)}. To lock again: sudo ramcache resume`,
    );
  },
};
