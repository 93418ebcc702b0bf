import { startForgottenContainers } from "../../systemd/restart_containers.ts";
import { recover as recoverPins } from "../../write_cache/operations.ts";
import { report } from "../../write_cache/report.ts";
import type { CommandSpec } from "../command.ts";
import { commandContext, directoryOperand } from "../pin_arguments.ts";

export const recover: CommandSpec<{ root?: string }> = {
  name: "recover",
  summary: "mend pinned directories after a crash or a power cut",
  example: "sudo ramcache recover",
  details:
    "Pins that are still mounted stay. Each of the others gets its last checkpoint, or all\n" +
    "that is still in RAM. If its disk copy has changed meanwhile, both versions are kept.",
  options: [{
    flags: "--root <DIR>",
    description: "recover the pins in a restored backup, or on another machine's disk, at DIR",
    completes: "directory",
  }],
  untrackedReads: true,
  async run({ locations, options }) {
    if (options.root === undefined) {
      const results = recoverPins(commandContext(locations));
      await startForgottenContainers(locations);
      return report(results, "Nothing to recover");
    }
    const root = directoryOperand(options.root);
    const { recoverRoot } = await import("../../write_cache/restore/recover_root.ts");
    return report(recoverRoot(commandContext(locations), root), "Nothing to recover");
  },
};
