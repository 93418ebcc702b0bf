import { EXIT, Failure } from "../../base/errors.ts";
import { quote, shellWord } from "../../base/escape.ts";
import { log } from "../../base/output/log.ts";
import { print } from "../../base/output/output.ts";
import { isWithin, type Path } from "../../base/path.ts";
import type { Draft } from "../../config/draft.ts";
import type { Locations } from "../../config/locations.ts";
import { absolutePath } from "../../linux/files/fs.ts";
import { userPath } from "../../linux/process/working_directory.ts";
import { askBriefly, controllerIsRunning } from "../../protocol/client.ts";
import { DOUBTS } from "../../read_cache/rank/reasons.ts";
import { canonical } from "../../read_cache/scan/resolve_scope.ts";
import { pathsHeldOnlyDirectly } from "../../read_cache/usage/held_open.ts";
import type { CommandSpec } from "../command.ts";
import { addPriority, whyNotKeepable } from "../keeping.ts";
import { saveConfig } from "../saving.ts";

function pathOperand(operand: string): Path {
  if (operand === "") {
    throw new Failure(
      "Expected a path, got an empty name. Give that of a file or a directory",
      EXIT.usage,
    );
  }
  return absolutePath(userPath(operand));
}

/** A program may hold such a file open now, or the controller may have seen its opens. */
async function warnOfDirectReads(locations: Locations, paths: readonly Path[]): Promise<void> {
  const held = pathsHeldOnlyDirectly();
  for (const path of paths.map((one) => canonical(one))) {
    const explained = await askBriefly(locations, "explain", { path });
    const isSeen = explained?.reason.includes(DOUBTS.bypassed);
    for (const file of isSeen ? [path] : held.filter((one) => isWithin(one, path))) {
      log.warn(
        `Programs read ${
          quote(file)
        } with O_DIRECT, past the cache, so keeping it gains nothing. ` +
          `Turn that off in the program, or run: sudo ramcache keep --remove ${shellWord(path)}`,
      );
    }
  }
}

async function add(locations: Locations, paths: readonly Path[]): Promise<void> {
  const refusals = paths.flatMap((path) => whyNotKeepable(path) ?? []);
  if (refusals.length > 0) throw new Failure(refusals.join("\n"));
  const { changes } = await saveConfig(
    locations,
    (draft) => paths.forEach((path) => addPriority(draft, path)),
  );
  if (changes.length === 0) print(...paths.map((path) => `${quote(path)} is already kept.`));
  await warnOfDirectReads(locations, paths);
  print(
    controllerIsRunning(locations)
      ? `To see how much is in RAM: sudo ramcache cachestats ${paths.map(shellWord).join(" ")}`
      : "No controller is running, so nothing is locked yet. Run `sudo ramcache install`.",
  );
}

function notKept(path: Path, draft: Draft): Failure {
  const outer = draft.paths("priority_paths").find((entry) => isWithin(path, entry));
  return new Failure(
    outer === undefined
      ? `${quote(path)} is not in priority_paths. \`ramcache config show\` lists what is`
      : `${quote(path)} is kept as a part of ${quote(outer)}. Run: sudo ramcache keep --remove ${
        shellWord(outer)
      }`,
  );
}

async function remove(locations: Locations, paths: readonly Path[]): Promise<void> {
  const draft = await saveConfig(locations, (draft) => {
    for (const path of paths) {
      const isIt = (entry: Path) => canonical(entry) === canonical(path);
      if (!draft.removePaths("priority_paths", isIt)) throw notKept(path, draft);
    }
  });
  for (const path of paths.filter((path) => draft.paths("include_paths").includes(path))) {
    print(`${quote(path)} stays in include_paths, and is now ranked like any other files.`);
  }
}

export const keep: CommandSpec<{ remove?: boolean }> = {
  name: "keep",
  summary: "keep files in RAM before any others",
  example: "sudo ramcache keep /srv/models/small.gguf",
  details:
    `Adds each path to priority_paths in the config, and to include_paths too if a scan would not
reach it. It applies at once. Even these files are released when programs need the memory.`,
  operands: [{ name: "<PATH...>", description: "files or directories", completes: "file" }],
  options: [{ flags: "--remove", description: "take them out of priority_paths again" }],
  run: ({ operands, options, locations }) =>
    (options.remove ? remove : add)(locations, [...new Set(operands.map(pathOperand))]),
};
