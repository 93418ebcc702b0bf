import { EXIT, Failure } from "../../base/errors.ts";
import { display } from "../../base/escape.ts";
import { log } from "../../base/output/log.ts";
import { paint, print } from "../../base/output/output.ts";
import type { Path } from "../../base/path.ts";
import type { Locations } from "../../config/locations.ts";
import { absolutePath, realPath } from "../../linux/files/fs.ts";
import { userPath } from "../../linux/process/working_directory.ts";
import { ask, controllerIsRunning, Refusal } from "../../protocol/client.ts";
import type { Explanation } from "../../protocol/messages.ts";
import { explain as explainPath, type Ranking } from "../../read_cache/explain.ts";
import { makePlan } from "../../read_cache/plan.ts";
import { dailyWearOf, explainPinned } from "../../write_cache/auto/explain.ts";
import { DAY_SECONDS } from "../../write_cache/wear/amounts.ts";
import type { CommandSpec } from "../command.ts";
import { askController } from "../measuring.ts";
import { formatWear } from "../views/wear_amounts.ts";
import { configInForce } from "./config.ts";

/** Asks the controller; without one that will answer, makes a plan of its own, once. */
function explainer(locations: Locations): (path: Path) => Promise<Explanation> {
  let ranking: Ranking | undefined;
  return async (path) => {
    if (ranking === undefined && controllerIsRunning(locations)) {
      try {
        return await ask(locations, "explain", { path });
      } catch (error) {
        if (!(error instanceof Refusal)) throw error;
        log.info(
          "Only root can ask the running controller; this is a plan for the files that you can see.",
        );
      }
    }
    return explainPath(
      path,
      ranking ??= await makePlan(configInForce(locations), locations),
    );
  };
}

export const explain: CommandSpec = {
  name: "explain",
  summary: "say whether a path is locked, pinned or skipped, and why",
  example: "sudo ramcache explain /usr/bin/python3",
  operands: [{ name: "<PATH...>", description: "files or directories", completes: "file" }],
  async run({ operands, locations }): Promise<number> {
    const explainOne = explainer(locations);
    const writes = await askController(locations, DAY_SECONDS);
    let exitCode: number = EXIT.done;
    for (const given of operands.map(userPath)) {
      try {
        const path = realPath(given);
        const { verdict, reason } = explainPinned(path, await explainOne(path), locations);
        const name = path === absolutePath(given)
          ? display(path)
          : `${display(given)} -> ${display(path)}`;
        const wear = writes && dailyWearOf(path, writes.measurement);
        const cost = wear ? `. Writes in it cost ${formatWear(wear)} a day` : "";
        print(`${name}: ${paint("bold", verdict)}: ${reason}${cost}`);
      } catch (error) {
        if (!(error instanceof Failure) || error.exitCode === EXIT.usage) throw error;
        log.error(error.message);
        exitCode = EXIT.failed;
      }
    }
    return exitCode;
  },
};
