// What the user is told about an operation on pins.
import { EXIT } from "../base/errors.ts";
import { quote } from "../base/escape.ts";
import { log } from "../base/output/log.ts";
import { print } from "../base/output/output.ts";
import { join } from "../base/path.ts";
import { formatTime } from "../base/units.ts";
import type { Results } from "./operations.ts";
import type { Outcome } from "./outcome.ts";
import type { Progress } from "./store/context.ts";
import type { KeptPart } from "./store/kept.ts";

export function describeOutcome({ path, result, kept, toEpoch }: Outcome): string {
  const time = toEpoch === undefined ? "" : ` at ${formatTime(toEpoch)}`;
  const name = quote(path);
  return {
    "still-pinned": `${name} is still pinned`,
    "synced": `Checkpointed ${name}`,
    "written-back": `Unpinned ${name}${kept ? "" : ": everything is on disk"}`,
    "restored": `Recovered ${name} from its last checkpoint${time}`,
    "no-checkpoint": `Recovered ${name} as it was when pinned${time}: it had no checkpoint`,
    "not-saved": `${name} is a scratch pin, so nothing in it is saved`,
    "dropped": `Unpinned the scratch pin ${name}: it is again as it was before the pin`,
    "set-aside": `Left ${name} as it is on disk`,
  }[result];
}

/** One warning for each kind of thing that the merge has kept, and then what to do. */
export function describeKept({ path, result, kept }: Outcome): string[] {
  if (kept === undefined) return [];
  const [name, where] = [quote(path), quote(kept.path)];
  const conflict = result === "set-aside"
    ? "was changed after the crash, so its last checkpoint was not merged. Both versions are " +
      "kept: the checkpoint's files are in"
    : "was also changed on disk, behind the pin. Both versions are kept: the other one is in";
  const warnings: Record<KeptPart, string> = {
    checkpoint: `${name} ${conflict} ${where}`,
    disk: `${name} ${conflict} ${where}`,
    former: `${name} held other files than its checkpoint began from. They are in ` +
      quote(join(kept.path, "former")),
    rebuilt: `A checkpoint holds only the changed parts of a file, so the files listed in ` +
      `${quote(join(kept.path, "rebuilt"))} may mix both versions`,
    refused: `${name} had names or attributes that its disk refuses. All else is written back; ` +
      `they are described in ${quote(join(kept.path, "refused"))}`,
    unsaved:
      `A write to the RAM disk of ${name} failed, so it is back at its last checkpoint. The ` +
      `newer files, which may be damaged, are in ${quote(join(kept.path, "unsaved"))}`,
    incomplete: `The power was cut while ${name} was written back to a disk too full for a ` +
      `checkpoint. The files listed in ${quote(join(kept.path, "incomplete"))} may be incomplete`,
  };
  const found = new Set(kept.parts.flatMap((part) => warnings[part] ?? []));
  return found.size === 0 ? [] : [...found, `Take what you need from ${where}, and then delete it`];
}

export function showProgress({ path, step }: Progress): void {
  log.progress(
    {
      waiting: "Waiting for another pin, unpin or sync to end",
      examining: `Examining ${quote(path)}`,
      copying: `Copying ${quote(path)} to RAM`,
      checkpointing: `Checkpointing ${quote(path)}`,
      merging: `Writing back ${quote(path)}`,
    }[step],
  );
}

/** Prints the results and returns the exit code: busy only if nothing worse happened. */
export function report({ outcomes, failures }: Results, ifNone?: string): number {
  log.endProgress();
  outcomes.flatMap(describeKept).forEach(log.warn);
  for (const { message } of failures) log.error(message);
  if (outcomes.length > 0) print(...outcomes.map(describeOutcome));
  else if (failures.length === 0 && ifNone) print(ifNone);
  if (failures.length === 0) return EXIT.done;
  return failures.every(({ exitCode }) => exitCode === EXIT.busy) ? EXIT.busy : EXIT.failed;
}
