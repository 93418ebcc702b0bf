import { startForgottenContainers } from "../../systemd/restart_containers.ts";
import { recover as recoverPins } from "../../write_cache/operations.ts";
import { report } from "../../write_cache/report.ts";
import type { CommandSpec } from "../command.ts";
import { commandContext } from "../pin_arguments.ts";

export const recover: CommandSpec = {
  name: "recover",
  summary: "mend pinned directories after a crash or a power cut",
  example: "sudo ramcache recover",
  details:
    "Pins that are still mounted stay. Each of the others gets its last checkpoint, or all\n" +
    "that is still in RAM. If its disk copy has changed meanwhile, both versions are kept.",
  untrackedReads: true,
  async run({ locations }) {
    const results = recoverPins(commandContext(locations));
    await startForgottenContainers(locations);
    return report(results, "Nothing to recover");
  },
};
